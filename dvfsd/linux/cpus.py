"""Lists of CPUs, and the folders of their cpufreq policies."""

import re
from functools import lru_cache

from dvfsd.core.units import parse_cpus
from dvfsd.linux.sysfs import CPU, Sysfs

# Every program's cpuset is read again and again, and most are alike.
_parsed = lru_cache(maxsize=32)(parse_cpus)


def read_cpus(sysfs: Sysfs, path: str) -> frozenset[int]:
    try:
        return _parsed((sysfs.read(path) or "").partition("\n")[0])
    except ValueError:
        return frozenset()


def policy_folders(sysfs: Sysfs) -> dict[int, str]:
    """By policy number. Kernels before 4.4 have only a folder in each CPU."""
    for parent, pattern, suffix in ((f"{CPU}/cpufreq", r"policy(\d+)", ""), (CPU, r"cpu(\d+)", "/cpufreq")):
        matches = filter(None, (re.fullmatch(pattern, name) for name in sysfs.names(parent)))
        folders = {int(m[1]): folder for m in matches if sysfs.exists(folder := f"{parent}/{m[0]}{suffix}")}
        if folders:
            return dict(sorted(folders.items()))
    return {}
