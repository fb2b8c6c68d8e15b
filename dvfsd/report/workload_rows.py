"""Each workload as plain data."""

from collections.abc import Mapping

import numpy as np

from dvfsd.config import GOAL_KEYS, WorkloadConfig
from dvfsd.core.arrays import Array
from dvfsd.core.logs import printable
from dvfsd.core.units import show_cpus
from dvfsd.cycle.means.stage import InUse, Prospect
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Waiting, Workload
from dvfsd.goals import Report, State
from dvfsd.report.blame import Whereabouts
from dvfsd.report.evidence import Finding
from dvfsd.report.host_rows import Status

_MEASURES = ("unit", "target", "value", "attainment", "source_up")
_CLOCKS = ("floor_hertz", "ceiling_hertz", "effective_ceiling_hertz")


def workload_row(
    workload: Workload, report: Report, standing: Standing, finding: Finding, clocks_khz: Array
) -> Status:
    """`clocks_khz` has a row for each of _CLOCKS, over the host's CPUs."""
    topology, goal, (state, reason) = workload.levels.topology, GOAL_KEYS[workload.aim.goal.name], finding
    top_hertz = 1e3 * topology.top_khz.dot(topology.sizes) / len(topology.cpus)
    estimates = {
        "demand_hertz": (standing.demand[0] * top_hertz, standing.demand[1] * top_hertz),
        **report.estimates,
    }
    monitors = {"demand": standing.demand_innovations.monitor()} | (
        {goal.name: report.monitor} if report.monitor else {}
    )
    blind = state in (State.NO_DATA, State.HOLDBACK)
    # A program's band is that of the CPUs where it works.
    weights = np.where(workload.cpu_mask, 1e-9, 0.0) + (standing.busy if workload.place else 0.0)
    mean_khz = (clocks_khz.dot(weights) / np.add.reduce(weights)).tolist()
    return {
        "name": workload.name,
        "goal": goal.name,
        "cpus": workload.host.shown_cpus(workload.policies),
        "state": state.value,
        "reason": reason,
        "unit": goal.target_type.base_unit if goal.target_type else None,
        "target": workload.aim.goal.target,
        "value": None if blind else report.value,
        "attainment": None if blind else report.attainment,
        "source_up": not standing.fault if workload.aim.source else None,
        **{name: float(round(khz * 1e3)) for name, khz in zip(_CLOCKS, mean_khz, strict=True)},
        "estimates": {
            name: {"value": float(value), "stddev": float(stddev)} for name, (value, stddev) in estimates.items()
        },
        "filters": {
            name: {
                "innovation_mean": float(monitor.mean),
                "nis": float(monitor.nis),
                "autocorrelation": float(monitor.autocorrelation),
                "healthy": bool(monitor.healthy),
            }
            for name, monitor in monitors.items()
        },
        **_ownership(workload.config),
    }


def waiting_row(waiting: Waiting) -> Status:
    config, state, reason, _ = waiting
    row = {"name": config.name, "goal": config.aim.goal.name, "cpus": "", "state": state.value, "reason": reason}
    return row | dict.fromkeys(_MEASURES + _CLOCKS) | {"estimates": {}, "filters": {}, **_ownership(config)}


def _ownership(config: WorkloadConfig) -> Status:
    who = config.tenant
    tenant = who and {"origin": who.origin, "uid": who.uid, "namespace": who.namespace, "pod": who.pod}
    return {"priority": config.priority, "dry_run": config.dry_run, "tenant": tenant}


def program_row(workload: Workload, way: str, standing: Standing, whereabouts: Whereabouts) -> Status:
    assert workload.place
    return {
        "name": printable(workload.place.label),
        "observed_by": way,
        "runs_on": whereabouts.runs_on,
        "busy_cpus": whereabouts.busy_cpus,
        "throttled": standing.throttled,
        "held_up_by": [{"name": name, "work_ratio": share} for name, share in whereabouts.held_up_by.items()],
        "allowed_cpus": whereabouts.allowed_cpus or None,
        "other_cpus": whereabouts.other_cpus or None,
    }


def means_row(in_use: InUse, prospect: Prospect | None) -> Status:
    """The rest of a program's row. It has a `prospect` if it is held up and its `steer` could change."""
    return {
        "steer": in_use.steer,
        "means": in_use.means,
        "pool": show_cpus(in_use.pool) or None,
        "clamp_ratio": round(in_use.speed, 3) if in_use.means == "uclamp" else None,
        "unavailable": _printable(in_use.obstacles),
        "under_auto": prospect
        and {
            "means": prospect.means,
            "needs_opt_in": prospect.needs_opt_in,
            "unavailable": _printable(prospect.obstacles),
        },
    }


def _printable(obstacles: Mapping[str, str]) -> dict[str, str]:
    """They may name a cgroup."""
    return {means: printable(text) for means, text in obstacles.items()}
