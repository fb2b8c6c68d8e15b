"""A cgroup's CPU quota, and whether one is stopping it: its own, one above it, or one inside it."""

import math
import re
from itertools import islice

from dvfsd.linux.programs.cgroups import Cgroups, lineage
from dvfsd.linux.sysfs import Gauges, Sysfs

# `systemctl set-property` can set a quota at any time.
_LOOK_S = 5.0
# The count moves once in each of the quota's periods, which last a second at most.
_LONGEST_PERIOD_S = 1.0
# No more of the cgroups inside a program are looked at, since its owner can make any number.
_MOST_CGROUPS = 64
_USUAL_PERIOD_US = 100_000
_THROTTLED = re.compile(rb"nr_throttled (\d+)")


class Quota:
    def __init__(self, sysfs: Sysfs, cgroups: Cgroups, path: str) -> None:
        self._sysfs, self._cgroups, self._path = sysfs, cgroups, path
        self._files, self._gauges, self._counts = list[str](), Gauges(sysfs, []), list[bytes]()
        self._looked_at = self._throttled_at = -math.inf
        self.cpus = math.inf  # the CPU time that it may use each second

    def throttled(self, now: float) -> bool:
        if not 0 <= now - self._looked_at < _LOOK_S:
            self._looked_at = now
            if (files := self._find_quotas()) != self._files:
                self._gauges.close()
                self._files, self._gauges, self._counts = files, Gauges(self._sysfs, files), []
        if not self._files:
            return False
        before, self._counts = self._counts, _THROTTLED.findall(b"".join(self._gauges.read(1024)))
        if before and before != self._counts:
            self._throttled_at = now
        return 0 <= now - self._throttled_at <= _LONGEST_PERIOD_S

    def close(self) -> None:
        self._gauges.close()

    def _find_quotas(self) -> list[str]:
        """Sets `cpus`, and returns the cpu.stat of each cgroup that has a quota."""
        cgroups, number = self._cgroups, self._sysfs.number
        around = {f"{cgroups.root}/{path}": self._cpu_max(path) for path in lineage(self._path)}
        for folder in cgroups.version_1_folders(self._path, "cpu"):
            if (quota_us := number(f"{folder}/cpu.cfs_quota_us") or 0) > 0:
                around[folder] = quota_us / (number(f"{folder}/cpu.cfs_period_us") or _USUAL_PERIOD_US)
        # The quotas inside it bound only its parts, so they are known by their throttling alone.
        inside = {
            f"{cgroups.root}/{p}": self._cpu_max(p) for p in islice(cgroups.within(self._path), 1, _MOST_CGROUPS)
        }
        self.cpus = min(around.values())
        return [f"{folder}/cpu.stat" for folder, cpus in (around | inside).items() if cpus < math.inf]

    def _cpu_max(self, path: str) -> float:
        found = re.match(
            rb"([1-9]\d*)(?: +([1-9]\d*))?", self._sysfs.read_bytes(f"{self._cgroups.root}/{path}/cpu.max")
        )
        return int(found[1]) / int(found[2] or _USUAL_PERIOD_US) if found else math.inf
