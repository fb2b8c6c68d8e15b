"""Pools as cpuset partitions, made and dissolved in the order that the kernel needs.

A partition's CPUs must be in `cpuset.cpus.exclusive` of every cgroup above it but the root. So those lists grow
before the partition does, and shrink after it. `cpuset.cpus` is never written, since it cannot be emptied again.
"""

from collections import defaultdict
from collections.abc import Mapping

from dvfsd.core.errors import KernelFileError
from dvfsd.core.program import PlaceKey
from dvfsd.core.units import parse_cpus, show_cpus
from dvfsd.linux.knobs.cgroup_files import CONTROLLERS, CPUSET_ON, DEFAULTS, EXCLUSIVE, PARTITION
from dvfsd.linux.programs.cgroups import lineage
from dvfsd.linux.scheduler.writer import CgroupWriter, folder_of
from dvfsd.linux.sysfs import Sysfs

# Not "isolated", which would stop the kernel from balancing the program's threads within the pool.
_ROOT = "root"


class Partitions:
    """Methods that write raise KernelFileError."""

    def __init__(self, sysfs: Sysfs, writer: CgroupWriter) -> None:
        self._sysfs, self._writer = sysfs, writer

    def shrink_to(self, pools: Mapping[PlaceKey, frozenset[int]]) -> None:
        """Gives back every CPU, list and controller that these pools do not need."""
        writer, needed = self._writer, _needed(pools)
        for key in writer.owing(PARTITION):
            if not pools.get(key, frozenset()) & self._listed(key):
                writer.give_back(key, PARTITION)
        for key in writer.owing(EXCLUSIVE):
            listed = self._listed(key)
            if not (kept := listed & needed[key[0]]):
                writer.give_back(key, EXCLUSIVE)
            elif kept != listed and writer.stands(key, EXCLUSIVE):
                writer.put(key, EXCLUSIVE, show_cpus(kept))
        for key in writer.owing(CONTROLLERS):
            if not needed[key[0]]:
                writer.give_back(key, CONTROLLERS)

    def grow(self, key: PlaceKey, cpus: frozenset[int]) -> None:
        writer = self._writer
        root, *above = (writer.key(path) for path in lineage(key[0])[:0:-1])
        writer.enrol([root, *above, key])
        for ancestor in (root, *above):
            if "cpuset" not in (self._sysfs.line(f"{folder_of(ancestor[0])}/{CONTROLLERS}") or "").split():
                # systemd switches a controller off again if it has no use for it, which is nobody's decision.
                writer.stands(ancestor, CONTROLLERS)
                writer.put(ancestor, CONTROLLERS, CPUSET_ON)
        for ancestor in above:
            writer.put(ancestor, EXCLUSIVE, show_cpus(self._listed(ancestor) | cpus))
        writer.put(key, EXCLUSIVE, show_cpus(cpus))
        writer.put(key, PARTITION, _ROOT)
        # A partition that the kernel will not have gives no error when it is written.
        if (state := writer.line(key, PARTITION)) != _ROOT:
            raise KernelFileError(f"the kernel refused its partition: {state}")

    def fault(self, key: PlaceKey) -> str | None:
        """None if the pool stands. The text is empty if it went with its cgroup or with the controller."""
        writer = self._writer
        above = [writer.key(path) for path in lineage(key[0])[1:-1]]
        state = writer.line(key, PARTITION)
        standing = [writer.stands(each, EXCLUSIVE) for each in (key, *above)]
        if state is None:
            writer.stands(key, PARTITION)
            return ""
        if not (writer.stands(key, PARTITION) and all(standing)):
            return "someone else has changed its partition"
        return None if state == _ROOT else f"its partition became {state.removeprefix(_ROOT).strip()}"

    def _listed(self, key: PlaceKey) -> frozenset[int]:
        return parse_cpus(self._writer.ours(key, EXCLUSIVE) or DEFAULTS[EXCLUSIVE])


def _needed(pools: Mapping[PlaceKey, frozenset[int]]) -> defaultdict[str, frozenset[int]]:
    """For each cgroup's path, the CPUs of the pools at it or beneath it."""
    needed = defaultdict[str, frozenset[int]](frozenset)
    for (path, _), cpus in pools.items():
        for each in lineage(path):
            needed[each] |= cpus
    return needed
