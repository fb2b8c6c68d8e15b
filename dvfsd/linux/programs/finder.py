"""Named programs on a Linux host, each watched in the best way that can be afforded."""

import math
import os
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.errors import PresenceError, reason
from dvfsd.core.logs import log
from dvfsd.core.program import TOTAL, Name, Overhead, Place, Usage, Watch
from dvfsd.core.timing import Backoff
from dvfsd.linux.programs.cgroups import PROCESS, VERSION_1, Cgroups, Walk, is_process_tree
from dvfsd.linux.programs.containers import Containers
from dvfsd.linux.programs.counted import MOST_COUNTERS, CgroupCount, Counters, switch_counters, too_dear
from dvfsd.linux.programs.orchestrated import Orchestrated
from dvfsd.linux.programs.quota import Quota
from dvfsd.linux.programs.read_budget import ReadBudget
from dvfsd.linux.programs.scan import CgroupScan, CgroupTotal, TreeScan
from dvfsd.linux.programs.scope import exec_scope
from dvfsd.linux.programs.threads import PARENT, STARTED, last_cpu, most_threads, stat_fields
from dvfsd.linux.sysfs import Sysfs

_CPUSET_S = 7.0


class LinuxPrograms:
    def __init__(self, sysfs: Sysfs, interrupts_s: Callable[[], Array]) -> None:
        self.sysfs, self.cgroups, self._interrupts_s = sysfs, Cgroups(sysfs), interrupts_s
        self.containers = Containers(sysfs, self.cgroups)
        self.cpus: Array = np.zeros(0, dtype=int)
        self.read_budget = ReadBudget()
        self.counters_open = self.openings = 0
        self.watched: dict[str, tuple[float, Place]] = {}  # by path, with when its cpuset was read
        self.may_count = False  # by what the last seconds' context switches would have cost
        self._switches: Counters | None = None
        self._rest, self._own_s = Backoff(60.0, 3600.0), time.process_time()
        self._own_cpu = -1
        self._busy_s: Array | float = 0.0
        self._reviewed_at, self._wanted = -math.inf, 0

    def use(self, cpus: Array) -> None:
        """After hotplug or a suspend, counters must be opened again."""
        self.close()
        self.cpus, self.openings = cpus, self.openings + 1

    def finder(self) -> Callable[[Name], list[Place]]:
        walk = Walk(self.sysfs, self.cgroups)
        return partial(self._find, walk, Orchestrated(self.sysfs, walk))

    def _find(self, walk: Walk, orchestrated: Orchestrated, name: Name) -> list[Place]:
        if name.kind == "process":
            return self._find_process(int(name.text), name.started)
        if name.kind == "unit":
            paths = walk.units(name.text, glob=name.is_glob)
        elif name.kind == "cgroup":
            paths = {path: path for path in walk.matching(name.text)}
        elif name.kind == "container":
            if self.cgroups.only_version_1:
                raise PresenceError(VERSION_1)
            found = self.containers.find(name.text, self._reviewed_at)
            paths = {str(name): found.cgroup} if found else {}
        else:
            present = (p for p in orchestrated.paths(name) if self.sysfs.exists(f"{self.cgroups.root}/{p}"))
            if not (path := next(present, None)):
                orchestrated.check_absent(name)
            paths = {f"{name.kind} {name.text.split()[0].removeprefix('job_')}": path} if path else {}
        return [self._place(label, path) for label, path in paths.items()]

    def watch(self, place: Place, way: str) -> Watch:
        if is_process_tree(place):
            scan = TreeScan(self.sysfs, self.cpus, int(place.path.rpartition(PROCESS)[2]), most_threads(place))
            self.read_budget.add(scan.threads, place.tenant)
            return scan
        if self.cgroups.only_version_1:
            raise PresenceError(VERSION_1)
        watch = _CgroupWatch(self, place, way)
        self.watched[place.path] = self._reviewed_at, place
        return watch

    def overhead(self) -> Overhead:
        seconds = np.zeros(len(self.cpus))
        if self.sysfs.is_this_host:
            before_s, self._own_s = self._own_s, time.process_time()
            # The sample was taken as this step began, so the work in it is that of the step before.
            seconds[self.cpus == self._own_cpu] += self._own_s - before_s
            self._own_cpu = last_cpu(self.sysfs.read_bytes("proc/thread-self/stat"))
        return Overhead(seconds, self._interrupts_s())

    def want_counters(self, more: int) -> None:
        self._wanted += more
        if not self._wanted:
            self.close()

    def add(self, busy: Array, seconds: float) -> None:
        """Each sample, so that the switches can be set against the work."""
        if self._switches:
            self._busy_s = self._busy_s + busy * seconds

    def review(self, now: float) -> None:
        seconds, self._reviewed_at, busy_s, self._busy_s = now - self._reviewed_at, now, self._busy_s, 0.0
        self.read_budget.divide()
        if not self._wanted or not self._rest.over(now):
            return
        try:
            if not self._switches:
                self._switches = switch_counters(self.sysfs, self.cpus)
                return
            if not too_dear(self._switches.read(), np.asarray(busy_s), seconds):
                self.may_count = True
                return
            cause = "programs switch too often to afford them"
        except OSError as error:
            cause = reason(error)
        log.debug("perf's cgroup counters are not used for now: %s", cause)
        self.close()
        self._rest.begin(now)

    def close(self) -> None:
        if self._switches:
            self._switches.close()
        self._switches, self.may_count = None, False

    def _place(self, label: str, path: str) -> Place:
        life, known = self.sysfs.inode(f"{self.cgroups.root}/{path}") or 0, self.watched.get(path)
        # While a program is followed, its cpuset matters only to caps, and is not worth reading at every look.
        if known and known[1].life == life and 0 <= self._reviewed_at - known[0] < _CPUSET_S:
            return known[1]._replace(label=label, tenant="")
        place = Place(label, path, self.cgroups.cpus(path), life, exclusive_cpus=self.cgroups.exclusive_cpus(path))
        if known:
            self.watched[path] = self._reviewed_at, place
        return place

    def _find_process(self, pid: int, since: int | None) -> list[Place]:
        fields = stat_fields(self.sysfs.read_bytes(f"proc/{pid}/stat"))
        if len(fields) <= STARTED or since not in (None, int(fields[STARTED])):
            return []
        cgroup = self.cgroups.of_process(pid) or ""
        if os.path.basename(cgroup) == exec_scope(pid) and not self.cgroups.only_version_1:
            return [self._place(exec_scope(pid), cgroup)]
        line, started = [pid], int(fields[STARTED])
        while len(fields) > PARENT and (parent := int(fields[PARENT])) not in (0, *line):
            line, fields = [parent, *line], stat_fields(self.sysfs.read_bytes(f"proc/{parent}/stat"))
        path = cgroup + "".join(f"{PROCESS}{each}" for each in line)
        return [Place(f"process {pid}", path, self.cgroups.cpus(cgroup), started)]


