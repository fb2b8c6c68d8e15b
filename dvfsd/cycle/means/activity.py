"""What each program did between two reviews, for the decisions that are made only then."""

from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.readings import SATURATED
from dvfsd.cycle.means.runnable import Runnable
from dvfsd.cycle.observe.host import Seen
from dvfsd.goals import Need


class Activity(NamedTuple):
    busy: Array  # its mean share of each CPU
    load: Runnable
    clock: float  # the mean that its work ran at, as a share of the top step
    need: Need
    quota_cpus: float

    @property
    def at_top(self) -> Runnable:
        """The load as it would be at the top step. Only the bursty part shrinks, since its work is fixed."""
        return Runnable(self.load.cpu_bound, self.load.bursty * self.clock)


class Tally:
    """Sums over the steps, as [party, CPU]. It starts afresh whenever the programs change."""

    def __init__(self) -> None:
        self.seconds = self.host_cpus_s = 0.0
        self._busy_s: Array = np.zeros(0)
        self._cpu_bound_s: Array | float = 0.0
        self._work_s: Array | float = 0.0

    def add(self, seen: Seen) -> None:
        assert seen.presence
        shares, seconds = seen.presence.shares, seen.sample.seconds
        busy_s = shares * seconds
        self._busy_s = self._busy_s + busy_s if self.seconds else busy_s
        self._cpu_bound_s = self._cpu_bound_s + np.add.reduce(busy_s, axis=1, where=shares >= SATURATED)
        self._work_s = self._work_s + np.add.reduce(busy_s * seen.party_clocks, axis=1)
        self.seconds, self._usages = self.seconds + seconds, seen.presence.usages
        self.host_cpus_s += seen.presence.all_cpus * seconds

    def of(self, row: int, need: Need, *, is_located: bool) -> Activity:
        """A program `is_located` if its time on each CPU is known, and not only its total."""
        busy = self._busy_s[row] / self.seconds
        cpus = float(np.add.reduce(busy))
        if need.serves_arrivals:
            cpu_bound = 0.0
        elif is_located:
            cpu_bound = np.asarray(self._cpu_bound_s).item(row) / self.seconds
        else:
            # Threads that each run a share d of the time vary as much as bursty work of (1 − d) times their load.
            cpu_bound = float(busy.dot(busy))
        clock = np.asarray(self._work_s).item(row) / self.seconds / cpus if cpus else 1.0
        return Activity(
            busy, Runnable(cpu_bound, max(cpus - cpu_bound, 0.0)), clock, need, self._usages[row].quota_cpus
        )
