"""Where some threads have run, from /proc. All of a thread's new time is put on the CPU that it last ran on."""

import math
import os
from collections.abc import Collection
from itertools import islice

from dvfsd.core.arrays import Array, clamp
from dvfsd.core.errors import PresenceError
from dvfsd.core.program import Place
from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.sysfs import CPU, Sysfs

MOST_THREADS, MOST_RUNNING = 32_768, 2_048
_MOST_TENANTS_THREADS = 4_096
# A thread that has not run for this many readings is asleep. Sleepers are looked at only when time goes missing,
# and only so many at once, so that they cost the same however many there are.
_READINGS_UNTIL_ASLEEP, _MOST_RECHECKED = 20, 64
# Listing costs in proportion to the threads, so a program with many is listed less often: at most this many a
# second, and at most this many for each thread that it may have read at a step.
_LISTED_PER_S, _LISTED_PER_READ = 1000, 10
# Of a program that has used up its reads, this share of the threads may give way to sleepers at a step.
_REPLACED_SHARE = 1 / 8
# On a nohz_full CPU, a lone thread's time is booked once a second. Up to this much is counted before it is booked.
_MOST_UNBOOKED_S = 2.0
CLOCK_TICK_S = 1 / os.sysconf("SC_CLK_TCK")
# In `stat`, counted from the state, which follows the name.
PARENT, OWN_TICKS, ALL_TICKS, STARTED, _LAST_CPU = 1, slice(11, 13), slice(11, 15), 19, 36


def most_threads(place: Place) -> int:
    return _MOST_TENANTS_THREADS if place.tenant else MOST_THREADS


def stat_fields(data: bytes) -> list[bytes]:
    """The name may hold spaces and brackets, so the fields are counted from its last bracket."""
    return data[data.rfind(b")") + 1 :].split(None, _LAST_CPU + 1)


def last_cpu(stat: bytes) -> int:
    return int(stat_fields(stat)[_LAST_CPU])


class _Thread:
    """Raises OSError, ValueError or IndexError once it has ended."""

    __slots__ = ("_descriptors", "_folder", "_sysfs", "cpu", "idle_readings", "is_runnable", "run_s", "unbooked_s")

    def __init__(self, sysfs: Sysfs, tid: int) -> None:
        self._sysfs, self._folder, self.idle_readings = sysfs, f"proc/{tid}/task/{tid}/", 0
        self._descriptors: list[int] = []
        self.run_s = self.read_run_s()
        self.unbooked_s = 0.0  # that it has been taken to run, and that the kernel has yet to book
        self.cpu, self.is_runnable = -1, False  # as last read

    def read_run_s(self) -> float:
        if self._descriptors:
            return int(os.pread(self._descriptors[0], 64, 0).split(None, 1)[0]) * 1e-9
        if words := self._sysfs.read_bytes(f"{self._folder}schedstat").split():
            return int(words[0]) * 1e-9
        # A kernel without CONFIG_SCHED_INFO has only the ticks.
        user, system = stat_fields(self._sysfs.read_bytes(f"{self._folder}stat"))[OWN_TICKS]
        return (int(user) + int(system)) * CLOCK_TICK_S

    def read_cpu(self) -> int:
        if self._descriptors:
            fields = stat_fields(os.pread(self._descriptors[1], 1024, 0))
        else:
            self._descriptors = self._sysfs.hold([f"{self._folder}schedstat", f"{self._folder}stat"])
            fields = stat_fields(self._sysfs.read_bytes(f"{self._folder}stat"))
        self.cpu, self.is_runnable = int(fields[_LAST_CPU]), fields[0] == b"R"
        return self.cpu

    def tickless_s(self, booked_s: float, elapsed_s: float, tickless: frozenset[int]) -> float:
        """How long it ran in the last `elapsed_s`, where some CPUs report run time up to a second late."""
        was_running = self.is_runnable and self.cpu in tickless
        ran_s = booked_s - self.unbooked_s
        if booked_s or self.cpu in tickless or self.cpu < 0:
            self.read_cpu()
        # While its tick runs, as it does for any thread that shares its CPU, time is booked at every reading.
        if was_running and self.is_runnable and (self.unbooked_s or not booked_s):
            ran_s = min(elapsed_s, ran_s + _MOST_UNBOOKED_S)
        self.unbooked_s = max(self.unbooked_s + max(ran_s, 0.0) - booked_s, 0.0) if self.is_runnable else 0.0
        return ran_s

    def close(self) -> None:
        self._sysfs.release(self._descriptors)


