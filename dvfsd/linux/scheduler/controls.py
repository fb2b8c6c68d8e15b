"""The scheduler of a Linux host, behind the protocol that the daemon uses."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import chain

from dvfsd.core.errors import KernelFileError
from dvfsd.core.logs import Problems
from dvfsd.core.program import Place, PlaceKey
from dvfsd.core.scheduler import Grants, PoolOffer
from dvfsd.core.timing import Backoff
from dvfsd.linux.knobs.cgroup_files import CLAMP
from dvfsd.linux.knobs.journal import Journal
from dvfsd.linux.programs.cgroups import Cgroups, is_process_tree
from dvfsd.linux.scheduler import obstacles
from dvfsd.linux.scheduler.offers import PoolOffers
from dvfsd.linux.scheduler.partitions import Partitions
from dvfsd.linux.scheduler.waiting import Waiting
from dvfsd.linux.scheduler.writer import CgroupWriter
from dvfsd.linux.sysfs import Sysfs

# Before this release, schedutil added its headroom after a clamp, and not before it.
_CLAMP_IS_EXACT, _OLD_GAIN = (6, 8), 1.25
_NO_CGROUP = "it has no cgroup of its own"


class _Refusals:
    """Why a program's last clamp or pool failed. It is tried again ever more rarely."""

    def __init__(self) -> None:
        self._texts: dict[PlaceKey, str] = {}
        self._waits = defaultdict[PlaceKey, Backoff](lambda: Backoff(10.0, 3600.0))

    def add(self, key: PlaceKey, text: str, now: float) -> None:
        self._texts[key] = text
        self._waits[key].begin(now)

    def of(self, key: PlaceKey, now: float) -> str:
        return self._texts[key] if key in self._texts and not self._waits[key].over(now) else ""

    def keep_only(self, paths: Collection[str]) -> None:
        for key in [key for key in self._texts if key[0] not in paths]:
            del self._texts[key], self._waits[key]


