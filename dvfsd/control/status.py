"""The daemon's state as plain data, for `status`, `top` and the metrics."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from dvfsd.backend import Array, Backend, Band, Restraint, Topology
from dvfsd.control.delivery import Delivery
from dvfsd.control.meter import COARSE_S, Meter
from dvfsd.control.workload import Workload
from dvfsd.goals import Report, State
from dvfsd.inputs.units import FREQUENCY_KHZ, show_cpus
from dvfsd.models.demand import SATURATED

Status = dict[str, Any]
# Beyond this, policies that are alike are shown as one, to keep the number of series modest.
MOST_SINGLE_POLICIES = 32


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


def uncore_rows(backend: Backend) -> list[Status]:
    return [
        {
            "package": state.package,
            "top_hertz": backend.topology.uncore_steps_khz[state.package][-1] * 1e3,
            "ceiling_hertz": state.ceiling_khz * 1e3,
            "delivered_hertz": state.delivered_khz and state.delivered_khz * 1e3,
            "hands_off": bool(state.hands_off),
        }
        for state in backend.uncore_states()
    ]


def policy_rows(
    topology: Topology, hindrances: Hindrances, meter: Meter, band: Band, workloads: list[Workload]
) -> list[Status]:
    hands_off, restraints = hindrances.hands_off, hindrances.restraints
    groups: dict[object, list[int]] = defaultdict(list)
    for index, policy in enumerate(topology.policies):
        owners = tuple(bool(workload.mask[index]) for workload in workloads)
        alike = (policy.package, policy.hardware_max_khz, owners)
        groups[alike if len(topology.policies) > MOST_SINGLE_POLICIES else index].append(index)
    columns = {"floor_hertz": band.floor_khz * 1e3, "ceiling_hertz": band.ceiling_khz * 1e3}
    columns["effective_ceiling_hertz"] = hindrances.effective_khz(topology, band.ceiling_khz) * 1e3
    if meter.samples:
        columns["delivered_hertz"] = np.mean([sample.khz for sample in meter.samples], axis=0) * 1e3
        columns["utilisation_ratio"] = topology.mean(np.mean([sample.busy for sample in meter.samples], axis=0))
    rows = []
    for indices in groups.values():
        policies = [topology.policies[index] for index in indices]
        row = {
            "policy": show_cpus(policy.number for policy in policies),
            "cpus": show_cpus(cpu for policy in policies for cpu in policy.cpus),
            "top_hertz": max(policy.steps_khz[-1] for policy in policies) * 1e3,
            "power_model": meter.power.origins[policies[0].number],
            "hands_off": sum(policy.number in hands_off for policy in policies),
            "ceiling_ignored": int(hindrances.ignored[indices].sum()),
            "limited_by": next((restraints[p.number].cause for p in policies if p.number in restraints), None),
        }
        rows.append(row | {name: float(values[indices].mean()) for name, values in columns.items()})
    return rows


def cpu_columns(topology: Topology, meter: Meter) -> Status:
    """Each CPU over the last second, in the order of their numbers."""
    if not meter.samples:
        return {"number": [], "clock_hertz": [], "top_hertz": [], "utilisation_ratio": []}
    order, samples = topology.cpus.argsort(), meter.samples
    columns = {
        "number": topology.cpus,
        "clock_hertz": topology.per_cpu(np.mean([sample.khz for sample in samples], axis=0)).round(-3) * 1e3,
        "top_hertz": topology.per_cpu(topology.top_khz) * 1e3,
        "utilisation_ratio": np.mean([sample.busy for sample in samples], axis=0).round(2),
    }
    return {name: values[order].tolist() for name, values in columns.items()}


class Reporter:
    """Describes workloads. A power cap's report is held back, since it is an energy reading too."""

    def __init__(self) -> None:
        self._held: dict[str, tuple[float, Report]] = {}

    def describe(self, workload: Workload, hindrances: Hindrances, now: float, rest: State | None) -> Status:
        goal, topology, demand = workload.goal, workload.topology, workload.demand
        report = self.report(workload, now)
        state, reason = _overrule(workload, hindrances, report, rest)
        top_hertz = topology.per_cpu(topology.top_khz) * 1e3
        estimates = {"demand_hertz": (float(demand.level @ top_hertz), demand.deviation * float(top_hertz.sum()))}
        monitors = {"demand": demand.monitor} | ({goal.name: report.monitor} if report.monitor else {})
        effective_khz = hindrances.effective_khz(topology, workload.applied.ceiling_khz)
        blind = state in (State.NO_DATA, State.HOLDBACK)
        return {
            "name": workload.config.name,
            "goal": goal.name,
            "cpus": show_cpus(topology.cpus.tolist()),
            "state": state.value,
            "reason": reason,
            "unit": goal.target_type.base_unit if goal.target_type else None,
            "target": workload.aim.goal.target,
            "value": None if blind else report.value,
            "attainment": None if blind else report.attainment,
            "source_up": workload.source_up,
            "floor_hertz": _cpu_mean(topology, workload.applied.floor_khz) * 1e3,
            "ceiling_hertz": _cpu_mean(topology, workload.applied.ceiling_khz) * 1e3,
            "effective_ceiling_hertz": _cpu_mean(topology, effective_khz) * 1e3,
            "estimates": {
                name: {"value": float(value), "stddev": float(stddev)}
                for name, (value, stddev) in (estimates | dict(report.estimates)).items()
            },
            "filters": {
                name: {
                    "innovation_mean": float(monitor.mean.mean()),
                    "nis": float(monitor.nis.mean()),
                    "autocorrelation": float(monitor.autocorrelation.mean()),
                    "healthy": bool(monitor.healthy.mean() >= 0.5),
                }
                for name, monitor in monitors.items()
            },
        }

    def state(
        self, workload: Workload, hindrances: Hindrances, now: float, rest: State | None
    ) -> tuple[State, str]:
        return _overrule(workload, hindrances, self.report(workload, now), rest)

    def report(self, workload: Workload, now: float) -> Report:
        if not workload.goal.caps_power:
            return workload.goal.report()
        name = workload.config.name
        if name not in self._held or now - self._held[name][0] >= COARSE_S or self._held[name][1].value is None:
            report = workload.goal.report()
            value, attainment = (number and float(f"{number:.3g}") for number in (report.value, report.attainment))
            self._held[name] = now, report._replace(value=value, attainment=attainment)
        return self._held[name][1]


