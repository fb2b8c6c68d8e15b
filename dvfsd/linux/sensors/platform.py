"""Energy outside the CPU packages: that of the memory, and that of the whole node. Nothing is steered by it."""

import math

from dvfsd.core.readings import PlatformEnergy
from dvfsd.core.timing import Background
from dvfsd.linux.sensors import hwmon
from dvfsd.linux.sensors.rapl import Rapl, named_zones
from dvfsd.linux.sysfs import Sysfs

# ACPI's meter is often behind a management controller, and may take a second to answer.
_ASK_EVERY_S = 10.0


class Platform:
    def __init__(self, sysfs: Sysfs, *, with_dram: bool) -> None:
        self._sysfs = sysfs
        self._dram = Rapl(sysfs, named_zones(sysfs, "dram") if with_dram else [])
        self._psys = Rapl(sysfs, named_zones(sysfs, "psys")[:1])
        # On Grace, ACPI has a meter for each socket and rail, and none of them is the node's.
        acpi = (each for each in hwmon.channels(sysfs, "power") if each.chip == "power_meter")
        self._acpi_path = next((each.path for each in acpi if "Socket" not in each.label), None)
        self._acpi_read: Background[float] | None = None
        self._acpi_watts, self._asked_at, self._read_at = math.nan, -math.inf, math.nan

    @property
    def has_dram(self) -> bool:
        return bool(self._dram.packages)

    def energy(self, now: float) -> PlatformEnergy:
        """Since the last call. ACPI's meter comes first, since what psys covers is up to the board's maker."""
        seconds, self._read_at = now - self._read_at, now
        dram_joules, psys_joules = (
            sum(each.joules(now).values()) or math.nan for each in (self._dram, self._psys)
        )
        acpi_joules = self._latest_acpi_watts(now) * seconds
        return PlatformEnergy(dram_joules, acpi_joules if acpi_joules > 0 else psys_joules)

    def _latest_acpi_watts(self, now: float) -> float:
        if self._acpi_read and self._acpi_read.done():
            self._acpi_watts, self._acpi_read = self._acpi_read.result(), None
        if self._acpi_path and not 0 <= now - self._asked_at < _ASK_EVERY_S:
            if self._acpi_read:
                return math.nan
            self._acpi_read, self._asked_at = Background(self._read_acpi_watts), now
        return self._acpi_watts

    def _read_acpi_watts(self) -> float:
        try:
            return hwmon.UNITS["power"] * int((self._sysfs.root / str(self._acpi_path)).read_bytes())
        except (OSError, ValueError):
            return math.nan