class Threads:
    def __init__(self, sysfs: Sysfs, cpus: Array) -> None:
        self._sysfs, self._index = sysfs, {cpu: index for index, cpu in enumerate(cpus.tolist())}
        self._awake: dict[int, _Thread] = {}
        self._asleep: dict[int, float | None] = {}  # each one's run time if known; the next to look at is first
        self._tickless, self._read_at = read_cpus(sysfs, f"{CPU}/nohz_full"), math.inf
        self.cpus = len(cpus)
        self.most_reads = math.inf  # how many may be read at a step

    def __len__(self) -> int:
        return len(self._awake) + len(self._asleep)

    @property
    def is_sampled(self) -> bool:
        """Whether some may be at work that are not read."""
        return bool(self._asleep) and len(self._awake) >= self.most_reads * (1 - _REPLACED_SHARE)

    def listing_wait_s(self, entries: int) -> float:
        """After a listing of that size, until the next."""
        return entries / min(_LISTED_PER_S, _LISTED_PER_READ * self.most_reads)

    def follow(self, tids: Collection[int]) -> None:
        """These, and no others."""
        present = set(tids)
        for tid in self._awake.keys() - present:
            self._awake.pop(tid).close()
        new = sorted(present - self._awake.keys() - self._asleep.keys(), reverse=True)
        self._asleep = dict.fromkeys(new) | {tid: run_s for tid, run_s in self._asleep.items() if tid in present}
        # A few new threads were most likely made in order to run.
        if len(new) <= _MOST_RECHECKED:
            self.recheck_sleepers(len(new), unless_still=False)

    def recheck_sleepers(self, count: int = _MOST_RECHECKED, *, unless_still: bool = True) -> None:
        """Look at the next sleepers. Those that have run are followed from now on."""
        if self._asleep and len(self._awake) >= self.most_reads:
            self._keep_busiest(int(self.most_reads * (1 - _REPLACED_SHARE)))
        for tid in list(islice(self._asleep, int(clamp(self.most_reads - len(self._awake), 0, count)))):
            before_s = self._asleep.pop(tid)
            try:
                thread = _Thread(self._sysfs, tid)
            except (OSError, ValueError, IndexError):
                continue
            if unless_still and before_s in (None, thread.run_s):
                self._asleep[tid] = thread.run_s
            else:
                self._awake[tid] = thread
        if len(self._awake) > MOST_RUNNING:
            raise PresenceError(
                f"over {MOST_RUNNING} of its threads run at once; give it `cpus` instead, or name its parts"
            )

    def read(self, now: float) -> tuple[dict[int, float], float]:
        """The seconds since the last call on each CPU that has any, by its index; and all that was booked."""
        elapsed_s, self._read_at, tickless = max(now - self._read_at, 0.0), now, self._tickless
        seconds, total_s, resting, index = dict[int, float](), 0.0, [], self._index
        for tid, thread in self._awake.items():
            try:
                before_s, thread.run_s = thread.run_s, thread.read_run_s()
                total_s += (booked_s := max(thread.run_s - before_s, 0.0))
                if (ran_s := thread.tickless_s(booked_s, elapsed_s, tickless) if tickless else booked_s) > 0:
                    thread.idle_readings = 0
                    if (cpu := index.get(thread.cpu if tickless else thread.read_cpu())) is not None:
                        seconds[cpu] = seconds.get(cpu, 0.0) + ran_s
                    continue
                thread.idle_readings += 1
                if thread.idle_readings < _READINGS_UNTIL_ASLEEP:
                    continue
                self._asleep[tid] = thread.run_s
            except (OSError, ValueError, IndexError):
                pass
            resting.append(tid)
        for tid in resting:
            self._awake.pop(tid).close()
        return seconds, total_s

    def limit(self, most_reads: int) -> None:
        self.most_reads = most_reads
        self._keep_busiest(most_reads)

    def _keep_busiest(self, count: int) -> None:
        for tid in sorted(self._awake, key=lambda tid: self._awake[tid].idle_readings)[count:]:
            self._asleep[tid] = self._awake[tid].run_s
            self._awake.pop(tid).close()

    def close(self) -> None:
        while self._awake:
            self._awake.popitem()[1].close()
