"""Finding the uncore's clocks: the caches, the mesh and the memory controllers of each package."""

import re
from collections.abc import Callable

from dvfsd.linux.drivers import UNCORE
from dvfsd.linux.knobs.domain import Domain
from dvfsd.linux.policies import steps_between
from dvfsd.linux.sysfs import CPU, Sysfs

_FOLDER = f"{CPU}/{UNCORE}"


def discover_uncores(
    sysfs: Sysfs, domain_of: Callable[[str, str], Domain]
) -> dict[int, dict[str, tuple[int, ...]]]:
    """Each package's folders, with their steps.

    Where there is a folder for each domain, the package's own would set I/O dies too, so it is not used.
    """
    dies: dict[int, list[str]] = {}
    domains: dict[int, list[str]] = {}
    for name in sysfs.names(_FOLDER):
        folder = f"{_FOLDER}/{name}"
        if match := re.fullmatch(r"package_(\d+)_die_\d+", name):
            dies.setdefault(int(match[1]), []).append(folder)
        elif re.fullmatch(r"uncore\d+", name) and (package := sysfs.number(f"{folder}/package_id")) is not None:
            # Older kernels do not say which domains have cores.
            has_cores = "core" in (sysfs.read(f"{folder}/agent_types") or "core").split()
            domains.setdefault(package, []).extend([folder] * has_cores)
    found: dict[int, dict[str, tuple[int, ...]]] = {}
    for package, folders in sorted((dies | domains).items()):
        for folder in folders:
            if sysfs.number(f"{folder}/min_freq_khz") and sysfs.number(f"{folder}/max_freq_khz"):
                low_khz, high_khz = domain_of(folder, UNCORE).range_khz
                if high_khz < 10**8:
                    found.setdefault(package, {})[folder] = steps_between((), low_khz, high_khz)
    return found
