"""Finding the uncore's clocks: the caches, the mesh and the memory controllers of each package."""

import re
from collections.abc import Callable
from itertools import takewhile

from dvfsd.linux.cpus import uncore_folders
from dvfsd.linux.drivers import UNCORE
from dvfsd.linux.knobs.domain import Domain
from dvfsd.linux.policies import steps_between
from dvfsd.linux.sysfs import Sysfs

_IO_DIES = 2


def discover_uncores(
    sysfs: Sysfs, domain_of: Callable[[str, str], Domain]
) -> dict[int, dict[str, tuple[int, ...]]]:
    """Each package's folders, with their steps.

    Where there is a folder for each domain, the package's own would set I/O dies too, so it is not used.
    """
    dies: dict[int, list[str]] = {}
    domains: dict[int, list[str]] = {}
    for folder in uncore_folders(sysfs):
        name = folder.rpartition("/")[2]
        if match := re.fullmatch(r"package_(\d+)_die_\d+", name):
            dies.setdefault(int(match[1]), []).append(folder)
        elif re.fullmatch(r"uncore\d+", name) and (package := sysfs.number(f"{folder}/package_id")) is not None:
            domains.setdefault(package, []).append(folder)
    domains = {package: _with_cores(sysfs, folders) for package, folders in domains.items()}
    found: dict[int, dict[str, tuple[int, ...]]] = {}
    for package, folders in sorted((dies | domains).items()):
        for folder in folders:
            if sysfs.number(f"{folder}/min_freq_khz") and sysfs.number(f"{folder}/max_freq_khz"):
                low_khz, high_khz = domain_of(folder, UNCORE).range_khz
                if high_khz < 10**8:
                    found.setdefault(package, {})[folder] = steps_between((), low_khz, high_khz)
    return found


def _with_cores(sysfs: Sysfs, folders: list[str]) -> list[str]:
    """Of one package's domains. One that cannot be placed is left alone."""
    agents = {folder: (sysfs.read(f"{folder}/agent_types") or "").split() for folder in folders}
    if any(agents.values()) or len(folders) == 1:
        return [folder for folder in folders if "core" in agents[folder] or not any(agents.values())]
    # Linux 6.12 does not say. Xeon 6 numbers its compute dies from 0, with like limits, before two I/O dies.
    numbers = {folder: sysfs.number(f"{folder}/domain_id") for folder in folders}
    tops_khz = {numbers[folder]: sysfs.number(f"{folder}/initial_max_freq_khz") for folder in folders}
    first = range(max(len(tops_khz) - _IO_DIES, 1))
    placed = set(takewhile(lambda number: number in tops_khz and tops_khz[number] == tops_khz[0], first))
    return [folder for folder in folders if numbers[folder] in placed]
