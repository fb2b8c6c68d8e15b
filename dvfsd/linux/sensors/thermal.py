"""The CPU's temperature."""

import re
import time
from functools import partial

from dvfsd.linux.sysfs import Sysfs
from dvfsd.timing import Background

_CPU_ZONE = re.compile(r"x86_pkg_temp|cpu|soc|cluster|core", re.IGNORECASE)
_CPU_CHIPS = ("coretemp", "k10temp", "zenpower")
_PATIENCE_S = 0.02
_PLAUSIBLE_CELSIUS = (1, 150)


def cpu_sensors(sysfs: Sysfs) -> list[str]:
    """Sensors are chosen by type, since their numbers are not stable. ACPI's zone is the last resort."""
    zones = {
        f"sys/class/thermal/{name}/temp": sysfs.read(f"sys/class/thermal/{name}/type") or ""
        for name in sysfs.names("sys/class/thermal")
        if name.startswith("thermal_zone")
    }
    folders = (f"sys/class/hwmon/{name}" for name in sysfs.names("sys/class/hwmon"))
    chips = [chip for chip in folders if sysfs.word(f"{chip}/name") in _CPU_CHIPS]
    labels = [f"{chip}/{name}" for chip in chips for name in sysfs.names(chip) if name.endswith("_label")]
    return (
        # On some Ryzens temp1 is Tctl, which lies up to 27 °C above the die.
        [f"{path.removesuffix('label')}input" for path in labels if sysfs.word(path) == "Tdie"]
        or [path for path, kind in zones.items() if _CPU_ZONE.search(kind)]
        or [f"{chip}/temp1_input" for chip in chips]
        or [path for path, kind in zones.items() if kind == "acpitz"]
    )


class Thermometer:
    """Each sensor is read on its own thread, because a read can hang."""

    def __init__(self, sysfs: Sysfs) -> None:
        self._sysfs = sysfs
        self._paths: list[str] = []
        self._reads: dict[str, Background[int | None]] = {}

    def celsius(self) -> float | None:
        """The hottest sensor that answers."""
        self._paths = self._paths or cpu_sensors(self._sysfs)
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
