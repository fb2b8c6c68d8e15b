"""A service's CPU time for each request, and the tail latency that a clock and a utilisation bring:

    log t = log work − γ log clock        quantile = outside + own · t + queueing · t · wait(utilisation)

Both are Kalman filters, measured whenever enough requests have been counted, by the busy time since the last.
"""

import math

import numpy as np

from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S, MINUTE_S
from dvfsd.estimation import InnovationMonitor

# Coarse buckets, and bursts within a page's span, put either model off by this share, however much is counted.
_MISFIT = 0.25
# γ is 1 for work that never waits for memory. Measured services lie within about _MISFIT of this.
_ANSWERS_THE_CLOCK = 0.85
# Against its mean, the tail of a request's size or wait is this share of an exponential one, give or take half.
_TAIL_WEIGHT = 0.6
# An overload is put right at the next review, so a queue has this long to build.
_OVERLOAD_S = 1.0
# Of outside, own and queueing. No tail is shorter than the mean wait.
_LEAST = np.array([0.0, 0.0, 1.0])


def wait_chance(utilisation: Array | float, servers: float) -> Array:
    """That a request finds every server busy, by Sakasegawa's approximation."""
    chance: Array = np.minimum(utilisation, 1.0) ** (math.sqrt(2 * servers + 2) - 1)
    return chance


def mean_wait(utilisation: Array | float, servers: float, request_s: float) -> Array:
    """In request times. Past saturation it goes over into a fluid backlog, as in Kimber and Hollis's queue."""
    spare = 1 - utilisation
    spare = (spare + (spare * spare + 2 * 2 * request_s / (servers * _OVERLOAD_S)) ** 0.5) / 2
    wait: Array = wait_chance(utilisation, servers) / (servers * spare)
    return wait


def _corrected(x: Array, P: Array, H: Array, y: float, R: float) -> tuple[Array, Array]:
    # Joseph's form, since the states' variances are many orders of magnitude apart.
    PH = P.dot(H)
    K = PH / (PH.dot(H) + R)
    A = np.eye(len(x)) - K[:, None] * H
    P = A.dot(P).dot(A.T) + R * K[:, None] * K
    return x + K * y, (P + P.T) / 2


class Work:
    def __init__(self) -> None:
        self.x: Array = np.array([0.0, _ANSWERS_THE_CLOCK])
        self.P: Array = np.diag([0.0, _MISFIT**2])

    def seconds(self, clocks: Array | float) -> Array:
        seconds: Array = math.exp(self.x[0]) * np.power(clocks, -self.x[1])
        return seconds

    def update(self, seconds: float, requests: float, busy_s: float, clock: float) -> None:
        H, P = np.array([1.0, -math.log(clock)]), self.P
        y, R = math.log(busy_s / requests) - H.dot(self.x), 1 / requests + _MISFIT**2 / seconds
        # The first reading, or another mix of requests, says nothing about γ.
        if not P[0, 0] or y * y > SURPRISE**2 * (P.dot(H).dot(H) + R):
            self.x[0], P[0, 0], y = self.x[0] + y, P[0, 0] + 1.0, 0.0
        P[0, 0] += _MISFIT**2 * seconds / MINUTE_S
        P[1, 1] += (_MISFIT**2 - P[1, 1]) * min(seconds / LASTING_S, 1.0)
        self.x, self.P = _corrected(self.x, P, H, y, R)
        self.x[1] = min(max(self.x[1], 0.0), 1.0)


class Tail:
    """x is outside, own and queueing. A row h holds what they multiply: 1, t, and t · wait."""

    def __init__(self, tail_share: float) -> None:
        self.share, self.monitor, self.ready = tail_share, InnovationMonitor(), False
        self.x: Array = -_TAIL_WEIGHT * math.log(tail_share) * np.array([0.0, 1.0, 1.0]) + 0.0
        self._prior: Array = (self.x / 2) ** 2
        self.P: Array = np.diag(self._prior)
        self._row, self._suspect = 0 * self.x, 0.0

    @property
    def estimate(self) -> tuple[float, float]:
        """The quantile where it was last measured, and its standard deviation."""
        return float(self._row.dot(self.x)), float(self.deviations(self._row))

    def deviations(self, rows: Array) -> Array:
        """`rows` has a column for each case."""
        deviations: Array = np.sqrt(np.maximum((self.P.dot(rows) * rows).sum(axis=0), 0.0))
        return deviations

    def update(self, seconds: float, row: Array, measured_s: float, requests: float, repeats: float = 1.0) -> None:
        """A source that lags `repeats` the same news in that many readings."""
        x, P, self._row = self.x, self.P, row
        predicted_s = max(float(row.dot(x)), measured_s * 1e-6)
        self._prior[0] = (_MISFIT * predicted_s) ** 2
        P[0, 0] += self._prior[0] * (not self.ready)
        P += np.diag(self._prior * min(seconds / LASTING_S, 1.0))
        # For an exponential tail, Var log q ≈ 1 / (n p ln² p). The logarithmic mean turns that into seconds.
        y, ratio = measured_s - predicted_s, math.log(measured_s / predicted_s)
        R = 1 / (requests * self.share * math.log(self.share) ** 2) + _MISFIT**2
        R *= (y / ratio if abs(ratio) > 1e-6 else predicted_s) ** 2
        e, suspect, self._suspect = y / math.sqrt(abs(P.dot(row).dot(row)) + R), self._suspect, 0.0
        self.monitor.add(e)
        if abs(e) > SURPRISE:
            self._suspect = e
            if not self.ready or suspect * e > 0:
                # Twice alike: something else has become slow, or quick again.
                P[0, 0], repeats = P[0, 0] + (SURPRISE * y) ** 2, 1.0
            else:
                R = y * y
        x, P = _corrected(x, P, row, y, R * repeats)
        for part in np.flatnonzero(x < _LEAST).tolist():
            x = x - P[part] * (min(x[part] - _LEAST[part], 0.0) / (P[part, part] + 1e-300))
        self.x, self.P, self.ready = np.maximum(x, _LEAST), P, True
