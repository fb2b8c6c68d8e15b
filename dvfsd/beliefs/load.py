"""A workload's load, in CPUs at the top step, and the backlog of work that its CPUs have not yet served.

    x = [level, trend, backlog]
    F = [[1, T (1 − k), 0], [0, k, 0], [0, 0, 1]], with k = exp(−t / T), so the trend fades over T = RECENT_S
    Q = q t · diag(1, 1 / T², 0), and in a second model also a jump of the level, which comes seldom
    z = Σ busy · clock, over its CPUs: the work that was served

While some CPU has time to spare there is no backlog, and z measures the level: H = [1, 0, 0], R = r / t.

While all are saturated, z is only what they could do. The backlog grows by (level − z) t, with the variance r t
of the arrivals, and all that is measured is that it has stayed above 0. That is likely if the level is near z, and
is otherwise evidence of a jump. The two models are weighed by their likelihoods, and merged after each step.

When a saturation ends, all that arrived during it has been served. The filter then goes back to where it began,
and takes the whole of it as one long sample.

q and r come from the variogram of z. The rate and the size of the jumps come from those that were seen.
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.noise import Innovations
from dvfsd.beliefs.variogram import Variogram
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import MINUTE_S, PROMISE_S, RECENT_S, REVIEW_S
from dvfsd.core.readings import NEGLIGIBLE_LOAD, STAT_TICK_S
from dvfsd.estimation._scalar import scalar_update

_LEVEL, _TREND, _BACKLOG = range(3)
_H_LEVEL, _, _H_BACKLOG = np.eye(3)
_JUMP = np.diag(_H_LEVEL)
# Until jumps have been seen, one comes this often, and is this share of the geometric mean of the load and
# the number of CPUs, since a light load has more room to jump.
_USUAL_JUMP_GAP_S, _USUAL_JUMP = 30.0, 0.5
# Saturation hides how large a surge is. At any step, it may be this many times what is being served.
_HIDDEN_JUMP = 1.0
# Below this chance of a jump, the second model is not worth correcting.
_NEGLIGIBLE_CHANCE = 0.02
# Further out than this, a normal tail is lost in rounding.
_MOST_DEVIATIONS = 7.0
# When more than _MOST_STEPS have gone by, only the last few are measured one by one. The mean of the earlier ones
# says nearly as much about the present, since the guard has found no jump among them.
_MOST_STEPS, _SINGLE_STEPS = 12, 4


class _Model(NamedTuple):
    x: Array
    P: Array


class Load:
    def __init__(self, cpus: int) -> None:
        self._cpus = cpus
        self.x: Array = np.zeros(3)
        self.P: Array = np.diag([cpus**2, 0.0, 0.0])
        self.q, self.r = float(cpus**2), STAT_TICK_S**2
        self.variogram, self.innovations = Variogram(), Innovations()
        self._F: Array = np.eye(3)
        self.surge_chance = 0.0  # that the level jumped in the last step, or during this saturation
        self._calm = self._surge = _Model(self.x, self.P)  # while it is saturated
        self._before = self._calm  # as that began
        self._saturated_s = self._served_s = 0.0  # how long it has lasted, and the work that was done in it
        self._jumps = self._jump_squares = 0.0  # fading sums, in which each step counts by that chance
        self._jumps_per_s, self._jump_variance = 1 / _USUAL_JUMP_GAP_S, (_USUAL_JUMP * cpus) ** 2
        self._sampled_at = math.nan
        self._age_s = self._reviewed_at_age_s = self._jumped_at_age_s = 0.0
        self._mean = self._mean_square = 0.0  # of the level, over about a minute
        self._recent_mean = 0.0  # the same over RECENT_S

    @property
    def level(self) -> float:
        return float(self.x[_LEVEL])

    @property
    def trend(self) -> float:
        return float(self.x[_TREND])

    @property
    def backlog_s(self) -> float:
        """In CPU time at the top step."""
        return float(self.x[_BACKLOG])

    @property
    def is_saturated(self) -> bool:
        """All its CPUs were in the last step. Only then has it a backlog, however small."""
        return self.backlog_s > 0

    @property
    def jumps(self) -> tuple[float, float]:
        """How many come each second, and the standard deviation of their size."""
        return self._jumps_per_s, math.sqrt(self._jump_variance)

    @property
    def calm_s(self) -> float:
        """Since the load last jumped."""
        return self._age_s - self._jumped_at_age_s

    @property
    def typical(self) -> float:
        """The last minute's mean load, weighted by the load, so that a lull counts for little."""
        return self._mean_square / (self._mean + 1e-9)

    def deviation(self, ahead_s: float = 0.0) -> float:
        """The standard deviation of the level, that far ahead."""
        return math.sqrt(self.P[0, 0] + ahead_s * self.q)

    def work_due(self, ahead_s: float) -> tuple[float, float]:
        """The backlog and the work that arrives in that time, in CPU time at the top step, and their deviation."""
        H = np.array([ahead_s, 0.0, 1.0])
        return float(H.dot(self.x)), math.sqrt(max(float(self.P.dot(H).dot(H)), 0.0) + self.r * ahead_s)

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
        self, now: float, lengths_s: Sequence[float], loads: Sequence[float], full_cpus: Sequence[float]
    ) -> None:
        """Takes the steps that end at `now`. `full_cpus` is as for `update`."""
        began, earlier = now - sum(lengths_s), len(loads) - _SINGLE_STEPS if len(loads) > _MOST_STEPS else 0
        if earlier:
            seconds = sum(lengths_s[:earlier])
            mean = sum(map(operator.mul, lengths_s[:earlier], loads)) / seconds
            # The joined sample is dated at the mean of those steps' ends.
            self.update(began + (seconds + lengths_s[0]) / 2, seconds, mean, min(full_cpus[:earlier]))
        for index, (seconds, z) in enumerate(zip(lengths_s, loads, strict=True)):
            began += seconds
            if index >= earlier:
                self.update(began, seconds, z, full_cpus[index])
            self.variogram.add(began, seconds, z)

    def update(self, now: float, seconds: float, z: float, full_cpus: float = 0.0) -> None:
        """`full_cpus` is the number of its CPUs if they were all saturated, and otherwise 0."""
        t = now - self._sampled_at if now > self._sampled_at else seconds
        self._sampled_at = now
        self._age_s += t
        if full_cpus:
            self._follow_saturation(t, seconds, z)
            # No clock could serve more than this, so nothing is gained by believing it.
            for x in (self.x, self._calm.x, self._surge.x):
                x[_LEVEL], x[_BACKLOG] = min(x[_LEVEL], full_cpus), min(x[_BACKLOG], full_cpus * REVIEW_S)
            return
        model = _Model(self.x, self.P)
        if self.is_saturated:
            model, t = self._before, self._saturated_s + t
            seconds, z = (
                self._saturated_s + seconds,
                (self._served_s + z * seconds) / (self._saturated_s + seconds),
            )
        self.x, self.P = self._predicted(model, t)
        self._follow_served(t, seconds, z)

    def _predicted(self, model: _Model, t: float) -> _Model:
        F, k = self._F, math.exp(-t / RECENT_S)
        F[0, 1], F[1, 1] = RECENT_S * (1 - k), k
        # x = F x;  P = F P Fᵀ + Q
        P = F.dot(model.P).dot(F.T)
        P[0, 0] += self.q * t
        P[1, 1] += self.q * t / RECENT_S**2
        return _Model(F.dot(model.x), P)

    def _follow_served(self, t: float, seconds: float, z: float) -> None:
        x, P, prior = self.x, self.P, min(self._jumps_per_s * t, 1 / 2)
        y, R = z - x.item(_LEVEL), self.r / seconds
        S = P.item(0) + R
        self.innovations.add(y / math.sqrt(S))
        # The log of the ratio of the two models' likelihoods.
        ratio = (y * y * (1 / S - 1 / (S + self._jump_variance)) - math.log1p(self._jump_variance / S)) / 2
        self.surge_chance = prior / (prior + (1 - prior) * math.exp(-ratio))
        if self.surge_chance < _NEGLIGIBLE_CHANCE:
            scalar_update(x, P, _H_LEVEL, y, R)
            return
        jumped = _Model(x.copy(), P + self._jump_variance * _JUMP)
        for model in (_Model(x, P), jumped):
            scalar_update(*model, _H_LEVEL, y, R)
        self.x, self.P = _merged(_Model(x, P), jumped, self.surge_chance)
        self._count_jump(y)

    def _follow_saturation(self, t: float, seconds: float, z: float) -> None:
        """The two models are kept apart until it ends, since only its length can tell between them."""
        if not self.is_saturated:
            self._before = self._calm = self._surge = _Model(self.x, self.P)
            self._saturated_s = self._served_s = self.surge_chance = 0.0
        self._saturated_s += seconds
        self._served_s += z * seconds
        begins = (1 - self.surge_chance) * min(self._jumps_per_s * t, 1 / 2)
        prior = self.surge_chance + begins
        self._surge = surge = self._predicted(_merged(self._surge, self._calm, begins / prior), t)
        self._calm = calm = self._predicted(self._calm, t)
        surge.P[_LEVEL, _LEVEL] += max(self._jump_variance, (_HIDDEN_JUMP * z) ** 2)
        weight = prior * _stay_saturated(surge, seconds, z, self.r)
        self.surge_chance = weight / (weight + (1 - prior) * _stay_saturated(calm, seconds, z, self.r))
        self.x, self.P = _merged(calm, surge, self.surge_chance)

    def _count_jump(self, size: float) -> None:
        if self._age_s > REVIEW_S:
            self._jumps += self.surge_chance
            self._jump_squares += self.surge_chance * size**2
        if self.surge_chance > 1 / 2:
            # Jumps that follow closely on each other may be only noise that has yet to be learned.
            if self.calm_s > REVIEW_S:
                self.variogram.restart()
            self._jumped_at_age_s = self._age_s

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
        keep = math.exp(-span_s / PROMISE_S)
        self._jumps, self._jump_squares = keep * self._jumps, keep * self._jump_squares
        self._jumps_per_s = (self._jumps + 1) / (min(self._age_s, PROMISE_S) + _USUAL_JUMP_GAP_S)
        usual_jump = _USUAL_JUMP * math.sqrt(max(self._mean, level, 1.0) * self._cpus)
        self._jump_variance = (self._jump_squares + usual_jump**2) / (self._jumps + 1)


