"""What each workload saw and was given, step by step."""

import math
from collections.abc import Mapping

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band
from dvfsd.cycle.workload import Workload
from dvfsd.daemon import Cycle

# All but `seconds` and `count` are shares: of the time for the first two, of the top step for the rest.
COLUMNS = ("seconds", "busy", "busiest", "share", "floor", "ceiling", "demand", "demand_stddev", "count")


def step_row(workload: Workload, band: Band) -> list[float]:
    """One value for each of COLUMNS. `band` is the host's. `count` is NaN when the source had no news."""
    seen, topology = workload.view.seen, workload.topology
    assert seen
    own, reading = seen.busy + 1e-9, seen.reading
    limits = (topology.per_cpu(khz[workload.frame] / topology.top_khz) for khz in band)
    return [
        seen.seconds,
        float(seen.busy.mean()),
        float(seen.busy.max()),
        float(np.average(seen.clocks, weights=own)),
        *(float(np.average(shares, weights=own if workload.place else None)) for shares in limits),
        workload.load.level / len(own),
        workload.load.deviation / len(own),
        reading.total if reading and not reading.restarted else math.nan,
    ]


class Timeline:
    """The first workload's steps, with its goal's estimates and their true values where those are known."""

    def __init__(self) -> None:
        self._rows: list[dict[str, float]] = []
        self.top_khz = math.nan

    def add(self, cycle: Cycle, truth: Mapping[str, float] = {}) -> None:
        if not cycle.seen or not cycle.roster.workloads or not cycle.roster.workloads[0].view.seen:
            return
        workload = cycle.roster.workloads[0]
        self.top_khz = float(workload.topology.per_cpu(workload.topology.top_khz).mean())
        row = dict(zip(COLUMNS, step_row(workload, cycle.applier.decision.band), strict=True))
        for name, (value, stddev) in workload.goal.report().estimates.items():
            row |= {name: value, f"{name}_stddev": stddev}
        self._rows.append(row | {f"{name}_truth": value for name, value in truth.items()})

    def columns(self) -> dict[str, Array]:
        names = dict.fromkeys((*COLUMNS, *(name for row in self._rows for name in row)))
        return {name: np.array([row.get(name, math.nan) for row in self._rows]) for name in names}
