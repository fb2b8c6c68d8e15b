"""Package energy from the powercap counters."""

import math
import re
from typing import NamedTuple

from dvfsd.linux.sysfs import Sysfs

POWERCAP = "sys/class/powercap"
# More than this from one package is a counter that was reset, not one that wrapped.
_MOST_WATTS = 2000.0
# Two dies' counters that read this close together are one counter shown twice.
_MIRROR_UJ = 500_000


class Zone(NamedTuple):
    package: int
    path: str
    range_uj: int


def plausible(joules: float, seconds: float) -> float:
    """`joules`, or else NaN. A counter that stands still is broken: no package runs on nothing."""
    return joules if 0 < joules <= _MOST_WATTS * seconds else math.nan


def package_zones(sysfs: Sysfs) -> list[Zone]:
    """One zone for each package or die, readable or not. Sub-zones, psys and duplicates would count twice."""
    zones: dict[str, Zone] = {}
    for entry in sorted(sysfs.names(POWERCAP), key=lambda entry: "mmio" in entry):
        folder = f"{POWERCAP}/{entry}"
        if match := re.fullmatch(r"package-(\d+)(-die-\d+)?", sysfs.word(f"{folder}/name") or ""):
            zone = Zone(int(match[1]), f"{folder}/energy_uj", sysfs.number(f"{folder}/max_energy_range_uj") or 0)
            if match[0] not in zones or (sysfs.number(zones[match[0]].path) is None and sysfs.number(zone.path)):
                zones[match[0]] = zone
    distinct: list[tuple[Zone, float]] = []
    for zone in zones.values():
        uj = sysfs.number(zone.path) or math.nan
        if not any(other.package == zone.package and abs(uj - seen) < _MIRROR_UJ for other, seen in distinct):
            distinct.append((zone, uj))
    return [zone for zone, _ in distinct]


def named_zones(sysfs: Sysfs, name: str) -> list[Zone]:
    """Those called "dram" or "psys". Each is given a number of its own in place of a package."""
    folders = (f"{POWERCAP}/{entry}" for entry in sorted(sysfs.names(POWERCAP)) if "mmio" not in entry)
    return [
        Zone(number, f"{folder}/energy_uj", sysfs.number(f"{folder}/max_energy_range_uj") or 0)
        for number, folder in enumerate(folders)
        if sysfs.word(f"{folder}/name") == name and sysfs.number(f"{folder}/energy_uj")
    ]


class Rapl:
    name, lag_s = "RAPL", 0.0

    def __init__(self, sysfs: Sysfs, zones: list[Zone] | None = None) -> None:
        self._sysfs = sysfs
        self._zones = package_zones(sysfs) if zones is None else zones
        self.packages = frozenset(zone.package for zone in self._zones if sysfs.number(zone.path) is not None)
        self.paths = [zone.path for zone in self._zones]
        self._last_uj: list[int | None] = [None] * len(self._zones)
        self._read_at = -math.inf

    def joules(self, now: float, work: float = 0.0) -> dict[int, float]:
        """Each package's energy since the last call, or NaN."""
        seconds, self._read_at = now - self._read_at, now
        totals: dict[int, float] = {}
        for index, zone in enumerate(self._zones):
            before, uj = self._last_uj[index], self._sysfs.number(zone.path)
            self._last_uj[index] = uj
            joules = math.nan
            if before is not None and uj is not None:
                joules = (uj - before if uj >= before else uj - before + zone.range_uj) / 1e6
            totals[zone.package] = totals.get(zone.package, 0.0) + plausible(joules, seconds)
        return totals
