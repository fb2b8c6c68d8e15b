"""The policies, the uncores and the CPUs as plain data."""

from collections import defaultdict
from typing import Any

import numpy as np

from dvfsd.core.backend import Backend
from dvfsd.core.topology import Band, Topology
from dvfsd.core.units import show_cpus
from dvfsd.cycle.observe.meter import Meter
from dvfsd.cycle.workload import Workloads
from dvfsd.report.verdict import Hindrances

Status = dict[str, Any]
# Beyond this, policies that are alike are shown as one, to keep the number of series modest.
MOST_SINGLE_POLICIES = 32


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


def policy_rows(workloads: Workloads, hindrances: Hindrances, meter: Meter, band: Band) -> list[Status]:
    topology = workloads.topology
    owners = np.array([topology.top_khz > 0, *(workload.mask for workload in workloads.running)]).T
    groups: dict[object, list[int]] = defaultdict(list)
    for index, policy in enumerate(topology.policies):
        alike = (policy.package, policy.hardware_max_khz, owners[index].tobytes())
        groups[alike if len(topology.policies) > MOST_SINGLE_POLICIES else index].append(index)
    columns = {"floor_hertz": band.floor_khz * 1e3, "ceiling_hertz": band.ceiling_khz * 1e3}
    columns["effective_ceiling_hertz"] = hindrances.effective_khz(band.ceiling_khz) * 1e3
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
            "hands_off": int(hindrances.unsteered[indices].sum()),
            "ceiling_ignored": int(hindrances.ignored[indices].sum()),
            "limited_by": next((each.cause for index in indices if (each := hindrances.restraints[index])), None),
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
