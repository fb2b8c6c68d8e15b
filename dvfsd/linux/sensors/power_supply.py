"""Mains or battery."""

from dvfsd.linux.sysfs import Sysfs

_FOLDER = "sys/class/power_supply"
_FULL_PERCENT = 99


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
    draining = [each for each in system_batteries(sysfs) if sysfs.word(f"{each}/status") == "Discharging"]
    online = {each: bool(sysfs.number(f"{each}/online")) for each in _supplies(sysfs, batteries=False)}
    if not (draining and any(online.values())):
        return bool(draining)
    # A full battery may discharge a little on mains. But some supplies show as online for ever.
    mains = [is_online for each, is_online in online.items() if sysfs.word(f"{each}/type") == "Mains"]
    percents = [sysfs.number(f"{each}/capacity") for each in draining]
    full = all(not mains if percent is None else percent >= _FULL_PERCENT for percent in percents)
    return not (full or (mains and all(mains)))
