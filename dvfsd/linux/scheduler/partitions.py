"""Pools as cpuset partitions, made and dissolved in the order that the kernel needs.

A partition's CPUs must be in `cpuset.cpus.exclusive` of every cgroup above it but the root. So those lists grow
before the partition does, and shrink after it. `cpuset.cpus` is never written, since it cannot be emptied again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial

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

    def shrinking_to(self, pools: Mapping[PlaceKey, frozenset[int]]) -> Iterator[Callable[[], None]]:
        """The writes, in order, that give back all that these pools do not need. One may fail without the rest."""
        writer, needed = self._writer, _needed(pools)
        for key in writer.pending_restore(PARTITION):
            if not pools.get(key, frozenset()) & self._listed(key):
                yield partial(writer.give_back, key, PARTITION)
        for key in writer.pending_restore(EXCLUSIVE):
            if (kept := self._listed(key) & needed[key[0]]) != self._listed(key):
                yield partial(writer.replace_ours, key, EXCLUSIVE, show_cpus(kept))
        # While a cgroup is owed its partition, a controller above it would seem to be in someone else's use.
        owed = {
            each
            for path, _ in writer.pending_restore(PARTITION) + writer.pending_restore(EXCLUSIVE)
            for each in lineage(path)
        }
        for key in writer.pending_restore(CONTROLLERS):
            if not needed[key[0]] and key[0] not in owed:
                yield partial(writer.give_back, key, CONTROLLERS)

    def grow(self, key: PlaceKey, cpus: frozenset[int]) -> None:
        writer = self._writer
        root, *above = (writer.key(path) for path in lineage(key[0])[:0:-1])
        writer.add_to_journal([root, *above, key])
        for ancestor in (root, *above):
            if "cpuset" not in (self._sysfs.line(f"{folder_of(ancestor[0])}/{CONTROLLERS}") or "").split():
                # systemd may switch an unused controller off. No administrator chose that, so it is put on again.
                writer.check_still_ours(ancestor, CONTROLLERS)
                writer.put(ancestor, CONTROLLERS, CPUSET_ON)
        for ancestor in above:
            writer.put(ancestor, EXCLUSIVE, show_cpus(self._listed(ancestor) | cpus))
        writer.put(key, EXCLUSIVE, show_cpus(cpus))
        writer.put(key, PARTITION, _ROOT)
        # A partition that the kernel will not have gives no error when it is written.
        if (state := writer.line(key, PARTITION)) != _ROOT:
            raise KernelFileError(f"the kernel refused its partition: {state}")

    def fault(self, key: PlaceKey) -> str | None:
        """None if the pool stands. The text is empty if it went with its cgroup or with the controller.

        Raises KernelFileError if that cannot be read.
        """
        writer = self._writer
        above = [writer.key(path) for path in lineage(key[0])[1:-1]]
        state = writer.line(key, PARTITION)
        standing = [writer.check_still_ours(each, EXCLUSIVE) for each in (key, *above)]
        if state is None:
            writer.check_still_ours(key, PARTITION)
            return ""
        if not (writer.check_still_ours(key, PARTITION) and all(standing)):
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
