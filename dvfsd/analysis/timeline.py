"""What each workload saw and was given, step by step."""

import math
from collections.abc import Mapping

import numpy as np

from dvfsd.backend import Array
from dvfsd.control.workload import Workload
from dvfsd.daemon import Cycle

# All but `seconds` and `count` are shares: of the time for the first two, of the top step for the rest.
COLUMNS = ("seconds", "busy", "busiest", "share", "floor", "ceiling", "demand", "demand_stddev", "count")


def step_row(workload: Workload) -> list[float]:
    """One value for each of COLUMNS. `count` is NaN when the source had no news."""
    sample, topology, reading = workload.sample, workload.topology, workload.reading
    assert sample
    share = topology.per_cpu(sample.khz / topology.top_khz)
    return [
        sample.seconds,
        float(sample.busy.mean()),
        float(sample.busy.max()),
        float(np.average(share, weights=sample.busy + 1e-9)),
        *(float(topology.per_cpu(khz / topology.top_khz).mean()) for khz in workload.applied),
        float(workload.demand.level.mean()),
        workload.demand.deviation,
        reading.total if reading and not reading.restarted else math.nan,
    ]


class Timeline:
    """The first workload's steps, with its goal's estimates and their true values where those are known."""

    def __init__(self) -> None:
        self._rows: list[dict[str, float]] = []
        self.top_khz = math.nan

    def add(self, cycle: Cycle, truth: Mapping[str, float] = {}) -> None:
        if not cycle.sample or not cycle.placement.workloads or not cycle.placement.workloads[0].sample:
            return
        workload = cycle.placement.workloads[0]
        self.top_khz = float(workload.topology.per_cpu(workload.topology.top_khz).mean())
        row = dict(zip(COLUMNS, step_row(workload), strict=True))
        for name, (value, stddev) in workload.goal.report().estimates.items():
            row |= {name: value, f"{name}_stddev": stddev}
        self._rows.append(row | {f"{name}_truth": value for name, value in truth.items()})

    def columns(self) -> dict[str, Array]:
        names = dict.fromkeys((*COLUMNS, *(name for row in self._rows for name in row)))
        return {name: np.array([row.get(name, math.nan) for row in self._rows]) for name in names}