class LinuxScheduler:
    def __init__(self, sysfs: Sysfs, cgroups: Cgroups, journal: Journal, problems: Problems) -> None:
        self._sysfs, self._cgroups, self._problems = sysfs, cgroups, problems
        self._writer = writer = CgroupWriter(sysfs, journal)
        self._partitions, self._offers = Partitions(sysfs, writer), PoolOffers(sysfs, cgroups, writer)
        self._waiting, self._no_clamp, self._no_pool = Waiting(sysfs), _Refusals(), _Refusals()
        self._clamps: dict[PlaceKey, float] = {}
        self._pools: dict[PlaceKey, frozenset[int]] = {}
        self._needs_cleanup = False  # something is written that no clamp or pool in force needs
        self._now = -math.inf
        self.use([], frozenset())
        self.clamp_gain = _OLD_GAIN if () < obstacles.kernel_release(sysfs) < _CLAMP_IS_EXACT else 1.0

    def use(self, policy_folders: Sequence[str], cpus: frozenset[int]) -> None:
        """After each scan of the clocks."""
        self._policy_folders, self._cpus = policy_folders, cpus

    def host_obstacle(self, means: str) -> str:
        if means == "pool":
            return obstacles.no_pools_on_host(self._sysfs)
        return obstacles.no_clamps_on_host(self._sysfs, self._policy_folders)

    def clamp_obstacles(self, places: Collection[Place]) -> dict[PlaceKey, str]:
        sysfs = self._sysfs
        on_host, read_only = self.host_obstacle("uclamp"), obstacles.read_only(sysfs)
        return {
            place.key: on_host
            or (_NO_CGROUP if is_process_tree(place) else obstacles.no_clamp_for(sysfs, self._writer, place.key))
            or read_only
            or self._no_clamp.of(place.key, self._now)
            for place in places
        }

    def pool_offers(self, places: Collection[Place], now: float) -> dict[PlaceKey, PoolOffer]:
        if on_host := self.host_obstacle("pool"):
            return {place.key: PoolOffer(on_host) for place in places}
        offers = {place.key: PoolOffer(_NO_CGROUP) for place in places}
        offers |= self._offers.of([place for place in places if not is_process_tree(place)], now)
        read_only = obstacles.read_only(self._sysfs)
        return {
            key: offer._replace(obstacle=offer.obstacle or read_only or self._no_pool.of(key, self._now))
            for key, offer in offers.items()
        }

    def grant(self, wanted: Grants) -> Grants:
        self._needs_cleanup |= bool(self._clamps.keys() - wanted.clamps.keys())
        if self._needs_cleanup or wanted.pools != self._pools:
            self._give_back_all_but(wanted)
            self._grow_pools(wanted.pools)
        if self._needs_cleanup:
            # A pool that failed may have left lists behind, or may be keeping its CPUs from everyone.
            self._give_back_all_but(Grants(self._clamps, self._pools))
        self._set_clamps(wanted.clamps)
        self._cgroups.pools = {path: cpus for (path, _), cpus in self._pools.items()}
        return Grants(dict(self._clamps), dict(self._pools))

    def review(self, now: float) -> Grants:
        self._now = now
        try:
            self._check_owners()
            self._problems.clear("state", "cgroups")
        except KernelFileError as error:
            self._problems.report("state", "cgroups", str(error))
        self._waiting.read(now, self._pools, self._cpus)
        return Grants(dict(self._clamps), dict(self._pools))

    def waited_s(self, cpus: frozenset[int]) -> float | None:
        return self._waiting.on(cpus)

    def clean_up(self, followed_paths: Collection[str]) -> None:
        """At each review. Forgets the failures of other cgroups, and tries again what could not be given back."""
        self._no_clamp.keep_only(followed_paths)
        self._no_pool.keep_only(followed_paths)
        if self._needs_cleanup:
            self._give_back_all_but(Grants(self._clamps, self._pools))

    def _check_owners(self) -> None:
        for key in list(self._pools):
            if (fault := self._partitions.fault(key)) is not None:
                del self._pools[key]
                self._needs_cleanup = True
                if fault:
                    self._no_pool.add(key, fault, self._now)
        for key in [key for key in self._clamps if not self._writer.check_still_ours(key, CLAMP)]:
            del self._clamps[key]
            self._no_clamp.add(key, f"someone else has changed its {CLAMP}", self._now)

    def _give_back_all_but(self, kept: Grants) -> None:
        self._clamps = {key: share for key, share in self._clamps.items() if key in kept.clamps}
        shrunk = {key: cpus & kept.pools.get(key, frozenset()) for key, cpus in self._pools.items()}
        self._pools = {key: cpus for key, cpus in shrunk.items() if cpus}
        unwanted = [key for key in self._writer.pending_restore(CLAMP) if key not in kept.clamps]
        lifting: list[Callable[[], None]] = [partial(self._writer.give_back, key, CLAMP) for key in unwanted]
        self._needs_cleanup = False
        for write in chain(lifting, self._partitions.shrinking_to(kept.pools)):
            try:
                write()
            except KernelFileError as error:
                self._needs_cleanup = True
                self._problems.report("write", "cgroups", str(error))
        if not self._needs_cleanup:
            self._problems.clear("write", "cgroups")

    def _grow_pools(self, pools: Mapping[PlaceKey, frozenset[int]]) -> None:
        changed = [key for key in pools if pools[key] != self._pools.get(key)]
        if growing := [key for key in changed if not self._no_pool.of(key, self._now)]:
            self._offers.refresh()
        for key in growing:
            try:
                if self._offers.are_pinned(key[0], pools[key]):
                    raise KernelFileError("a thread has just been pinned")
                self._partitions.grow(key, pools[key])
                self._pools[key] = pools[key]
            except KernelFileError as error:
                self._pools.pop(key, None)
                self._no_pool.add(key, str(error), self._now)
                self._needs_cleanup = True

    def _set_clamps(self, clamps: Mapping[PlaceKey, float]) -> None:
        for key, share in clamps.items():
            if share != self._clamps.get(key) and not self._no_clamp.of(key, self._now):
                try:
                    if key not in self._clamps:
                        self._writer.add_to_journal(clamps)
                    self._writer.put(key, CLAMP, f"{100 * share:.2f}")
                    self._clamps[key] = share
                except KernelFileError as error:
                    self._clamps.pop(key, None)
                    self._no_clamp.add(key, str(error), self._now)
                    self._needs_cleanup = True
