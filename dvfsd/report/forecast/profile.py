"""How each watched workload uses the CPUs: how much, at which clocks, how evenly, and how often beside others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array, carried
from dvfsd.core.horizons import PROMISE_S
from dvfsd.cycle.observe.counters import Counted
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.observe.view import OWN_SHARE, own_busy
from dvfsd.cycle.workload import Workload, Workloads

# Clocks are counted at the nearest of these shares of the top step.
CLOCKS: Array = np.linspace(0.0, 1.0, 41)[1:]
# Others hold a clock up if they use more than this share of one of its CPUs.
_OTHERS_BUSY = 0.02
# A batch job's use of the CPUs varies by less than this from step to step. A service's varies with its arrivals.
_JOB_VARIATION, _LEAST_JOB_CPUS = 0.05, 0.5
# The least counted time that gives an IPC.
_LEAST_COUNTED_S = 1.0


class Profile(NamedTuple):
    """Means over the last few minutes."""

    cpus_by_clock: Array  # how many CPUs it keeps busy at each of CLOCKS
    cpus_stddev: float  # of their sum, from step to step
    # The share of its CPU time in which nobody else was on its clock: in the same step, and in the same second.
    alone_in_step: float
    alone_in_second: float
    ipc: float | None  # its instructions for each cycle, if it had any CPU to itself while they were counted

    @property
    def cpus(self) -> float:
        return float(self.cpus_by_clock.sum())

    @property
    def is_job(self) -> bool:
        """It always has work, so a lower clock makes it do less, and not stay busy for longer."""
        return self.cpus >= _LEAST_JOB_CPUS and self.cpus_stddev <= _JOB_VARIATION * self.cpus


class Profiles:
    """Fading sums with a row for each workload, and a last row for the whole host."""

    _second_s: float  # since the last review
    _second_cpu_s: Array  # [row, CPU], in that time

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._by_clock_s: Array = np.zeros((1, len(CLOCKS)))
        self._instructions, self._cycles, self._counted_s = np.zeros((3, 1))
        self._counted: Counted | None = None
        self._seconds, self._squares_s, self._alone_in_step_s, self._alone_in_second_s = np.zeros((4, 1))

    def follow(self, workloads: Workloads, watched: Sequence[Workload]) -> None:
        old = np.array([*(self._rows.get(each.name, -1) for each in watched), len(self._rows)])
        self._topology, self._watched = workloads.topology, watched
        self._rows = {each.name: row for row, each in enumerate(watched)}
        self._by_clock_s, self._seconds = carried(self._by_clock_s, old), carried(self._seconds, old)
        self._squares_s, self._counted_s = carried(self._squares_s, old), carried(self._counted_s, old)
        self._instructions, self._cycles = carried(self._instructions, old), carried(self._cycles, old)
        self._alone_in_step_s = carried(self._alone_in_step_s, old)
        self._alone_in_second_s = carried(self._alone_in_second_s, old)
        self._begin_second()

    def add(self, seen: Seen) -> None:
        seconds = seen.sample.seconds
        everyone = np.add.reduce(seen.presence.shares) if seen.presence else seen.sample.busy
        shares = np.array([*(own_busy(each, seen) * each.cpu_mask for each in self._watched), everyone])
        nearest = (np.rint(seen.clocks * len(CLOCKS)).astype(int) - 1).clip(0, len(CLOCKS) - 1)
        self._by_clock_s += seconds * shares @ np.eye(len(CLOCKS))[nearest]
        self._seconds += seconds
        self._add_counts(seen, shares >= OWN_SHARE * np.maximum(shares[-1], _OTHERS_BUSY))
        self._squares_s += seconds * shares.sum(axis=1) ** 2
        self._alone_in_step_s += seconds * self._alone_cpus(shares)
        self._second_s, self._second_cpu_s = self._second_s + seconds, self._second_cpu_s + seconds * shares

    def review(self) -> float:
        """About once a second. Returns the factor by which the past has faded."""
        if self._second_s:
            self._alone_in_second_s += self._second_s * self._alone_cpus(self._second_cpu_s / self._second_s)
        keep: float = PROMISE_S / (PROMISE_S + self._second_s)
        for sums in (
            self._by_clock_s,
            self._seconds,
            self._squares_s,
            self._alone_in_step_s,
            self._alone_in_second_s,
            self._instructions,
            self._cycles,
            self._counted_s,
        ):
            sums *= keep
        self._begin_second()
        return keep

    def seconds(self, name: str) -> float:
        return float(self._seconds[self._rows[name]])

    def of(self, name: str | None) -> Profile:
        """None is the whole host."""
        row = -1 if name is None else self._rows[name]
        seconds, cpu_s = self._seconds[row] + 1e-9, self._by_clock_s[row].sum() + 1e-9
        variance = max(self._squares_s[row] / seconds - (cpu_s / seconds) ** 2, 0.0)
        alone = (min(float(sums[row] / cpu_s), 1.0) for sums in (self._alone_in_step_s, self._alone_in_second_s))
        ipc = (
            float(self._instructions[row] / self._cycles[row])
            if self._counted_s[row] >= _LEAST_COUNTED_S
            else None
        )
        return Profile(self._by_clock_s[row] / seconds, float(np.sqrt(variance)), next(alone), next(alone), ipc)

    def _add_counts(self, seen: Seen, is_own: Array) -> None:
        before, self._counted = self._counted, seen.counted
        if before and before.read_at != seen.counted.read_at:
            read_s = seen.counted.read_s - before.read_s
            self._instructions += is_own @ (seen.counted.instructions - before.instructions)
            self._cycles += is_own @ (1e3 * self._topology.per_cpu(seen.sample.khz) * read_s)
            self._counted_s += is_own @ read_s

    def _alone_cpus(self, shares: Array) -> Array:
        topology = self._topology
        others = topology.per_cpu(topology.tied(topology.highest(shares[-1] - shares)))
        alone: Array = np.where(others <= _OTHERS_BUSY, shares, 0.0).sum(axis=1)
        return alone

    def _begin_second(self) -> None:
        self._second_s = 0.0
        self._second_cpu_s = np.zeros((len(self._rows) + 1, len(self._topology.cpus)))
