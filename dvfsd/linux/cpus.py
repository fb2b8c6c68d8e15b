"""Lists of CPUs, and the folders of their clocks."""

import errno
import os
import re
from functools import lru_cache

from dvfsd.core.errors import KernelFileError
from dvfsd.core.units import parse_cpus
from dvfsd.linux.drivers import UNCORE
from dvfsd.linux.sysfs import CPU, Sysfs

# Every program's cpuset is read again and again, and most are alike.
_parsed = lru_cache(maxsize=32)(parse_cpus)


def read_cpus(sysfs: Sysfs, path: str) -> frozenset[int]:
    try:
        return _parsed((sysfs.read(path) or "").partition("\n")[0])
    except ValueError:
        return frozenset()


def thread_affinity(sysfs: Sysfs, tid: int) -> frozenset[int]:
    """The CPUs that a thread may run on. Empty if it has ended."""
    if sysfs.is_this_host:
        try:
            return frozenset(os.sched_getaffinity(tid))
        except OSError:
            return frozenset()
    found = re.search(r"Cpus_allowed_list:\s*([\d,-]+)", sysfs.read(f"proc/{tid}/task/{tid}/status") or "")
    return _parsed(found[1]) if found else frozenset()


def numa_node(sysfs: Sysfs, cpu: int) -> int:
    names = (re.fullmatch(r"node(\d+)", name) for name in sysfs.names(f"{CPU}/cpu{cpu}"))
    return next((int(name[1]) for name in names if name), 0)


def policy_folders(sysfs: Sysfs) -> dict[int, str]:
    """By policy number. Kernels before 4.4 have only a folder in each CPU."""
    for parent, pattern, suffix in ((f"{CPU}/cpufreq", r"policy(\d+)", ""), (CPU, r"cpu(\d+)", "/cpufreq")):
        matches = filter(None, (re.fullmatch(pattern, name) for name in sysfs.names(parent)))
        folders = {int(m[1]): folder for m in matches if sysfs.exists(folder := f"{parent}/{m[0]}{suffix}")}
        if folders:
            return dict(sorted(folders.items()))
    return {}


def uncore_folders(sysfs: Sysfs) -> list[str]:
    return [f"{CPU}/{UNCORE}/{name}" for name in sysfs.names(f"{CPU}/{UNCORE}")]


def is_offline(sysfs: Sysfs, folder: str, error: KernelFileError) -> bool:
    """Whether a clock's file gave `error` because none of its CPUs is online."""
    gone = error.errno in (errno.EBUSY, errno.ENOENT, errno.ENODEV, errno.ENXIO)
    return gone and not sysfs.read(f"{folder}/affected_cpus")
