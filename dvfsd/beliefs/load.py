"""A workload's load, in CPUs at the top step, and how it is shared among the CPUs.

A Kalman filter with a level and a damped trend is measured at each step by z = Σ busy · clock:

    level' = level + trend · t + w        trend' = trend · exp(−t / RECENT_S) + w'        z = level + v
"""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import MINUTE_S, RECENT_S
from dvfsd.estimation import InnovationMonitor

# /proc/stat counts in these ticks, so a saturated CPU can show this little.
TICK_S, SATURATED = 0.01, 0.95
# Neighbouring samples share a tick's rounding and the requests that span both, so noise is judged this far apart.
_NEAR = 2


class _Block(NamedTuple):
    end: float
    seconds: float
    load: float


class _Variogram:
    """Tells noise from drift. Samples k apart differ with the variance 2 R / t + Q k t, which two lags solve."""

    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._seconds = self._work_s = self._age_s = 0.0
        self._near = self._excess = self._lag_s = 0.0

    def learn(self, steps: list[_Block], block_s: float) -> tuple[float, float] | None:
        """Returns Q and R, for one second. Steps are first joined into blocks of `block_s`."""
        known, far = self._blocks, _NEAR + 2 * _NEAR
        first = max(len(known), far)
        for end, seconds, load in steps:
            self._seconds, self._work_s = self._seconds + seconds, self._work_s + seconds * load
            if self._seconds >= block_s - seconds / 2:
                known.append(_Block(end, self._seconds, self._work_s / self._seconds))
                self._seconds = self._work_s = 0.0
        self._blocks, near, excess, lag_s = known[-far:], 0.0, 0.0, 0.0
        if (count := len(known) - first) <= 0:
            return None
        for now, last, old in zip(known[first:], known[first - _NEAR :], known[first - far :], strict=False):
            near += (now.load - last.load) ** 2 / (1 / now.seconds + 1 / last.seconds)
            excess += (now.load - old.load) ** 2 - (now.load - last.load) ** 2
            lag_s += last.end - old.end
        span_s = known[-1].end - known[first - 1].end
        self._age_s += span_s
        weight = min(span_s / min(self._age_s, MINUTE_S), 1.0)
        self._near += weight * (near / count - self._near)
        self._excess += weight * (excess / count - self._excess)
        self._lag_s += weight * (lag_s / count - self._lag_s)
        return max(self._excess / self._lag_s, self._near / RECENT_S), self._near


