"""Counters through perf_event_open."""

import ctypes
import math
import os
import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dvfsd.core.errors import SourceError, reason
from dvfsd.core.readings import Reading, Shares
from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.sysfs import Sysfs

DEVICES = "sys/bus/event_source/devices"
# By the ELF machine and word size of the interpreter. uname gives the kernel's, which may run other ABIs too.
_SYSCALLS = {
    (3, 32): 336,  # i386
    (20, 32): 319,  # PowerPC
    (21, 64): 319,
    (22, 64): 331,  # s390x
    (40, 32): 364,  # Arm
    (62, 32): 0x40000000 | 298,  # x32
    (62, 64): 298,  # x86-64
    (183, 64): 241,  # AArch64
    (243, 64): 241,  # RISC-V
    (258, 64): 241,  # LoongArch
}
_HARDWARE, _SOFTWARE = 0, 1
_READ_FORMAT = 1 | 2 | 8  # TOTAL_TIME_ENABLED, TOTAL_TIME_RUNNING, GROUP
_EXCLUDE_GUEST = 1 << 20
_ATTR_BYTES, _PID_CGROUP, _FD_CLOEXEC = 64, 4, 8
# Reading another CPU's counter interrupts it, so large workloads are read less often.
_MOST_READS_PER_S = 100
REOPEN_S = 30.0


class Event(NamedTuple):
    type: int
    config: int
    flags: int = 0


EVENTS = {
    "cycles": Event(_HARDWARE, 0),
    "instructions": Event(_HARDWARE, 1),
    "cache-misses": Event(_HARDWARE, 3),
    "page-faults": Event(_SOFTWARE, 2),
    "context-switches": Event(_SOFTWARE, 3),
}
CPU_CLOCK = Event(_SOFTWARE, 0)


def guests_own_the_pmu(sysfs: Sysfs) -> bool:
    """KVM refuses to start a guest with a mediated PMU while any counter on the host includes guests."""
    switches = (f"sys/module/kvm_{maker}/parameters/enable_mediated_pmu" for maker in ("intel", "amd"))
    return "Y" in map(sysfs.word, switches)


def event_on(sysfs: Sysfs, name: str, cpu: int) -> Event:
    """On a hybrid CPU, a hardware event carries its core's PMU in the upper half of `config`."""
    event = EVENTS[name]
    if event.type == _HARDWARE and guests_own_the_pmu(sysfs):
        event = event._replace(flags=_EXCLUDE_GUEST)
    for pmu in ("cpu_core", "cpu_atom") if event.type == _HARDWARE else ():
        if cpu in read_cpus(sysfs, f"{DEVICES}/{pmu}/cpus"):
            return event._replace(config=event.config | (sysfs.number(f"{DEVICES}/{pmu}/type") or 0) << 32)
    return event


def scaled(before: Sequence[int], after: Sequence[int]) -> list[float] | None:
    """Increases between two (enabled, running, counts...) records, made up for time lost to multiplexing."""
    enabled, running, *counts = (new - old for old, new in zip(before, after, strict=True))
    return [count * enabled / running for count in counts] if running > 0 and min(counts) >= 0 else None


class Group:
    """Events that are counted together, on one CPU or (with cpu -1) for one process. Raises OSError."""

    def __init__(self, events: Sequence[Event], cpu: int, pid: int = -1) -> None:
        self._descriptors: list[int] = []
        self._format = struct.Struct(f"{3 + len(events)}Q")
        try:
            for event in events:
                leader = self._descriptors[0] if self._descriptors else -1
                self._descriptors.append(open_event(event, cpu, pid=pid, leader=leader, read_format=_READ_FORMAT))
            self._last = self._record()
        except OSError:
            self.close()
            raise

    def read(self) -> tuple[float, list[float]] | None:
        """The seconds and the counts since the last good read. None if the group was never scheduled."""
        record = self._record()
        if (counts := scaled(self._last, record)) is None:
            return None
        seconds, self._last = (record[0] - self._last[0]) / 1e9, record
        return seconds, counts

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.pop())

    def _record(self) -> tuple[int, ...]:
        data = os.read(self._descriptors[0], self._format.size)
        if len(data) != self._format.size:
            raise OSError("the counter was detached from its CPU")
        return self._format.unpack(data)[1:]


@cache
def syscall_number(program: str = "/proc/self/exe") -> int:
    with open(program, "rb") as file:
        header = file.read(20).ljust(20)
    abi = int.from_bytes(header[18:], "big" if header[5] == 2 else "little"), 32 * header[4]
    if abi not in _SYSCALLS:
        raise OSError(f"perf_event_open is not known for ELF machine {abi[0]} with {abi[1]}-bit words")
    return _SYSCALLS[abi]


def open_event(
    event: Event, cpu: int, *, pid: int = -1, cgroup: int | None = None, leader: int = -1, read_format: int = 0
) -> int:
    """`cgroup` is a descriptor of its folder. Raises OSError."""
    # type, size, config, sample_period, sample_type, read_format, flags. Guests are counted wherever they can be:
    # a virtual machine is a program, and its guest's instructions are its work.
    attr = struct.pack("IIQQQQQ", event.type, _ATTR_BYTES, event.config, 0, 0, read_format, event.flags).ljust(
        _ATTR_BYTES, b"\0"
    )
    whose, flags = (pid, _FD_CLOEXEC) if cgroup is None else (cgroup, _FD_CLOEXEC | _PID_CGROUP)
    number, *rest = map(ctypes.c_long, (syscall_number(), whose, cpu, leader, flags))
    descriptor: int = ctypes.CDLL(None, use_errno=True).syscall(number, ctypes.create_string_buffer(attr), *rest)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def explain(error: OSError) -> str:
    cause = {
        FileNotFoundError: "this CPU has no such counter, as is usual in virtual machines",
        PermissionError: "counting needs root (CAP_PERFMON, and on Debian CAP_SYS_ADMIN)",
    }.get(type(error), reason(error))
    return f"{cause}; give the workload a source that counts its work"


class PerfSource:
    """One event, summed over a workload's CPUs."""

    def __init__(
        self, sysfs: Sysfs, name: str, cpus: Sequence[int], poll_s: float, shares: Shares | None = None
    ) -> None:
        self._sysfs, self._name, self._cpus, self._shares = sysfs, name, cpus, shares
        self._period_s = min(len(cpus) / _MOST_READS_PER_S, poll_s)
        self._groups: list[Group] = []
        self._due, self._failure = -math.inf, ""

    def poll(self, now: float) -> Reading | None:
        if now < self._due:
            if self._failure:
                raise SourceError(self._failure)
            return None
        self._due, self._failure = now + 0.98 * self._period_s, ""
        try:
            if self._groups:
                counts = np.array([counted[1][0] if (counted := group.read()) else 0.0 for group in self._groups])
                return Reading(float(counts @ self._shares() if self._shares else counts.sum()))
            if not self._sysfs.is_this_host:
                raise OSError("a root folder has no counters")
            for cpu in self._cpus:
                self._groups.append(Group([event_on(self._sysfs, self._name, cpu)], cpu))
            return Reading(restarted=True)
        except OSError as error:
            self.close()
            self._due, self._failure = now + REOPEN_S, explain(error)
            raise SourceError(self._failure) from error

    def close(self) -> None:
        """The next poll opens the counters again, as it must after hotplug or a suspend."""
        while self._groups:
            self._groups.pop().close()
