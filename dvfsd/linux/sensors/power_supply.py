"""Mains or battery."""

from dvfsd.linux.sysfs import Sysfs

_FOLDER = "sys/class/power_supply"


def _supplies(sysfs: Sysfs, *, batteries: bool) -> list[str]:
    """Not those of mice and other devices."""
    folders = (f"{_FOLDER}/{name}" for name in sysfs.names(_FOLDER))
    return [
        folder
        for folder in folders
        if (sysfs.word(f"{folder}/type") in ("Battery", "UPS")) == batteries
        and sysfs.word(f"{folder}/scope") != "Device"
    ]


def system_batteries(sysfs: Sysfs) -> list[str]:
    return _supplies(sysfs, batteries=True)


def on_battery(sysfs: Sysfs) -> bool:
    # A full battery may discharge a little on mains, and some USB-C chargers never show as online.
    if any(sysfs.number(f"{folder}/online") for folder in _supplies(sysfs, batteries=False)):
        return False
    return any(sysfs.word(f"{folder}/status") == "Discharging" for folder in system_batteries(sysfs))
