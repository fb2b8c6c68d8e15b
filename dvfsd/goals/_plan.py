"""The planner: the cheapest setting, or mix of two, that keeps a constraint."""

from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.noise import Noise
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import REVIEW_S, relaxed_s
from dvfsd.core.plan import WRITE_BURST, WRITES_PER_S
from dvfsd.goals._base import Observation, Wake

# A setting is tried while it may be the cheapest, by this many standard deviations of its doubt.
OPTIMISM = 1.5
# Where feedback will put an error right, this many standard deviations are allowance enough.
CAUTION = 0.5
# A service's tail is known only roughly, and its promise must hold at any time, so this share is planned on.
SPENT = 0.85
# The cost of a setting that must not be used. Infinity would make NaN of the mixes.
BARRED = 1e9
# A job is steady after this long without a surprise, if its drift is under 1 % in a second.
_STEADY_S, _STEADY_DRIFT = 5.0, 1e-4
# After this long it has settled. A change of phase is then so rare that noticing one a second late costs little.
SETTLED_S = 30.0
# Multiples of this, less their whole part, are evenly spread and never repeat. They make probes irregular.
GOLDEN = (5**0.5 - 1) / 2


class Mix(NamedTuple):
    """Two settings, by their indices, that share time. One setting alone is both."""

    within: int  # keeps the constraint by itself, if any setting does
    beyond: int
    share_beyond: float = 0.0

    def of(self, values: Array) -> float:
        return float(values[self.within] + self.share_beyond * (values[self.beyond] - values[self.within]))


def cheapest_mix(cost: Array, use: Array, limit: float) -> Mix:
    """The least mean `cost` whose mean `use` is at most `limit`. If there is none, the least `use`."""
    within = (use <= limit).nonzero()[0]
    if not len(within):
        return Mix(least := int(use.argmin()), least)
    best = int(within[cost[within].argmin()])
    beyond = (cost < cost[best]).nonzero()[0]
    if not len(beyond):
        return Mix(best, best)
    shares = (limit - use[within, None]) / (use[beyond] - use[within, None])
    i, j = divmod(int((cost[within, None] + shares * (cost[beyond] - cost[within, None])).argmin()), len(beyond))
    return Mix(int(within[i]), int(beyond[j]), float(shares[i, j]))


def cheapest_levels(cost: Array) -> Array:
    """The cheapest level in each column of [level, load]. Ties go to the faster."""
    levels: Array = len(cost) - 1 - cost[::-1].argmin(axis=0)
    return levels


def least_energy(watts: Array, speed: Array, least_speed: float) -> Mix:
    """The least energy for each unit of work, at no less than `least_speed`."""
    mix, alone = cheapest_mix(watts, -speed, -least_speed), np.where(speed >= least_speed, watts / speed, np.inf)
    best = int(alone.argmin())
    return Mix(best, best) if alone[best] <= mix.of(watts) / mix.of(speed) else mix


def plausible_speeds(log_speeds: Array) -> Array:
    """From a grid of beliefs. A faster setting is never slower, whatever noise has made of it."""
    capped = np.minimum(log_speeds, 0.0)
    speeds: Array = np.exp(np.maximum.accumulate(np.maximum.accumulate(capped, axis=0), axis=1))
    return speeds


def is_steady(calm_s: float, noise: Noise) -> bool:
    return calm_s > _STEADY_S and noise.drift < _STEADY_DRIFT


def has_settled(calm_s: float, noise: Noise) -> bool:
    return calm_s > SETTLED_S and is_steady(calm_s, noise)


def asleep(after_s: float, interval_s: float, seen: Observation) -> Wake:
    """For a job that has settled. The guard wakes it sooner if work comes or goes."""
    return Wake(after_s, relaxed_s(interval_s), busy_cpus=float(np.add.reduce(seen.busy)))


def until_count(next_count_s: float, interval_s: float, seen: Observation) -> Wake:
    """For a settled job whose counter moves seldom. It looks once before the next count, so as to time it."""
    turn_s = relaxed_s(interval_s)
    if (after_s := min(next_count_s - turn_s, REVIEW_S)) > turn_s:
        return asleep(after_s, interval_s, seen)
    return Wake(turn_s)


class WriteBudget:
    """A token bucket. An urgent write is never refused, and leaves a debt."""

    def __init__(self) -> None:
        self._in_hand = WRITE_BURST

    @property
    def scarcity(self) -> float:
        """From 0, with all the writes in hand that may be kept, to 1 with none."""
        return 1 - self._in_hand / WRITE_BURST

    @property
    def wait_s(self) -> float:
        """Until there is a whole write in hand."""
        return max(1 - self._in_hand, 0.0) / WRITES_PER_S

    def earn(self, seconds: float) -> None:
        self._in_hand = min(self._in_hand + WRITES_PER_S * seconds, WRITE_BURST)

    def spend(self, writes: float = 1, *, urgent: bool = False) -> bool:
        if self._in_hand < writes and not urgent:
            return False
        self._in_hand = max(self._in_hand - writes, -WRITE_BURST)
        return True
