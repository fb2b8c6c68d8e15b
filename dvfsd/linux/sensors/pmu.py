"""Each CPU's instructions, cycles and cache misses, from its performance counters."""

import math
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Counts
from dvfsd.linux.sensors.perf import REOPEN_S, Group, event_on, explain, guests_own_the_pmu
from dvfsd.linux.sysfs import Sysfs

# Each read interrupts the CPU that is read. With more busy CPUs than this allows, readings come less often.
MOST_READS_PER_S = 1000
_EVENTS = ("instructions", "cycles", "cache-misses")


class Pmu:
    """A CPU's counters are opened when it is first busy, and read only while it is."""

    def __init__(self, sysfs: Sysfs, cpus: Sequence[int]) -> None:
        self._sysfs, self._cpus, self._omits_guests = sysfs, cpus, guests_own_the_pmu(sysfs)
        self._groups: dict[int, Group] = {}
        self._read: set[int] = set()  # at the last reading, so that their next counts begin there
        self._due, self._failure = -math.inf, ""

    def poll(self, now: float, wanted: Array) -> Counts | None:
        if now < self._due:
            if self._failure:
                raise SourceError(self._failure)
            return None
        indices = np.flatnonzero(wanted).tolist()
        self._due, self._failure = now + 0.98 * len(indices) / MOST_READS_PER_S, ""
        counts = np.full((len(self._cpus), len(_EVENTS)), math.nan)
        try:
            if not self._sysfs.is_this_host:
                raise OSError("a root folder has no counters")
            for index in indices:
                if index not in self._groups:
                    self._groups[index] = self._open(self._cpus[index])
                elif (counted := self._groups[index].read()) and index in self._read:
                    counts[index, : len(counted[1])] = counted[1]
        except OSError as error:
            self.close()
            self._due, self._failure = now + REOPEN_S, explain(error)
            raise SourceError(self._failure) from error
        self._read = set(indices)
        return Counts(*counts.T)._replace(omits_guests=self._omits_guests)

    def close(self) -> None:
        """The next poll opens the counters again, as it must after hotplug or a suspend."""
        while self._groups:
            self._groups.popitem()[1].close()

    def _open(self, cpu: int) -> Group:
        """Not every PMU counts misses."""
        events = [event_on(self._sysfs, name, cpu) for name in _EVENTS]
        try:
            return Group(events, cpu)
        except OSError:
            return Group(events[:-1], cpu)
