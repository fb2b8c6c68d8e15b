"""The CPUs that a systemd unit may run on."""

import re
from collections.abc import Iterator

from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.sysfs import CPU, Sysfs

_ROOT = "sys/fs/cgroup"
_SYSTEM_UNIT_FOLDERS = tuple(f"{top}/systemd/system" for top in ("etc", "run", "lib", "usr/lib", "usr/local/lib"))


def unit_cpus(sysfs: Sysfs, unit: str) -> frozenset[int] | None:
    """None if the unit has no cgroup, which is so while it is not running."""
    folder = _find(sysfs, unit)
    if folder is None:
        return None
    # Where the cpuset controller is not enabled, the nearest ancestor's CPUs apply.
    while folder.startswith(_ROOT):
        if cpus := read_cpus(sysfs, f"{folder}/cpuset.cpus.effective"):
            return cpus
        folder = folder.rpartition("/")[0]
    return read_cpus(sysfs, f"{CPU}/online")


def _find(sysfs: Sysfs, unit: str) -> str | None:
    if sysfs.exists(usual := f"{_ROOT}/system.slice/{unit}"):
        return usual
    units = list(_units(sysfs, _ROOT))
    # Any user can make a unit of any name, so none may stand in for a system unit that is stopped.
    files = (unit, re.sub(r"@.*\.", "@.", unit))
    if not any(sysfs.exists(f"{folder}/{name}") for folder in _SYSTEM_UNIT_FOLDERS for name in files):
        managers = [folder for name, folder in units if re.fullmatch(r"user@\d+\.service", name)]
        units += [each for manager in managers for each in _units(sysfs, manager)]
    return next((folder for name, folder in units if _unescaped(name) == _unescaped(unit)), None)


def _units(sysfs: Sysfs, folder: str) -> Iterator[tuple[str, str]]:
    """Only slices are entered. Below a service or a scope, its owner could give a cgroup any name."""
    for entry in sysfs.names(folder):
        if entry.endswith((".service", ".scope", ".slice")):
            # systemd puts "_" before a name that could clash with a controller's files, such as cpu.service.
            yield entry.removeprefix("_"), f"{folder}/{entry}"
        if entry.endswith(".slice"):
            yield from _units(sysfs, f"{folder}/{entry}")


def _unescaped(name: str) -> bytes:
    return re.sub(rb"\\x([0-9a-f]{2})", lambda m: bytes([int(m[1], 16)]), name.encode(errors="surrogateescape"))