def waiting_row(name: str, goal: str, reason: str) -> Status:
    """A workload that has no CPUs just now."""
    absent: tuple[str, ...] = (
        "unit",
        "target",
        "value",
        "attainment",
        "source_up",
        "floor_hertz",
        "ceiling_hertz",
    )
    absent += ("effective_ceiling_hertz",)
    row = {"name": name, "goal": goal, "cpus": "", "state": State.IDLE.value, "reason": reason}
    return row | dict.fromkeys(absent) | {"estimates": {}, "filters": {}}


def _overrule(workload: Workload, hindrances: Hindrances, report: Report, rest: State | None) -> tuple[State, str]:
    """What the goal cannot know about: its source, the caps, other writers and other workloads."""
    hands_off = hindrances.hands_off
    causes = [hands_off[policy.number] for policy in workload.topology.policies if policy.number in hands_off]
    if workload.fault:
        outcome = "The last ceiling stays" if workload.goal.caps_power else "The band is open"
        return State.NO_DATA, f"{outcome} for want of measurements: {workload.fault}."
    if len(causes) == len(workload.topology.policies):
        return State.HANDS_OFF, f"Its policies are not being steered: {causes[0]}."
    if rest is State.HOLDBACK and not workload.goal.caps_power:
        return rest, "The host has its own settings back for a few seconds, to measure the saving."
    # A goal with a target of its own may be met beneath any cap.
    suffers = report.state is not State.MET or workload.aim.goal.target is None
    if suffers and not workload.goal.caps_power and (restraint := _binding(workload, hindrances)):
        return State.CAPPED, f"It is held to {FREQUENCY_KHZ.show(restraint.ceiling_khz)} by {restraint.cause}."
    if workload.aim.max_khz and hindrances.ignored[workload.mask].any():
        return State.MISSED, "The clock runs above its ceiling, so max_frequency is not held."
    if workload.capped_by:
        return State.CAPPED, f"It is held below the speed it wants by {workload.capped_by}."
    # A few requests a second leave the CPUs idle, but their latency still counts.
    serving = workload.goal.reads == "histogram" and workload.feed and workload.feed.moving
    if rest is State.IDLE and workload.band is workload.open_band and not serving:
        return State.IDLE, "The host is idle, so the band is open and dvfsd wakes only once a second."
    if (workload.applied.ceiling_khz > workload.band.ceiling_khz).any():
        return report.state, "Another workload on the same policies needs more speed, and wins."
    if workload.aim.max_khz and report.state in (State.MISSED, State.UNREACHABLE):
        return State.CAPPED, "It is held below the speed it wants by its max_frequency."
    return report.state, report.reason


def _binding(workload: Workload, hindrances: Hindrances) -> Restraint | None:
    """The lowest restraint that keeps a policy from the speed that the workload wants."""
    topology, (floor_khz, ceiling_khz) = workload.topology, workload.band
    wanted_khz = np.where(topology.highest(workload.demand.busy) >= SATURATED, ceiling_khz, floor_khz).tolist()
    found = (hindrances.restraints.get(policy.number) for policy in topology.policies)
    return min((r for r, khz in zip(found, wanted_khz, strict=True) if r and r.ceiling_khz < khz), default=None)


def _cpu_mean(topology: Topology, khz: Array) -> float:
    return float(topology.per_cpu(khz).mean())
