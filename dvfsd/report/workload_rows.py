"""Each workload as plain data."""

import numpy as np

from dvfsd.config import WorkloadConfig
from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band
from dvfsd.core.units import show_cpus
from dvfsd.cycle.declare.roster import Waiting
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Report, State
from dvfsd.report.blame import Whereabouts
from dvfsd.report.host_rows import Status

_MEASURES = ("unit", "target", "value", "attainment", "source_up")
_CLOCKS = ("floor_hertz", "ceiling_hertz", "effective_ceiling_hertz")


def workload_row(
    workload: Workload, report: Report, verdict: tuple[State, str], band: Band, effective_khz: Array
) -> Status:
    """`band` and `effective_khz` are the host's."""
    goal, topology, demand, (state, reason) = workload.goal, workload.topology, workload.load, verdict
    top_hertz, own = topology.per_cpu(topology.top_khz) * 1e3, topology.per_cpu(workload.mask[workload.frame])
    estimates = {"demand_hertz": (demand.level * top_hertz.mean(), demand.deviation * top_hertz.mean())}
    monitors = {"demand": demand.monitor} | ({goal.name: report.monitor} if report.monitor else {})
    blind = state in (State.NO_DATA, State.HOLDBACK)
    # A program's band is that of the CPUs where it works.
    weights = own * 1e-9 + demand.busy if workload.place else own * 1.0
    clocks = (np.average(topology.per_cpu(khz[workload.frame]), weights=weights) for khz in (*band, effective_khz))
    return {
        "name": workload.name,
        "goal": goal.name,
        "cpus": show_cpus(topology.cpus[own].tolist()),
        "state": state.value,
        "reason": reason,
        "unit": goal.target_type.base_unit if goal.target_type else None,
        "target": workload.aim.goal.target,
        "value": None if blind else report.value,
        "attainment": None if blind else report.attainment,
        "source_up": not workload.view.fault if workload.aim.source else None,
        **{name: round(float(khz) * 1e3) * 1.0 for name, khz in zip(_CLOCKS, clocks, strict=True)},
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
        **_standing(workload.config),
    }


def waiting_row(waiting: Waiting) -> Status:
    config, state, reason = waiting
    row = {"name": config.name, "goal": config.aim.goal.name, "cpus": "", "state": state.value, "reason": reason}
    return row | dict.fromkeys(_MEASURES + _CLOCKS) | {"estimates": {}, "filters": {}, **_standing(config)}


def _standing(config: WorkloadConfig) -> Status:
    who = config.tenant
    tenant = who and {"origin": who.origin, "uid": who.uid, "namespace": who.namespace, "pod": who.pod}
    return {"priority": config.priority, "tenant": tenant}


def program_row(workload: Workload, way: str, whereabouts: Whereabouts) -> Status:
    assert workload.place
    if workload.config.tenant:
        # Its CPUs are the kubelet's or Slurm's to choose, and no unit's.
        whereabouts = whereabouts._replace(allowed_cpus="", other_cpus="")
    return {
        "name": workload.place.label,
        "observed_by": way,
        "runs_on": whereabouts.runs_on,
        "busy_cpus": whereabouts.busy_cpus,
        "throttled": bool(workload.view.seen and workload.view.seen.throttled),
        "held_up_by": [{"name": name, "work_ratio": share} for name, share in whereabouts.held_up_by.items()],
        "allowed_cpus": whereabouts.allowed_cpus or None,
        "other_cpus": whereabouts.other_cpus or None,
    }