class Load:
    """A step costs a dot product and some scalar arithmetic. All else waits for `review`."""

    def __init__(self, cpus: int) -> None:
        self.monitor, self._variogram = InnovationMonitor(), _Variogram()
        self.block_s = 0.0  # changes that pass within this time are noise, and not drift
        self.level = self.trend = self.usual = 0.0  # the last is the mean over about RECENT_S
        self.typical = 0.0  # the mean over about a minute's work, in which a lull counts for little
        self.saturated = False  # some CPU was, in the last step
        self.servers = float(cpus)  # how many CPUs share the load, in effect
        self.spread = 1.0  # the standard deviation of one CPU's load, from step to step
        self.own: Array = np.zeros(cpus)  # each CPU's part of `usual`
        self.own_deviation = 1.0
        # Of the last review's span: the time, each CPU's mean, and each step's samples as [step, CPU].
        self.span_s, self.busy = 0.0, np.zeros(cpus)
        self.recent_busy = self.recent_clocks = np.zeros((1, cpus))
        self._P, self._Q, self._R = (float(cpus**2), 0.0, 0.0), float(cpus**2), TICK_S**2
        self._steps: list[_Block] = []
        self._innovations: list[float] = []
        self._samples: list[tuple[Array, Array]] = []
        self._now = self._age_s = self._reviewed_s = math.nan
        self._last: tuple[Array, float] | None = None
        self._products = self._squares = self._variance = self._mean = self._square = 0.0

    @property
    def deviation(self) -> float:
        return math.sqrt(self._P[0])

    def doubt(self, ahead_s: float) -> float:
        """The standard deviation of the level that far ahead."""
        return math.sqrt(self._P[0] + ahead_s * self._Q)

    def noise(self, levels: Array, span_s: float) -> Array:
        """The standard deviation of the load over `span_s`, were it at each of `levels`."""
        # R is judged from near samples, which also differ by some drift.
        variance = max(self._R / span_s - self._Q * span_s, 0.0)
        noise: Array = np.sqrt(levels * (variance / max(self._mean, self.level, TICK_S)))
        return noise

    def update(self, now: float, seconds: float, busy: Array, clocks: Array) -> None:
        """The sample is of the `seconds` before `now`. Steps in between may have gone unseen."""
        t, self._now = now - self._now if now > self._now else seconds, now
        self._age_s = self._age_s + t if self._age_s > 0 else t
        z, (p, c, s), keep = float(busy.dot(clocks)), self._P, math.exp(-t / RECENT_S)
        reach = RECENT_S * (1 - keep)
        self.level, self.trend = self.level + reach * self.trend, keep * self.trend
        p, c = p + reach * (2 * c + reach * s) + self._Q * t, keep * (c + reach * s)
        s = keep * keep * s + self._Q * t / RECENT_S**2

        y, R = z - self.level, self._R / seconds
        self.saturated = bool(busy[busy.argmax()] >= SATURATED)
        if y < 0 and self.saturated and busy.sum() >= SATURATED * self.servers:
            y = 0.0  # censored: the load was at least z
        e = y / math.sqrt(p + R)
        if abs(e) > SURPRISE:
            p += y * y  # the load has jumped
        S = p + R
        self.level, self.trend = self.level + p / S * y, self.trend + c / S * y
        self._P = p * R / S, c * R / S, s - c * c / S
        self._steps.append(_Block(self._age_s, seconds, z))
        self._innovations.append(e)
        self._samples.append((busy, clocks))

    def review(self) -> None:
        if not self._steps:
            return
        self.span_s = self._age_s - self._reviewed_s if self._reviewed_s > 0 else self._age_s
        self._reviewed_s = self._age_s
        self.monitor.extend(self._innovations)
        self._learn_noise()
        self.recent_busy, self.recent_clocks = (np.array(each) for each in zip(*self._samples, strict=True))
        self._steps, self._innovations, self._samples = [], [], []
        self._learn_sharing()

    def _weight(self, memory_s: float) -> float:
        return min(self.span_s / min(self._age_s, memory_s), 1.0)

    def _learn_noise(self) -> None:
        level, weight = max(self.level, 0.0), self._weight(MINUTE_S)
        self._mean += weight * (level - self._mean)
        self._square += weight * (level * level - self._square)
        self.typical = self._square / (self._mean + 1e-9)
        if noise := self._variogram.learn(self._steps, self.block_s):
            # Both grow with the load, as they do when requests arrive at random.
            scale = max(self.level / max(self._mean, TICK_S), 1.0)
            self._Q, self._R = (scale * each + 1e-9 for each in noise)

    def _learn_sharing(self) -> None:
        steps, weight = len(self.recent_busy), self._weight(RECENT_S)
        self.busy, z = np.add.reduce(self.recent_busy) / steps, self.recent_busy * self.recent_clocks
        means = np.add.reduce(z) / steps
        total = float(np.add.reduce(means))
        # servers = (Σ load)² / Σ load². Each square is taken across two spans, whose noise then cancels.
        (before, total_before), self._last = self._last or (means, total), (means, total)
        self._products += weight * (float(means.dot(before)) - self._products)
        self._squares += weight * (total * total_before - self._squares)
        self.servers = min(max(self._squares / (self._products + 1e-12), 1.0), float(len(means)))
        if steps > 1:
            variance = (float(np.vdot(z, z)) - steps * float(means.dot(means))) / (steps - 1)
            self._variance += weight * (variance - self._variance)
            self.spread = math.sqrt(max(self._variance, 0.0) / self.servers) + TICK_S
        y, noise = means - self.own, math.sqrt(self._R / self.span_s / self.servers) + TICK_S
        self.own = self.own + np.where(abs(y) > SURPRISE * noise, y, weight * y)
        self.usual, self.own_deviation = float(np.add.reduce(self.own)), noise * math.sqrt(weight)
