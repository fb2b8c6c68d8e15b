"""A workload's state. Its goal has a view, and whatever the goal cannot know about may overrule that."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import SATURATED
from dvfsd.core.topology import Band
from dvfsd.core.units import FREQUENCY_KHZ, percent
from dvfsd.cycle.apply import Mode
from dvfsd.cycle.arbitrate import Decision
from dvfsd.cycle.caps.stage import Ceilings
from dvfsd.cycle.means.stage import Means
from dvfsd.cycle.observe.delivery import Delivery
from dvfsd.cycle.place.sharing import Occupancy
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Workload, Workloads
from dvfsd.goals import Report, State
from dvfsd.report.evidence import Finding, doubt

_MOSTLY = 0.5


class Situation(NamedTuple):
    """What each stage last gave."""

    workloads: Workloads
    wanted: Mapping[str, Band]  # by workload, over the policies of its levels
    occupancy: Occupancy | None
    caps: Ceilings | None
    decision: Decision
    mode: Mode
    idle: bool
    celsius: float | None
    delivery: Delivery
    means: Means


class Hindrances:
    """What stands between the bands and the clocks just now. Each list or array has an entry for each policy."""

    def __init__(self, backend: Backend, delivery: Delivery, held_shares: Mapping[str, float]) -> None:
        self.dry_run, self.held_shares = backend.dry_run, held_shares  # the latter as `Blame` gives them
        hands_off, restraints, policies = backend.hands_off(), delivery.restraints(), backend.topology.policies
        self.hands_off = [hands_off.get(policy.number, "") for policy in policies]
        self.restraints = [restraints.get(policy.number) for policy in policies]
        self.unsteered, self.ignored = np.array(list(map(bool, self.hands_off)), dtype=bool), delivery.ignored
        self.restrained_khz = np.array([each.ceiling_khz if each else math.inf for each in self.restraints])
        self._top_khz = backend.topology.top_khz

    def effective_khz(self, ceiling_khz: Array) -> Array:
        """The ceiling that really holds, whoever set it."""
        khz: Array = np.minimum(np.where(self.unsteered, self._top_khz, ceiling_khz), self.restrained_khz)
        return khz


def verdict(
    workload: Workload, report: Report, standing: Standing, situation: Situation, hindrances: Hindrances
) -> Finding:
    is_a_cap, mask = workload.aim.caps_power, workload.mask
    if standing.fault:
        outcome = "The last ceiling stays" if is_a_cap else "The band is open"
        return State.NO_DATA, f"{outcome} for want of measurements: {standing.fault}."
    if hindrances.unsteered[mask].all():
        return (
            State.HANDS_OFF,
            f"Its policies are not being steered: {hindrances.hands_off[workload.policies[0]]}.",
        )
    if situation.mode is Mode.HOLDBACK and not is_a_cap:
        return State.HOLDBACK, "The host has its own settings back for a few seconds, to measure the saving."
    # A goal with a target of its own may be met beneath any cap.
    if (report.state is not State.MET or workload.aim.goal.target is None) and not is_a_cap:
        binding_khz = np.where(
            hindrances.restrained_khz < _needed_khz(workload, standing, situation),
            hindrances.restrained_khz,
            math.inf,
        )
        if binding_khz.min() < math.inf and (restraint := hindrances.restraints[binding_khz.argmin()]):
            return State.CAPPED, f"It is held to {FREQUENCY_KHZ.show(restraint.ceiling_khz)} by {restraint.cause}."
    if workload.aim.max_khz and hindrances.ignored[mask].any():
        return State.MISSED, "The clock runs above its ceiling, so max_frequency is not held."
    if cause := capped_by(workload, standing, situation):
        return State.CAPPED, f"It is held below the speed it wants by {cause}."
    # A few requests a second leave the CPUs idle, but their latency still counts.
    serving = workload.serves and standing.source and standing.source.moving
    if situation.idle and situation.mode is not Mode.HOLDBACK and standing.is_open and not serving:
        who = "It" if workload.place else "The host"
        return State.IDLE, f"{who} is idle, so the band is open and dvfsd wakes only once a second."
    if report.state is State.MET and (finding := doubt(workload, standing, report, situation.celsius)):
        return finding
    if (
        workload.covers_the_rest
        and (situation.decision.band.ceiling_khz[mask] > situation.wanted[workload.name].ceiling_khz).any()
    ):
        return report.state, "Another workload on the same policies needs more speed, and wins."
    if workload.aim.max_khz and report.state in (State.MISSED, State.UNREACHABLE):
        return State.CAPPED, "It is held below the speed it wants by its max_frequency."
    if not (overruled := _overruled(workload, situation, hindrances)):
        return report.state, report.reason
    # A goal that is content speaks of its plan, which is not what the program is getting.
    kept = report.evidence if report.state is State.MET else report.evidence or report.reason
    return report.state, f"{kept} {overruled}".lstrip()


def _overruled(workload: Workload, situation: Situation, hindrances: Hindrances) -> str:
    """Why it runs faster than its goal has planned, if it does."""
    if workload.config.dry_run:
        return "This workload is a dry run, so nothing is done for its goal."
    if hindrances.dry_run:
        return "This is a dry run, so the band is only planned, and the host's own settings apply."
    if workload.covers_the_rest and situation.workloads.has_unfound:
        return "A tenant's program is running and cannot be found, so this ceiling is open."
    if not workload.place:
        return ""
    if (share := min(hindrances.held_shares.get(workload.name, 0.0), 1.0)) > _MOSTLY:
        return (
            f"Other programs need its clocks, so {percent(round(share, 2))} of its work runs faster than planned."
        )
    if situation.means.in_use(workload).is_held_up:
        return "Its clamp is higher than its goal asks, so that other programs do not wait for a CPU."
    return ""


def capped_by(workload: Workload, standing: Standing, situation: Situation) -> str:
    """The cap of dvfsd's own that keeps a workload from the speed that it wants, if one does."""
    if not situation.caps:
        return ""
    needed_khz = _needed_khz(workload, standing, situation)
    ranks = situation.workloads.ranks(situation.decision.priorities)
    for text, khz, power_cap in situation.caps.causes:
        if power_cap != workload.name and (khz[ranks, np.arange(len(ranks))] < needed_khz).any():
            return text
    return ""


def _needed_khz(workload: Workload, standing: Standing, situation: Situation) -> Array:
    """For each of the host's policies, the clock below which it would hold the workload back."""
    busy, (floor_khz, ceiling_khz) = (
        workload.levels.topology.highest(standing.busy),
        situation.wanted[workload.name],
    )
    own_khz = np.where(busy > 0 if standing.throttled else busy >= SATURATED, ceiling_khz, floor_khz)
    needed_khz = np.zeros(len(workload.mask))
    needed_khz[workload.policy_index] = np.where(busy > 0, own_khz, 0.0) if workload.place else own_khz
    return needed_khz