class _CgroupWatch:
    """Under `auto`, it changes between perf and the threads as their cost allows."""

    def __init__(self, host: LinuxPrograms, place: Place, way: str) -> None:
        self._host, self._path, self._auto = host, place.path, way == "auto" and host.sysfs.is_this_host
        self._place = place
        self._watch: CgroupCount | CgroupScan | CgroupTotal
        self._counters = self._openings = 0
        try:
            if way == TOTAL:
                self._watch = CgroupTotal(host.sysfs, f"{host.cgroups.root}/{place.path}")
            else:
                self._watch = self._count() if way == "perf" else self._scan()
        except OSError as error:
            raise PresenceError(
                f"perf's cgroup counters cannot be opened: {reason(error)}; remove the key `presence`"
            ) from error
        self._quota, self._countable = Quota(host.sysfs, host.cgroups, place.path), True
        if self._auto:
            host.want_counters(1)

    @property
    def way(self) -> str:
        return self._watch.way

    def read(self, now: float) -> Usage:
        try:
            if self._openings != self._host.openings and isinstance(self._watch, CgroupCount):
                self._close_watch()
                self._watch = self._count()
            usage = self._watch.read(now)
        except OSError as error:
            raise PresenceError(f"perf's cgroup counters cannot be read: {reason(error)}") from error
        if self._auto and (self._host.may_count and self._countable) != isinstance(self._watch, CgroupCount):
            self._change_way(now)
        throttled = self._quota.throttled(now)
        if throttled or self._quota.cpus < math.inf:
            return usage._replace(throttled=throttled, quota_cpus=self._quota.cpus)
        return usage

    def close(self) -> None:
        self._close_watch()
        self._quota.close()
        self._host.watched.pop(self._path, None)
        if self._auto:
            self._host.want_counters(-1)

    def _change_way(self, now: float) -> None:
        try:
            other = self._scan() if isinstance(self._watch, CgroupCount) else self._count()
        except OSError:
            self._countable = False
            return
        self._close_watch()
        self._watch = other
        other.read(now)

    def _count(self) -> CgroupCount:
        host = self._host
        if host.counters_open + len(host.cpus) > MOST_COUNTERS:
            raise OSError(f"that would take over {MOST_COUNTERS}, one for each program and CPU")
        watch = CgroupCount(host.sysfs, host.cpus, f"{host.cgroups.root}/{self._path}")
        self._counters, self._openings = len(host.cpus), host.openings
        host.counters_open += self._counters
        return watch

    def _scan(self) -> CgroupScan:
        host = self._host
        scan = CgroupScan(host.sysfs, host.cpus, host.cgroups, self._path, most_threads(self._place))
        host.read_budget.add(scan.threads, self._place.tenant)
        return scan

    def _close_watch(self) -> None:
        self._watch.close()
        if isinstance(self._watch, CgroupCount):
            self._host.counters_open, self._counters = self._host.counters_open - self._counters, 0
