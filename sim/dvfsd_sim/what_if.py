"""A scenario that imitates a recording, so that other goals can be tried on it."""

from dataclasses import replace

import numpy as np

from dvfsd.analysis.recording import Recorded
from dvfsd.config import WorkloadConfig
from dvfsd.core.errors import DvfsdError
from dvfsd.core.readings import SATURATED, PowerTable
from dvfsd.inputs.trace import Trace
from dvfsd_sim.scenario import Cluster, Load, Scenario, check_scenario

_SHORTEST_S, LONGEST_S = 10, 300
_MOST_CPUS, _MOST_REQUESTS_PER_S = 8, 4000


def imitate(recorded: Recorded, stall: float, workload: WorkloadConfig) -> Scenario:
    """From the recording's last minutes. Many CPUs are stood in for by a few with the same total power."""
    keep = np.cumsum(recorded.columns["seconds"][::-1])[::-1] <= LONGEST_S
    column = {name: values[keep] for name, values in recorded.columns.items()}
    seconds, length_s = column["seconds"], float(column["seconds"].sum())
    if length_s < _SHORTEST_S:
        raise DvfsdError(
            f"the recording lasts {length_s:.0f} s, and another goal needs {_SHORTEST_S} s; record for longer"
        )
    cpus, items = min(recorded.cpus, _MOST_CPUS), float(np.nansum(column["count"]))
    speed = 1 / ((1 - stall) / column["share"].clip(0.01) + stall)
    starts_s = tuple((np.cumsum(seconds) - seconds).tolist())

    if np.average(column["busiest"], weights=seconds) >= SATURATED:
        # An item's cost is smoothed over a few seconds, because the counter moves in whole items.
        window = np.ones(min(max(round(3 / float(np.median(seconds))), 1), len(seconds)))
        work_s, counted = (
            np.convolve(values, window, "same") for values in (speed * seconds, np.nan_to_num(column["count"]))
        )
        costs = work_s / np.maximum(counted, 1) if items else np.full(len(seconds), 1e-3)
        costs = costs.clip(max=5 * np.median(costs))
        busy = float(np.average(column["busy"], weights=seconds))
        load = Load(
            trace=Trace(starts_s, tuple(costs.tolist()), length_s), job_rate=1 / costs.max(), job_busy=busy
        )
        cpus = 1 if busy < SATURATED else cpus
    else:
        demand = (column["busy"] * speed).clip(1e-6)
        cpu_s = float(demand @ seconds) * cpus
        request_s = max(cpu_s / items if items else Load.request_s, cpu_s / length_s / _MOST_REQUESTS_PER_S)
        # The simulator adds the chance of arrivals, so that must first be smoothed out of the trace.
        window = np.ones(min(5, len(demand)))
        demand = np.convolve(demand, window / len(window), "same")
        load = Load(
            trace=Trace(starts_s, tuple(demand.tolist()), length_s), peak=float(demand.max()), request_s=request_s
        )
    if workload.aim.goal.name == "throughput" and not items:
        raise DvfsdError("the recording has no counter, so a throughput means nothing on it; try another goal")
    cluster = Cluster(PowerTable(*(tuple(values) for values in recorded.table)), cpus)
    load = replace(load, stalls=(min(max(stall, 0.0), 0.95),))
    return check_scenario(
        Scenario("replay", (cluster,), load, workload, duration_s=int(length_s), table_is_known=True)
    )
