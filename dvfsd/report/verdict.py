"""A workload's state. Its goal has a view, and whatever the goal cannot know about may overrule that."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.load import SATURATED
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import Restraint
from dvfsd.core.topology import Topology
from dvfsd.core.units import FREQUENCY_KHZ
from dvfsd.cycle.arbitrate.arbiter import Decision
from dvfsd.cycle.arbitrate.caps import Caps
from dvfsd.cycle.observe.delivery import Delivery
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Report, State
from dvfsd.report.evidence import blindness, doubt


class Hindrances:
    """What stands between the bands and the clocks just now. The dictionaries are by policy number."""

    def __init__(self, backend: Backend, delivery: Delivery) -> None:
        self.hands_off, self.restraints, self.ignored = (
            backend.hands_off(),
            delivery.restraints(),
            delivery.ignored,
        )

    def effective_khz(self, topology: Topology, ceiling_khz: Array) -> Array:
        """The ceiling that really holds, whoever set it."""
        ours = (
            policy.steps_khz[-1] if policy.number in self.hands_off else khz
            for policy, khz in zip(topology.policies, ceiling_khz.tolist(), strict=True)
        )
        theirs = (self.restraints.get(policy.number, (math.inf,))[0] for policy in topology.policies)
        return np.array(list(map(min, ours, theirs)), dtype=float)


class Situation(NamedTuple):
    hindrances: Hindrances
    decision: Decision
    capped_by: dict[str, str]  # by workload
    rest: State | None  # why no goal is at work just now, if none is
    celsius: float | None


def verdict(workload: Workload, report: Report, situation: Situation) -> tuple[State, str]:
    (hindrances, decision, capped_by, rest, celsius), view = situation, workload.view
    policies = [
        p for p, mine in zip(workload.topology.policies, workload.mask[workload.frame], strict=True) if mine
    ]
    causes = [hindrances.hands_off[policy.number] for policy in policies if policy.number in hindrances.hands_off]
    if blind := blindness(workload):
        return blind
    if len(causes) == len(policies):
        return State.HANDS_OFF, f"Its policies are not being steered: {causes[0]}."
    if rest is State.HOLDBACK and not workload.goal.caps_power:
        return rest, "The host has its own settings back for a few seconds, to measure the saving."
    # A goal with a target of its own may be met beneath any cap.
    suffers = report.state is not State.MET or workload.aim.goal.target is None
    if suffers and not workload.goal.caps_power and (restraint := _binding(workload, hindrances)):
        return State.CAPPED, f"It is held to {FREQUENCY_KHZ.show(restraint.ceiling_khz)} by {restraint.cause}."
    if workload.aim.max_khz and hindrances.ignored[workload.mask].any():
        return State.MISSED, "The clock runs above its ceiling, so max_frequency is not held."
    if workload.name in capped_by:
        return State.CAPPED, f"It is held below the speed it wants by {capped_by[workload.name]}."
    # A few requests a second leave the CPUs idle, but their latency still counts.
    serving = workload.goal.reads == "histogram" and view.feed and view.feed.moving
    if rest is State.IDLE and workload.need is workload.goal.levels.open and not serving:
        who = "It" if workload.place else "The host"
        return State.IDLE, f"{who} is idle, so the band is open and dvfsd wakes only once a second."
    if report.state is State.MET and (finding := doubt(workload, report, celsius)):
        return finding
    if not workload.place and (decision.band.ceiling_khz[workload.mask] > workload.band.ceiling_khz).any():
        return report.state, "Another workload on the same policies needs more speed, and wins."
    if workload.aim.max_khz and report.state in (State.MISSED, State.UNREACHABLE):
        return State.CAPPED, "It is held below the speed it wants by its max_frequency."
    return report.state, report.reason


def capping(workload: Workload, caps: Caps, ranks: Array) -> str:
    """The cap that keeps a workload from the speed that it wants, if one does."""
    wanted_khz, columns = None, np.arange(len(ranks))
    for cause, cap_khz in caps.named(unless=workload):
        wanted_khz = _wanted_khz(workload) if wanted_khz is None else wanted_khz
        if (cap_khz[ranks, columns][workload.frame] < wanted_khz).any():
            return cause
    return ""


def _wanted_khz(workload: Workload) -> Array:
    """The clock below which each of its policies would hold it back."""
    busy, (floor_khz, ceiling_khz) = workload.topology.highest(workload.load.busy), workload.band
    throttled = workload.view.seen and workload.view.seen.throttled
    wanted_khz: Array = np.where((busy > 0) if throttled else (busy >= SATURATED), ceiling_khz, floor_khz)
    return wanted_khz * (busy > 0) if workload.place else wanted_khz


def _binding(workload: Workload, hindrances: Hindrances) -> Restraint | None:
    """The lowest restraint that keeps a policy from the speed that the workload wants."""
    if not hindrances.restraints:
        return None
    found = (hindrances.restraints.get(policy.number) for policy in workload.topology.policies)
    pairs = zip(found, _wanted_khz(workload).tolist(), strict=True)
    return min((restraint for restraint, khz in pairs if restraint and restraint.ceiling_khz < khz), default=None)
