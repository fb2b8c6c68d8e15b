"""What each workload saw and was given, step by step."""

import math
from collections.abc import Mapping

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.cycle.observe.view import own_busy
from dvfsd.cycle.workload import Workload
from dvfsd.daemon import Cycle
from dvfsd.report.host_rows import Status

# All but `seconds` and `count` are shares: of the time for the first two, of the top step for the rest.
COLUMNS = ("seconds", "busy", "busiest", "share", "floor", "ceiling", "demand", "demand_stddev", "count")


def step_row(cycle: Cycle, workload: Workload) -> list[float]:
    """One value for each of COLUMNS, of the last step. `count` is NaN when the source had no news."""
    assert cycle.seen
    cpus, host, reading = workload.cpu_index, workload.host, cycle.planner.readings.get(workload.name)
    busy = own_busy(workload, cycle.seen)[cpus]
    limits = (host.per_cpu(khz / host.top_khz)[cpus] for khz in cycle.applier.decision.band)
    return [
        cycle.seen.sample.seconds,
        float(busy.mean()),
        float(busy.max()),
        float(np.average(cycle.seen.clocks[cpus], weights=busy + 1e-9)),
        *(float(np.average(shares, weights=busy + 1e-9 if workload.place else None)) for shares in limits),
        *(cpus_at_top / len(busy) for cpus_at_top in cycle.standing(workload).demand),
        reading.total if reading and not reading.restarted else math.nan,
    ]


class Timeline:
    """The first workload's steps, with its goal's estimates and their true values where those are known."""

    def __init__(self) -> None:
        self._rows: list[dict[str, float]] = []
        self.top_khz = math.nan
        self.programs: dict[str, Status] = {}  # by workload, as the status last gave them

    def note_programs(self, cycle: Cycle) -> None:
        if cycle.workloads.programs:
            self.programs = {row["name"]: row["program"] for row in cycle.status()["workloads"] if row["program"]}

    def add(self, cycle: Cycle, truth: Mapping[str, float] = {}) -> None:
        if not cycle.seen or not cycle.workloads.running:
            return
        workload = cycle.workloads.running[0]
        topology = workload.levels.topology
        self.top_khz = float(topology.per_cpu(topology.top_khz).mean())
        row = dict(zip(COLUMNS, step_row(cycle, workload), strict=True))
        for name, (value, stddev) in cycle.report(workload).estimates.items():
            row |= {name: value, f"{name}_stddev": stddev}
        self._rows.append(row | {f"{name}_truth": value for name, value in truth.items()})

    def columns(self) -> dict[str, Array]:
        names = dict.fromkeys((*COLUMNS, *(name for row in self._rows for name in row)))
        return {name: np.array([row.get(name, math.nan) for row in self._rows]) for name in names}
