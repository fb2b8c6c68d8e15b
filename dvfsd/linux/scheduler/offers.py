"""Which CPUs each program's pool may have."""

import math
from collections.abc import Collection, Mapping
from itertools import islice
from posixpath import dirname

from dvfsd.core.program import Place, PlaceKey
from dvfsd.core.scheduler import PoolOffer
from dvfsd.linux.programs.cgroups import Cgroups, lineage
from dvfsd.linux.scheduler.claims import affinity_claims, cpuset_claims, isolated_cpus
from dvfsd.linux.scheduler.obstacles import no_pool_for
from dvfsd.linux.scheduler.writer import CgroupWriter, folder_of
from dvfsd.linux.sysfs import Sysfs

# Affinities are set as a program starts, and reading them takes a system call for each thread of the host.
_AFFINITIES_S = 30.0
_MOST_CGROUPS = 64


class PoolOffers:
    def __init__(self, sysfs: Sysfs, cgroups: Cgroups, writer: CgroupWriter) -> None:
        self._sysfs, self._cgroups, self._writer = sysfs, cgroups, writer
        self._affinities: dict[str, frozenset[int]] = {}
        self._affinities_at, self._affinities_for = -math.inf, set[PlaceKey]()

    def refresh(self) -> None:
        """Reads the affinities just before a pool takes CPUs, since afterwards a pin to those would not show."""
        self._affinities = affinity_claims(self._sysfs, self._cgroups)

    def are_pinned(self, path: str, cpus: frozenset[int]) -> bool:
        """Whether some thread is pinned to one of those CPUs, or is pinned and belongs to that program."""
        return self._pins_itself(path) or not all(map(cpus.isdisjoint, self._affinities.values()))

    def of(self, places: Collection[Place], now: float) -> dict[PlaceKey, PoolOffer]:
        keys = {place.key for place in places}
        if not 0 <= now - self._affinities_at < _AFFINITIES_S:
            self._affinities_at, self._affinities_for = now, set()
        if not keys <= self._affinities_for:
            self.refresh()
            self._affinities_for |= keys
        cpusets = cpuset_claims(self._sysfs, self._writer)
        return {place.key: self._offer(place.path, cpusets) for place in places}

    def _offer(self, path: str, cpusets: Mapping[str, frozenset[int]]) -> PoolOffer:
        if obstacle := no_pool_for(self._sysfs, self._writer, path):
            return PoolOffer(obstacle)
        if any(other.startswith(f"{path}/") for other in cpusets):
            return PoolOffer("a cgroup inside it has CPUs of its own")
        if self._pins_itself(path):
            return PoolOffer("it pins its own threads")
        own, everything = set(lineage(path)), self._cgroups.cpus("")
        # A cpuset of every CPU restricts nobody, but a sibling's makes the kernel refuse the partition.
        claimed = [
            cpus
            for other, cpus in cpusets.items()
            if other not in own and (dirname(other) == dirname(path) or not cpus >= everything)
        ]
        free = self._cgroups.cpus(path).difference(
            isolated_cpus(self._sysfs), *claimed, *self._affinities.values()
        )
        if not free:
            return PoolOffer("other programs are pinned to all the CPUs that it may use")
        return PoolOffer("", free, self._cgroups.cpus(dirname(path)), self._threads(path))

    def _pins_itself(self, path: str) -> bool:
        return any(f"{other}/".startswith(f"{path}/") for other in self._affinities)

    def _threads(self, path: str) -> int:
        if count := self._sysfs.number(f"{folder_of(path)}/pids.current"):
            return count
        inside = islice(self._cgroups.within(path), _MOST_CGROUPS)
        return sum(len(self._sysfs.read_whole(f"{folder_of(each)}/cgroup.threads").split()) for each in inside)
