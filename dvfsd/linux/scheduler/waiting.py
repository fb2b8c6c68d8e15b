"""Run-queue delay: how long tasks were ready to run while another task had their CPU."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from dvfsd.core.program import PlaceKey
from dvfsd.linux.scheduler.writer import folder_of
from dvfsd.linux.sensors.schedstat import read_schedstat
from dvfsd.linux.sysfs import Sysfs

_SOME = re.compile(rb"some .*total=(\d+)")
_USAGE = re.compile(rb"usage_usec (\d+)")


class _Pressure(NamedTuple):
    stalled_s: float  # with a task waiting, as a mean over the CPUs that is weighted by their busy time
    busy_s: float


class Waiting:
    """From /proc/schedstat, which has each CPU's. A kernel without that may still report pressure."""

    def __init__(self, sysfs: Sysfs) -> None:
        self._sysfs, self._read_at = sysfs, 0.0
        self._totals_s: dict[int, float] = {}
        self._pressures: dict[str, _Pressure] = {}
        self._waited_s: dict[int, float] = {}  # by CPU, between the last two readings

    def read(self, now: float, pools: Mapping[PlaceKey, frozenset[int]], cpus: frozenset[int]) -> None:
        seconds, self._read_at, before_s = now - self._read_at, now, self._totals_s
        self._totals_s = {cpu: waited_s for cpu, (_, waited_s) in read_schedstat(self._sysfs).items()}
        if self._totals_s:
            self._waited_s = {cpu: self._totals_s[cpu] - before_s[cpu] for cpu in before_s.keys() & self._totals_s}
        else:
            self._waited_s = self._from_pressure(seconds, {path: own for (path, _), own in pools.items()}, cpus)

    def on(self, cpus: frozenset[int]) -> float | None:
        if not cpus <= self._waited_s.keys():
            return None
        return max(sum(self._waited_s[cpu] for cpu in cpus), 0.0)

    def _from_pressure(
        self, seconds: float, pools: Mapping[str, frozenset[int]], cpus: frozenset[int]
    ) -> dict[int, float]:
        """The host's waiting, less that in each pool, is spread evenly over the other CPUs."""
        before = self._pressures
        self._pressures = {path: found for path in ("", *pools) if (found := self._pressure(path))}
        if seconds <= 0 or not before.keys() & self._pressures.keys() >= {"", *pools}:
            return {}
        waited_s = {
            path: (now.stalled_s - before[path].stalled_s) * (now.busy_s - before[path].busy_s) / seconds
            for path, now in self._pressures.items()
        }
        shared = cpus.difference(*pools.values())
        by_cpu = dict.fromkeys(
            shared, (waited_s[""] - sum(waited_s[path] for path in pools)) / max(len(shared), 1)
        )
        return by_cpu | {cpu: waited_s[path] / len(own) for path, own in pools.items() for cpu in own}

    def _pressure(self, path: str) -> _Pressure | None:
        file = f"{folder_of(path)}/cpu.pressure" if path else "proc/pressure/cpu"
        some = _SOME.match(self._sysfs.read_bytes(file))
        usage = some and _USAGE.match(self._sysfs.read_bytes(f"{folder_of(path)}/cpu.stat"))
        return _Pressure(int(some[1]) * 1e-6, int(usage[1]) * 1e-6) if some and usage else None
