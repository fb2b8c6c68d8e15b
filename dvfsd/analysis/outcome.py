"""What a goal achieved against its target, in a trial or in a recording."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvfsd.analysis.recording import Recorded
from dvfsd.analysis.trial import TrialResult
from dvfsd.core.arrays import Array
from dvfsd.goals import GoalSpec
from dvfsd.report.saving.block import LATE, POWER, WORK

# Each goal's measure, and its size in the target's unit.
AXES = {
    "throughput": ("items a second", 1.0),
    "latency": ("latency at the quantile (ms)", 1e3),
    "slowdown": ("% slower than the top step", 100.0),
    "power": ("watts", 1.0),
}
# What still counts as meeting a target, as docs/goals.md promises.
_SLACK = {"throughput": 0.01, "power": 0.02, "slowdown": 0.005}
_WARM_UP_S = 5.0


class Span(NamedTuple):
    start_s: float
    end_s: float
    steered: bool
    value: float


class Outcome(NamedTuple):
    """Either lines over time or the blocks of a trial. With neither, the goal was not measured."""

    label: str
    target: float | None
    met: bool | None
    lines: dict[str, tuple[Array, Array]]  # by governor: seconds, and values
    blocks: Sequence[Span] = ()


def of_trial(result: TrialResult, name: str, goal: GoalSpec) -> Outcome:
    """A goal that nothing measures is shown by its watts."""
    target, met = goal.target or 0.0, None
    key = {"throughput": (name, WORK), "slowdown": (name, WORK), "latency": (name, LATE)}.get(
        goal.name, ("", POWER)
    )
    key = key if key in result.measures else ("", POWER)
    label, scale, line = key[1], 1.0, None
    if found := result.measures.get(key):
        if key[1] == LATE:
            label, line = "% of requests late", 100 * (1 - goal.options["quantile"])
            met = found.dvfsd <= line
        elif key[1] == WORK and goal.name == "throughput":
            # Where less work arrives than the target, keeping up with the host's own rate is all that can be done.
            label, line, met = AXES[goal.name][0], target, found.dvfsd >= (1 - _SLACK[goal.name]) * target
            met = met or (found.host < target and found.high >= 0)
        elif key[1] == WORK:
            label, scale, line = "work (% of the host's own)", 100 / found.host, 100 / (1 + target)
            # An interval that only reaches up to the promise shows neither.
            least = 1 / (1 + target + _SLACK[goal.name]) - 1
            met = True if found.change >= least else None if found.high >= least else False
        elif goal.name == "power":
            label, line, met = "watts", target, found.dvfsd <= (1 + _SLACK[goal.name]) * target
    spans = [Span(b.start_s, b.end_s, b.steered, scale * b.measures.get(key, math.nan)) for b in result.blocks]
    return Outcome(label, line, met, {}, spans if found else ())


def of_recording(recorded: Recorded) -> Outcome:
    goal, columns = recorded.goal, recorded.columns
    (label, scale), seconds = AXES.get(goal.name, ("", 1.0)), np.cumsum(columns["seconds"])
    known = ~np.isnan(columns["achieved"])
    if known.any() and goal.target:
        times, values = seconds[known], scale * columns["achieved"][known]
        attainments = columns["attainment"][known][times >= min(_WARM_UP_S, times[-1])]
        met = bool(np.nanmean(attainments) >= 1 - _SLACK.get(goal.name, 0.0) - 1e-9)
    elif goal.name == "throughput" and goal.target and seconds[-1] > 2:
        # Recordings of version 1 hold the counts, and no other outcome.
        times = np.arange(1.0, seconds[-1])
        values = np.diff(np.interp(np.r_[0, times], seconds, np.nancumsum(columns["count"])))
        met = bool(values[times >= min(_WARM_UP_S, times[-1])].mean() >= (1 - _SLACK[goal.name]) * goal.target)
    else:
        return Outcome(label, None, None, {})
    return Outcome(label, scale * goal.target, met, {"dvfsd": (times, values)})
