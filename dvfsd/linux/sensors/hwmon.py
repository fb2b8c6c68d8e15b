"""Which hwmon channels are the CPU's, and how to find one by name. No other module knows a chip."""

import os
import re
from typing import NamedTuple

from dvfsd.linux.sysfs import Sysfs

_FOLDER = "sys/class/hwmon"
# Each kind of channel, with the size of its unit in watts, joules or degrees.
UNITS = {"power": 1e-6, "energy": 1e-6, "temp": 1e-3}
_READING = re.compile(rf"(({'|'.join(UNITS)})\d+)_(average|input)")


class Known(NamedTuple):
    chip: str
    label: str  # a pattern. Its group, if it has one, is the socket
    lag_s: float = 0.0  # how long a change takes to show in full, where no file says


# The first of these that a host has is used. A whole module's, a supply's or a GPU's meter is none of them.
METERS = (
    Known("amd_hsmp_hwmon", ""),
    # Ampere's firmware does not say how often it samples.
    Known("apm_xgene", "CPU power", 0.4),
    Known("power_meter", r"Grace Power Socket (\d+)"),
    Known("power_meter", r"CPU Power Socket (\d+)"),
)
# On some Ryzens temp1 is Tctl, which lies up to 27 °C above the die.
DIES = (Known("k10temp", "Tdie"), Known("zenpower", "Tdie"))
# On each of these, temp1 is the package's.
THERMOMETERS = ("coretemp", "k10temp", "zenpower", "apm_xgene")


class Channel(NamedTuple):
    chip: str
    device: str  # such as 1-0040, which tells like chips apart
    name: str  # such as power1
    label: str
    path: str
    lag_s: float

    @property
    def kind(self) -> str:
        return self.name.rstrip("0123456789")

    def __str__(self) -> str:
        return f"{self.chip}/{self.name}"


def channels(sysfs: Sysfs, *kinds: str) -> list[Channel]:
    """In the order of their devices, since hwmon's own numbers are not stable. No reading is taken."""
    found = []
    for entry in sorted(sysfs.names(_FOLDER), key=lambda entry: (len(entry), entry)):
        own = f"{_FOLDER}/{entry}"
        device = os.path.basename(sysfs.link(f"{own}/device") or "")
        # Before Linux 6.15, ACPI's power meter has its files in the device's folder.
        chip = sysfs.word(f"{own}/name") or sysfs.word(f"{own}/device/name") or ""
        folders = (own, f"{own}/device") if chip == "power_meter" else (own,)
        seen = set()
        for folder, match in ((f, _READING.fullmatch(name)) for f in folders for name in sysfs.names(f)):
            if match and match[2] in kinds and (name := match[1]) not in seen:
                seen.add(name)
                labels = (sysfs.read(f"{f}/{name}_{part}") for f in folders for part in ("label", "oem_info"))
                label = next(filter(None, labels), "")
                mean_ms = sysfs.number(f"{folder}/{name}_average_interval")
                # A mean is also held until the next is ready.
                lag_s = 2e-3 * max(mean_ms or sysfs.number(f"{own}/update_interval") or 0, 0)
                found.append(Channel(chip, device, name, label, f"{folder}/{match[0]}", lag_s))
    return sorted(found, key=lambda channel: channel.device)


def matching(known: Known, among: list[Channel]) -> list[tuple[int, Channel]]:
    """Each with its socket."""
    matches = [(re.fullmatch(known.label, each.label), each) for each in among if each.chip == known.chip]
    return [
        (int(match[1]) if match.groups() else rank, each._replace(lag_s=each.lag_s or known.lag_s))
        for rank, (match, each) in enumerate((match, each) for match, each in matches if match)
    ]


def named(name: str, among: list[Channel]) -> Channel | None:
    """`name` is CHIP or CHIP/CHANNEL. Raises ValueError if that could be several."""
    chip, _, part = name.lower().partition("/")
    found = [
        each
        for each in among
        if chip in (each.chip.lower(), each.device.lower()) and part in ("", each.name, each.label.lower())
    ]
    if len(found) > 1:
        choices = ", ".join(f'"{each.device or each.chip}/{each.name}"' for each in found[:8])
        raise ValueError(f"{name!r} could be any of {choices}; write the one that you mean")
    return found[0] if found else None
