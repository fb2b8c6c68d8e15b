"""Whether a CPU quota is stopping a cgroup: its own, one above it, or one inside it."""

import math
import re

from dvfsd.linux.programs.cgroups import Cgroups, lineage
from dvfsd.linux.sysfs import Gauges, Sysfs

# `systemctl set-property` can set a quota at any time.
_LOOK_S = 5.0
# The count moves once in each of the quota's periods, which last a second at most.
_LONGEST_PERIOD_S = 1.0
_THROTTLED = re.compile(rb"nr_throttled (\d+)")


class Quota:
    def __init__(self, sysfs: Sysfs, cgroups: Cgroups, path: str) -> None:
        self._sysfs, self._cgroups, self._path = sysfs, cgroups, path
        self._files, self._gauges, self._counts = list[str](), Gauges(sysfs, []), list[bytes]()
        self._look_at = self._throttled_at = -math.inf

    def throttled(self, now: float) -> bool:
        if now >= self._look_at:
            self._look_at = now + _LOOK_S
            if (files := self._limited()) != self._files:
                self._gauges.close()
                self._files, self._gauges, self._counts = files, Gauges(self._sysfs, files), []
        if not self._files:
            return False
        before, self._counts = self._counts, _THROTTLED.findall(b"".join(self._gauges.read(1024)))
        if before and before != self._counts:
            self._throttled_at = now
        return now - self._throttled_at <= _LONGEST_PERIOD_S

    def close(self) -> None:
        self._gauges.close()

    def _limited(self) -> list[str]:
        cgroups, number = self._cgroups, self._sysfs.number
        folders = [f"{cgroups.root}/{path}" for path in (*lineage(self._path)[1:], *cgroups.within(self._path))]
        limited = [folder for folder in folders if number(f"{folder}/cpu.max")]
        older = cgroups.version_1_folders(self._path, "cpu")
        limited += [folder for folder in older if (number(f"{folder}/cpu.cfs_quota_us") or 0) > 0]
        return [f"{folder}/cpu.stat" for folder in limited]
