"""A service's tail latency, from the CPU time of a request and the mean wait, which is in request times.

x = [outside, own, queueing]: the seconds that are not CPU time, and the weights of the other two parts
F = I
Q = as much as returns each state to its prior in LASTING_S
z = the quantile, from n requests of which the share p is in the tail
H = [1, time, time · wait]
R = z² (1 / (n p ln² p) + _MISFIT²)
"""

import math

import numpy as np

from dvfsd.beliefs.noise import SURPRISE, Innovations
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S
from dvfsd.estimation._scalar import innovation_variance, scalar_update

OUTSIDE, OWN, QUEUEING = range(3)
# Coarse buckets, and bursts within a page's span, put the model off by this share, however much is counted.
_MISFIT = 0.25
# Before it is measured, the time outside the CPU is within about this share of the quantile.
_OUTSIDE_DEVIATION = 0.25
# Against its mean, the tail of a request's size or wait is this share of an exponential one, give or take half.
_TAIL_WEIGHT = 0.6
# The least that each state can be. No tail is shorter than the mean wait.
_LEAST = np.array([0.0, 0.0, 1.0])


class Tail:
    def __init__(self, tail_share: float) -> None:
        self.share, self.innovations, self.ready = tail_share, Innovations(), False
        weight = -_TAIL_WEIGHT * math.log(tail_share)
        self.x: Array = np.array([0.0, weight, weight])
        self._prior_variances: Array = (self.x / 2) ** 2
        self.P: Array = np.diag(self._prior_variances)
        self._last_H: Array = np.zeros(3)
        self._last_surprise = 0.0

    @property
    def estimate(self) -> tuple[float, float]:
        """The quantile where it was last measured, and its standard deviation."""
        return float(self._last_H.dot(self.x)), float(self.deviations(self._last_H))

    def deviations(self, H: Array) -> Array:
        """Of the quantile, for each column of H."""
        deviations: Array = np.sqrt(np.maximum(np.add.reduce(self.P.dot(H) * H), 0.0))
        return deviations

    def update(self, seconds: float, H: Array, measured_s: float, requests: float, repeats: float = 1.0) -> None:
        """A source that lags `repeats` the same news in that many readings."""
        x, P, self._last_H = self.x, self.P, H
        predicted_s = max(float(H.dot(x)), measured_s * 1e-6)
        self._prior_variances[OUTSIDE] = (_OUTSIDE_DEVIATION * predicted_s) ** 2
        if not self.ready:
            P[OUTSIDE, OUTSIDE] += self._prior_variances[OUTSIDE]
        P += np.diag(self._prior_variances * min(seconds / LASTING_S, 1.0))
        # The noise is relative, and the logarithmic mean of the two quantiles turns it into seconds.
        y, ratio = measured_s - predicted_s, math.log(measured_s / predicted_s)
        R = 1 / (requests * self.share * math.log(self.share) ** 2) + _MISFIT**2
        R *= (y / ratio if abs(ratio) > 1e-6 else predicted_s) ** 2
        normalised = y / math.sqrt(innovation_variance(P, H, R))
        self.innovations.add(normalised)
        last_surprise, self._last_surprise = self._last_surprise, 0.0
        if abs(normalised) > SURPRISE:
            self._last_surprise = normalised
            if not self.ready or last_surprise * normalised > 0:
                # Twice alike: something else has become slow, or quick again.
                P[OUTSIDE, OUTSIDE] += (SURPRISE * y) ** 2
                repeats = 1.0
            else:
                R = y * y
        scalar_update(x, P, H, y, R * repeats)
        # A state that has passed its bound is put back on it, and the others move as they are correlated with it.
        for state in (x < _LEAST).nonzero()[0].tolist():
            x -= P[state] * (min(x[state] - _LEAST[state], 0.0) / (P[state, state] + 1e-300))
        np.maximum(x, _LEAST, out=x)
        self.ready = True
