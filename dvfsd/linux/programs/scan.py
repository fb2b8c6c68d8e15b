"""A program's presence from its threads, checked against a total that also has the threads that were missed."""

import math
from abc import ABC, abstractmethod

from dvfsd.core.arrays import Array
from dvfsd.core.errors import PresenceError
from dvfsd.core.horizons import RECENT_S
from dvfsd.core.program import TOTAL, Usage
from dvfsd.linux.programs.cgroups import Cgroups
from dvfsd.linux.programs.threads import ALL_TICKS, CLOCK_TICK_S, STARTED, Threads, stat_fields
from dvfsd.linux.sysfs import Gauges, Sysfs

# The threads and the total are read at different moments, so they may be this far apart with nothing missed.
_SKEW_S = 0.005
# While no time has gone missing of late, the total is checked only at every third reading. Until a missed thread
# is found, its time is a bystander's, which slows nobody.
_READINGS_FOR_A_CHECK = 3
# Walking a process costs as much as listing this many threads, and so does listing a cgroup.
_PROCESS_COST, _CGROUP_COST = 2, 8


class Scan(ABC):
    way = "threads"

    def __init__(self, sysfs: Sysfs, cpus: Array, most_threads: int) -> None:
        self._sysfs, self.threads, self._most_threads = sysfs, Threads(sysfs, cpus), most_threads
        self._total_s: float | None = None
        self._unplaced_s = 0.0  # below 0 while the threads are ahead of the total
        self._missed_at, self._unchecked_readings = math.inf, 0
        self._listed_at = self._list_at = -math.inf
        self._cgroups_listed = 0

    def read(self, now: float) -> Usage:
        seconds, seen_s = self.threads.read(now)
        self._unplaced_s -= seen_s
        self._unchecked_readings += 1
        if self._unchecked_readings < _READINGS_FOR_A_CHECK and now - self._missed_at > RECENT_S:
            return Usage(seconds)
        before_s, self._total_s = self._total_s, self._read_total_s(now)
        readings, self._unchecked_readings = self._unchecked_readings, 0
        if before_s is None or self._total_s is None:
            self._unplaced_s = 0.0
        else:
            self._unplaced_s += max(self._total_s - before_s, 0.0)
            if before_s > self._total_s or self._unplaced_s < -2 * CLOCK_TICK_S * len(self.threads):
                # A thread has left, and took its time along.
                self._unplaced_s = 0.0
                self._list(now)
            if self._unplaced_s < _SKEW_S:
                return Usage(seconds)
        self._list(now)
        self.threads.recheck_sleepers()
        unplaced_s, self._unplaced_s, self._missed_at = self._unplaced_s, 0.0, now
        return Usage(seconds, unplaced_s / readings, self.threads.is_sampled)

    def close(self) -> None:
        self.threads.close()

    def _limit(self, count: int, what: str = "threads") -> None:
        """Checked while they are listed, since the listing is what takes the time."""
        if count > self._most_threads:
            raise PresenceError(
                f"it has over {self._most_threads} {what}; give it `cpus` instead, or name its parts"
            )

    def _list(self, now: float) -> None:
        if not self._listed_at <= now < self._list_at:
            self._listed_at = now
            self.threads.follow(tids := self._tids())
            self._list_at = now + self.threads.listing_wait_s(
                len(tids) + _CGROUP_COST * max(self._cgroups_listed - 1, 0)
            )

    @abstractmethod
    def _read_total_s(self, now: float) -> float | None:
        """None once the program has gone."""

    @abstractmethod
    def _tids(self) -> list[int]: ...


