"""A workload's load, in CPUs at the top step: a level, and a trend that fades over T = RECENT_S.

    x = [level, trend]
    F = [[1, T (1 − k)], [0, k]], with k = exp(−t / T)
    Q = q t · diag(1, 1 / T²)
    z = Σ busy · clock, over its CPUs
    H = [1, 0]
    R = r / the length of the sample

q and r come from the variogram of z.
"""

import math
import operator
from collections.abc import Sequence

import numpy as np

from dvfsd.beliefs.noise import SURPRISE, Innovations
from dvfsd.beliefs.variogram import Variogram
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import MINUTE_S, RECENT_S, REVIEW_S
from dvfsd.core.readings import NEGLIGIBLE_LOAD, STAT_TICK_S
from dvfsd.estimation._scalar import scalar_update

_H = np.array([1.0, 0.0])
# When more than _MOST_STEPS have gone by, only the last few are measured one by one. The mean of the earlier ones
# says nearly as much about the present, since the guard has found no jump among them.
_MOST_STEPS, _SINGLE_STEPS = 12, 4


class Load:
    def __init__(self, cpus: int) -> None:
        self.x: Array = np.zeros(2)
        self.P: Array = np.diag([cpus**2, 0.0])
        self.q, self.r = float(cpus**2), STAT_TICK_S**2
        self.variogram, self.innovations = Variogram(), Innovations()
        self._F: Array = np.eye(2)
        self._sampled_at = math.nan
        self._age_s = self._reviewed_at_age_s = self._jumped_at_age_s = 0.0
        self._mean = self._mean_square = 0.0  # of the level, over about a minute
        self._recent_mean = 0.0  # the same over RECENT_S

    @property
    def level(self) -> float:
        return float(self.x[0])

    @property
    def trend(self) -> float:
        return float(self.x[1])

    @property
    def calm_s(self) -> float:
        """Since the load last jumped."""
        return self._age_s - self._jumped_at_age_s

    @property
    def typical(self) -> float:
        """The mean level over about a minute's work, in which a lull counts for little."""
        return self._mean_square / (self._mean + 1e-9)

    def deviation(self, ahead_s: float = 0.0) -> float:
        """The standard deviation of the level, that far ahead."""
        return math.sqrt(self.P[0, 0] + ahead_s * self.q)

    def next_sample(self, seconds: float) -> tuple[float, float]:
        """The gain that the next sample will have, and the standard deviation of its innovation."""
        variance = self.deviation(seconds) ** 2
        S = variance + self.r / seconds
        return variance / S, math.sqrt(S)

    def noise(self, levels: Array, span_s: float) -> Array:
        """The standard deviation of the load over `span_s`, were it at each of `levels`."""
        # r is judged from near samples, which also differ by some drift.
        variance = max(self.r / span_s - self.q * span_s, 0.0)
        noise: Array = np.sqrt(levels * (variance / max(self._mean, self.level, NEGLIGIBLE_LOAD)))
        return noise

    def follow(
        self, now: float, lengths_s: Sequence[float], loads: Sequence[float], saturated: Sequence[bool]
    ) -> None:
        """Takes the steps that end at `now`. While all its CPUs are `saturated`, a load is only a lower bound."""
        began, earlier = now - sum(lengths_s), len(loads) - _SINGLE_STEPS if len(loads) > _MOST_STEPS else 0
        if earlier:
            seconds = sum(lengths_s[:earlier])
            mean = sum(map(operator.mul, lengths_s[:earlier], loads)) / seconds
            self.update(began + (seconds + lengths_s[0]) / 2, seconds, mean, saturated=all(saturated[:earlier]))
        for index, (seconds, z) in enumerate(zip(lengths_s, loads, strict=True)):
            began += seconds
            self.variogram.add(began, seconds, z)
            if index >= earlier:
                self.update(began, seconds, z, saturated=saturated[index])

    def update(self, now: float, seconds: float, z: float, *, saturated: bool) -> None:
        t = now - self._sampled_at if now > self._sampled_at else seconds
        self._sampled_at = now
        self._age_s += t
        F, k = self._F, math.exp(-t / RECENT_S)
        F[0, 1], F[1, 1] = RECENT_S * (1 - k), k
        # x = F x;  P = F P Fᵀ + Q
        self.x = x = F.dot(self.x)
        self.P = P = F.dot(self.P).dot(F.T)
        P[0, 0] += self.q * t
        P[1, 1] += self.q * t / RECENT_S**2

        y, R = z - x.item(0), self.r / seconds
        if saturated:
            y = max(y, 0.0)
        normalised = y / math.sqrt(P.item(0) + R)
        if abs(normalised) > SURPRISE:
            P[0, 0] += y * y  # the load has jumped
            self._jumped_at_age_s = self._age_s
        scalar_update(x, P, _H, y, R)
        self.innovations.add(normalised)

    def learn_noise(self) -> None:
        """From the samples since the last call."""
        span_s, self._reviewed_at_age_s = self._age_s - self._reviewed_at_age_s, self._age_s
        level, weight = max(self.level, 0.0), min(span_s / min(self._age_s, MINUTE_S), 1.0)
        self._mean += weight * (level - self._mean)
        self._mean_square += weight * (level * level - self._mean_square)
        self._recent_mean += min(span_s / min(self._age_s, RECENT_S), 1.0) * (level - self._recent_mean)
        if noise := self.variogram.estimate():
            # Both grow with the load, as they do when requests arrive at random.
            scale = max(level / max(self._mean, NEGLIGIBLE_LOAD), 1.0)
            # A slow ramp is lost in the variogram's noise, so q also covers how far it goes between reviews.
            slope = (level - self._recent_mean) / RECENT_S
            self.q, self.r = max(scale * noise[0], slope**2 * REVIEW_S) + 1e-9, scale * noise[1] + 1e-9