def _stay_saturated(model: _Model, seconds: float, z: float, r: float) -> float:
    """Grows the model's backlog over a step, and corrects it by its having stayed above 0. Returns that chance."""
    (x, P), grow = model, np.array([seconds, 0.0, 1.0])
    mean, variance = float(grow.dot(x)) - z * seconds, float(P.dot(grow).dot(grow)) + r * seconds
    x[_BACKLOG] = mean
    P[_BACKLOG] = P[:, _BACKLOG] = P.dot(grow)
    P[_BACKLOG, _BACKLOG] = variance
    deviations = max(mean / math.sqrt(variance), -_MOST_DEVIATIONS)
    chance = math.erfc(-deviations / math.sqrt(2)) / 2
    # This is the measurement that gives the backlog the mean and the variance of its part above 0.
    hazard = math.exp(-(deviations**2) / 2) / math.sqrt(2 * math.pi) / chance
    if (gain := hazard * (hazard + deviations)) > 1e-6:
        scalar_update(x, P, _H_BACKLOG, hazard * math.sqrt(variance) / gain, variance * (1 - gain) / gain)
    x[_BACKLOG] = max(x[_BACKLOG], 1e-9)
    return chance


def _merged(first: _Model, second: _Model, chance: float) -> _Model:
    """The mean and the covariance of their mixture, in which the second has that chance."""
    apart = second.x - first.x
    spread = chance * (1 - chance) * np.outer(apart, apart)
    return _Model(first.x + chance * apart, first.P + chance * (second.P - first.P) + spread)
