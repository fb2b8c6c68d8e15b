"""The watts that one goal would save, for each of many draws of what watching alone cannot tell.

Nothing changes the clock while a host is watched. So it is not known how much of a program's time ignores the
clock, and the power curve is known only loosely. Each draw is one possible host, where the goal picks a ceiling.
Arrays are [draw], [draw, ceiling] or [draw, clock], where the ceilings and the clocks are both CLOCKS.
"""

from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.queueing import mean_wait
from dvfsd.core.arrays import Array
from dvfsd.report.forecast.profile import CLOCKS, Profile

DRAWS = 200
# The share of the time that ignores the clock runs from 0, for arithmetic, to this, for code that streams memory.
_MOST_STALL = 0.8
# Code that never waits for memory retires about this many instructions in a cycle, on a core that can retire four.
_UNSTALLED_IPC = (1.0, 3.5)
# Up to this share of a service's tail is spent waiting for something other than its own CPUs.
_MOST_OUTSIDE = 0.5
# A goal uses between these shares of the slack that its target gives. It keeps the rest for its own doubt.
# A tail is far harder to measure than a rate.
_SLACK_USED_FOR_RATE, _SLACK_USED_FOR_TAIL = (0.8, 1.0), (0.4, 1.0)
# It gets between these shares of what its ceiling would save, since probes and bursts open the ceiling.
_TIME_AT_CEILING = (0.65, 1.0)
# Where a clamp or a pool gives a program its speed, at least this share of its work gets it.
_LEAST_CONFINED = 0.7
# The assumed time of one request. It affects only an overloaded queue.
_TYPICAL_REQUEST_S = 0.005
# The clock that work at each clock would get under each ceiling, as an index: [ceiling, clock].
_UNDER_CEILING: Array = np.minimum.outer(np.arange(len(CLOCKS)), np.arange(len(CLOCKS)))


class PowerDraws(NamedTuple):
    """For one CPU."""

    idle_watts: Array  # [draw]
    added_watts: Array  # [draw, clock]: what work adds to that

    def host_watts(self, host: Profile, cpus: int) -> Array:
        watts: Array = cpus * self.idle_watts + self.added_watts @ host.cpus_by_clock
        return watts


class Intent(NamedTuple):
    """A goal, reduced to how much slower it lets the work be."""

    allowed_stretch: float  # the factor by which a job's time, or a service's tail, may grow
    baseline_is_top_clock: bool  # the factor is against the top step, and not against the present clocks
    spares_energy_per_item: bool  # the other goals spare watts
    bounds_tail: bool
    is_confined: bool  # it would have a clamp or a pool
    lowest_clock: float  # the share of the top step below which its CPUs cannot go
    servers: float  # the CPUs that others leave to it


def saved_watts(
    profile: Profile, intent: Intent, power: PowerDraws, host_cpus_per_busy_cpu: float, seed: int
) -> Array:
    """For each draw. A job bears the idle power of `host_cpus_per_busy_cpu` for each CPU that it uses."""
    chance = np.random.default_rng(seed)
    stall = _stalls(profile.ipc, chance)
    # The time that a unit of work takes at each clock, and the work that is done there each second.
    unit_s = (1 - stall) / CLOCKS + stall
    work = profile.cpus_by_clock / unit_s
    cpus = np.einsum("dk,dck->dc", work, unit_s[:, _UNDER_CEILING])
    watts = np.einsum("dk,dck->dc", work, (unit_s * power.added_watts)[:, _UNDER_CEILING])
    stretch = cpus / (work.sum(axis=1, keepdims=True) if intent.baseline_is_top_clock else cpus[:, -1:])
    cost = watts
    if intent.spares_energy_per_item:
        # Work that takes longer keeps the host awake for longer.
        cost = watts + host_cpus_per_busy_cpu * power.idle_watts[:, None] * cpus
    if profile.is_job:
        # It does less each second, and is no busier.
        watts = watts * profile.cpus / cpus
        cost = cost if intent.spares_energy_per_item else watts
    elif intent.bounds_tail:
        outside = chance.uniform(0, _MOST_OUTSIDE, (DRAWS, 1))
        stretch = outside + (1 - outside) * _tail_stretch(profile, intent, cpus)
    slack_used = _SLACK_USED_FOR_TAIL if intent.bounds_tail else _SLACK_USED_FOR_RATE
    most_stretch = 1 + chance.uniform(*slack_used, (DRAWS, 1)) * (intent.allowed_stretch - 1)
    allowed = (stretch <= most_stretch) & (intent.lowest_clock <= CLOCKS)
    allowed[:, -1] = True
    chosen = np.where(allowed, cost, np.inf).argmin(axis=1)
    saved: Array = watts[:, -1] - watts[np.arange(DRAWS), chosen]
    least, most = sorted((profile.alone_in_second, profile.alone_in_step))
    if intent.is_confined:
        least, most = max(least, _LEAST_CONFINED), 1.0
    saved *= chance.uniform(least, most, DRAWS) * chance.uniform(*_TIME_AT_CEILING, DRAWS)
    return saved


def _stalls(ipc: float | None, chance: np.random.Generator) -> Array:
    """Cycles that wait for memory retire nothing, so a low IPC is a sign of them. Branchy code has one too."""
    if not ipc:
        return chance.uniform(0, _MOST_STALL, (DRAWS, 1))
    least, most = (max(each, ipc) for each in _UNSTALLED_IPC)
    return np.minimum(1 - ipc / chance.uniform(least, most, (DRAWS, 1)), _MOST_STALL)


def _tail_stretch(profile: Profile, intent: Intent, cpus: Array) -> Array:
    """Under each ceiling, against the present, at a load one standard deviation above the mean."""
    utilisation = cpus * (1 + profile.cpus_stddev / profile.cpus) / intent.servers
    response = cpus * (1 + mean_wait(utilisation, intent.servers, _TYPICAL_REQUEST_S))
    stretch: Array = response / response[:, -1:]
    return stretch
