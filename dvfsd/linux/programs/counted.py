"""A cgroup's exact time on each CPU, from perf, and whether the programs can afford that."""

import os
import struct
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.program import Usage
from dvfsd.linux.sensors.perf import CPU_CLOCK, EVENTS, Event, open_event
from dvfsd.linux.sysfs import Sysfs

# A read may interrupt its CPU, and each is read at every step.
MOST_COUNTERS = 1024
# The kernel swaps cgroup counters at each context switch, which docs/performance.md puts at under this.
SWITCH_COST_S, _MOST_COST = 2e-6, 0.01
# On a CPU that is less busy, the switches are the kernel's own and dvfsd's.
_LEAST_BUSY = 0.05
_COUNT = struct.Struct("Q")


class Counters:
    """One event on each CPU, for all that runs there or for one cgroup. Raises OSError."""

    def __init__(self, sysfs: Sysfs, event: Event, cpus: Sequence[int], cgroup: str | None = None) -> None:
        if not sysfs.is_this_host:
            raise OSError("a root folder has no counters")
        if len(cpus) > sysfs.spare_descriptors:
            raise OSError("too few descriptors are left; raise LimitNOFILE=")
        self._sysfs, self._descriptors = sysfs, list[int]()
        folder = None if cgroup is None else sysfs.open(cgroup, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for cpu in cpus:
                self._descriptors.append(open_event(event, cpu, cgroup=folder))
                sysfs.spare_descriptors -= 1
            self._last = self._counts()
        except OSError:
            self.close()
            raise
        finally:
            if folder is not None:
                os.close(folder)

    def read(self) -> Array:
        """Since the last call."""
        before, self._last = self._last, self._counts()
        counted: Array = self._last - before
        return counted

    def close(self) -> None:
        self._sysfs.release(self._descriptors)

    def _counts(self) -> Array:
        data = b"".join([os.read(descriptor, _COUNT.size) for descriptor in self._descriptors])
        if len(data) != _COUNT.size * len(self._descriptors):
            raise OSError("a counter was detached from its CPU")
        return np.frombuffer(data, dtype=np.int64)


class CgroupCount:
    """Raises OSError."""

    way = "perf"

    def __init__(self, sysfs: Sysfs, cpus: Array, folder: str) -> None:
        self._counters = Counters(sysfs, CPU_CLOCK, cpus.tolist(), folder)

    def read(self, now: float) -> Usage:
        nanoseconds = self._counters.read()
        ran_on = nanoseconds.nonzero()[0]
        return Usage(dict(zip(ran_on.tolist(), (nanoseconds[ran_on] * 1e-9).tolist(), strict=True)))

    def close(self) -> None:
        self._counters.close()


def switch_counters(sysfs: Sysfs, cpus: Array) -> Counters:
    return Counters(sysfs, EVENTS["context-switches"], cpus.tolist())


def too_dear(switches: Array, busy_s: Array, seconds: float) -> bool:
    """Whether cgroup counters cost the work on any CPU more than they may. Bystanders pay too."""
    return bool((switches * SWITCH_COST_S > _MOST_COST * np.maximum(busy_s, _LEAST_BUSY * seconds)).any())