class CgroupTotal:
    """A cgroup's whole CPU time, which takes one read however many threads it has."""

    way = TOTAL

    def __init__(self, sysfs: Sysfs, folder: str) -> None:
        self._stat = Gauges(sysfs, [f"{folder}/cpu.stat"])
        self._last_s = self.total_s()

    def total_s(self) -> float | None:
        """None once the cgroup has gone."""
        words = self._stat.read(48)[0].split(None, 2)
        return int(words[1]) * 1e-6 if len(words) > 1 and words[1].isdigit() else None

    def read(self, now: float) -> Usage:
        before_s, self._last_s = self._last_s, self.total_s()
        return Usage({}, 0.0 if before_s is None or self._last_s is None else max(self._last_s - before_s, 0.0))

    def close(self) -> None:
        self._stat.close()


class CgroupScan(Scan):
    def __init__(self, sysfs: Sysfs, cpus: Array, cgroups: Cgroups, path: str, most_threads: int) -> None:
        super().__init__(sysfs, cpus, most_threads)
        self._cgroups, self._path, folder = cgroups, path, f"{cgroups.root}/{path}"
        if not sysfs.read_bytes(f"{folder}/cpu.stat").startswith(b"usage_usec"):
            raise PresenceError(f"/{folder}/cpu.stat cannot be read; it needs Linux 4.15 or later")
        tids = self._tids()
        # A thread of another PID namespace is listed as 0.
        if tids and not any(sysfs.exists(f"proc/{tid}") for tid in tids if tid) and tids == self._tids():
            raise PresenceError("its threads are not in /proc; dvfsd needs the host's PID namespace (hostPID)")
        self._total = CgroupTotal(sysfs, folder)

    def close(self) -> None:
        super().close()
        self._total.close()

    def _read_total_s(self, now: float) -> float | None:
        return self._total.total_s()

    def _tids(self) -> list[int]:
        tids: list[int] = []
        for count, path in enumerate(self._cgroups.within(self._path), 1):
            self._cgroups_listed = count
            listed = self._sysfs.read_whole(f"{self._cgroups.root}/{path}/cgroup.threads")
            tids += [int(word) for word in listed.split() if word.isdigit()]
            self._limit(len(tids))
            self._limit(count, "cgroups")
        return tids


class TreeScan(Scan):
    """A process and its descendants. One that is orphaned is kept, if it was seen before."""

    def __init__(self, sysfs: Sysfs, cpus: Array, pid: int, most_threads: int) -> None:
        super().__init__(sysfs, cpus, most_threads)
        if not sysfs.exists(f"proc/{pid}/task/{pid}/children"):
            raise PresenceError("this kernel does not list a process's children (CONFIG_PROC_CHILDREN)")
        self._started: dict[int, bytes | None] = {pid: None}  # by pid, which another process may get later
        self._known_tids: list[int] = []
        self._sum_s, self._walk_at = 0.0, float("-inf")

    def _read_total_s(self, now: float) -> float | None:
        """A child's time passes to the parent that waits for it, so the sum has those that were never seen."""
        if now < self._walk_at:
            return self._sum_s
        sysfs, pending, alive, ticks, tids = self._sysfs, list(self._started), dict[int, bytes | None](), 0, []
        while pending:
            if (pid := pending.pop()) in alive:
                continue
            fields = stat_fields(sysfs.read_bytes(f"proc/{pid}/stat"))
            if len(fields) <= STARTED or self._started.get(pid) not in (None, fields[STARTED]):
                continue
            alive[pid], ticks = fields[STARTED], ticks + sum(map(int, fields[ALL_TICKS]))
            for tid in sysfs.names(f"proc/{pid}/task"):
                tids.append(int(tid))
                self._limit(len(tids))
                pending += map(int, sysfs.read_whole(f"proc/{pid}/task/{tid}/children").split())
        self._started, self._sum_s = alive, ticks * CLOCK_TICK_S
        # The walk is repeated even if no time is missing, since a new process's time is in no total until it ends.
        self._walk_at = now + self.threads.listing_wait_s(_PROCESS_COST * len(tids))
        if tids != self._known_tids:
            self._known_tids = tids
            self.threads.follow(tids)
        return self._sum_s

    def _tids(self) -> list[int]:
        return self._known_tids
