"""The CPU's temperature."""

import re
import time
from contextlib import suppress
from functools import partial

from dvfsd.core.timing import Background
from dvfsd.linux.sensors import hwmon
from dvfsd.linux.sysfs import Sysfs

_CPU_ZONE = re.compile(r"x86_pkg_temp|cpu|soc|cluster|core", re.IGNORECASE)
# On Qualcomm's boards, the zone that is called just soc is the battery's state of charge.
_OTHER_ZONE = re.compile(r"gpu|npu|bat|modem|^soc$", re.IGNORECASE)
_PATIENCE_S = 0.02
_PLAUSIBLE_CELSIUS = (1, 150)
# A better sensor may appear, when its driver is loaded.
_READS_PER_SEARCH = 30


def cpu_sensors(sysfs: Sysfs, name: str | None = None) -> list[str]:
    """Sensors are chosen by type, since their numbers are not stable. ACPI's zones are the last resort.

    Raises ValueError if `name` could be several.
    """
    folders = (f"sys/class/thermal/{each}" for each in sysfs.names("sys/class/thermal") if "thermal_zone" in each)
    zones = {f"{folder}/temp": sysfs.read(f"{folder}/type") or "" for folder in folders}
    channels = hwmon.channels(sysfs, "temp")
    if name:
        paths = [path for path, kind in zones.items() if kind.lower() == name.lower()]
        return paths or [channel.path for channel in [hwmon.named(name, channels)] if channel]
    acpi = [path for path, kind in zones.items() if kind == "acpitz"]
    return (
        [channel.path for known in hwmon.DIES for _, channel in hwmon.matching(known, channels)]
        or [path for path, kind in zones.items() if _CPU_ZONE.search(kind) and not _OTHER_ZONE.search(kind)]
        or [each.path for each in channels if each.chip in hwmon.THERMOMETERS and each.name == "temp1"]
        # Grace has many zones, of which one is a margin and not a temperature.
        or [
            path
            for path in acpi
            if "TJMax" in (sysfs.read(path.removesuffix("temp") + "device/description") or "")
        ]
        or acpi
    )


class Thermometer:
    """Each sensor is read on its own thread, because a read can hang."""

    def __init__(self, sysfs: Sysfs, name: str | None = None) -> None:
        self._sysfs, self._name, self._count = sysfs, name, 0
        self._paths: list[str] = []
        self._reads: dict[str, Background[int | None]] = {}

    def celsius(self) -> float | None:
        """The hottest sensor that answers."""
        self._count += 1
        if not (self._paths and self._count % _READS_PER_SEARCH):
            with suppress(ValueError):
                self._paths = cpu_sensors(self._sysfs, self._name)
        started = [path for path in self._paths if path not in self._reads]
        self._reads |= {path: Background(partial(self._sysfs.number, path)) for path in started}
        deadline, values = time.monotonic() + _PATIENCE_S, []
        for path, read in list(self._reads.items()):
            if read.done(max(deadline - time.monotonic(), 0.0) if path in started else 0.0):
                values.append((self._reads.pop(path).result() or 0) / 1000)
        low, high = _PLAUSIBLE_CELSIUS
        hottest = max((value for value in values if low <= value <= high), default=None)
        if hottest is None:
            self._paths = []
        return hottest
