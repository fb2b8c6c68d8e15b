"""The CPUs that others have asked for, by a cpuset or by a thread's affinity. No pool takes those."""

from collections.abc import Iterator
from itertools import islice

from dvfsd.linux.cpus import read_cpus, thread_affinity
from dvfsd.linux.knobs.cgroup_files import CONTROLLERS, EXCLUSIVE
from dvfsd.linux.programs.cgroups import Cgroups
from dvfsd.linux.scheduler.writer import CgroupWriter, folder_of
from dvfsd.linux.sysfs import CPU, Sysfs

# A tenant can make any number of cgroups and threads, so no more than these are looked at.
_MOST_CGROUPS, _MOST_THREADS_EACH = 4096, 256


def cpuset_claims(sysfs: Sysfs, writer: CgroupWriter) -> dict[str, frozenset[int]]:
    """By the path of each cgroup that has CPUs in `cpuset.cpus`, or exclusive ones that are not dvfsd's."""
    claims = {}
    for path in islice(_with_cpusets(sysfs), _MOST_CGROUPS):
        cpus = read_cpus(sysfs, f"{folder_of(path)}/cpuset.cpus")
        exclusive = read_cpus(sysfs, f"{folder_of(path)}/{EXCLUSIVE}")
        if exclusive and not writer.ours(writer.key(path), EXCLUSIVE):
            cpus |= exclusive
        if cpus:
            claims[path] = cpus
    return claims


def affinity_claims(sysfs: Sysfs, cgroups: Cgroups) -> dict[str, frozenset[int]]:
    """By the path of each cgroup in which a thread may use fewer CPUs than its cpuset gives it."""
    claims, isolated = dict[str, frozenset[int]](), isolated_cpus(sysfs)
    # The root holds the kernel's own threads, which a partition leaves where they are.
    paths = (path for top in cgroups.children("") for path in cgroups.within(top))
    for path in islice(paths, _MOST_CGROUPS):
        tids = sysfs.read_bytes(f"{folder_of(path)}/cgroup.threads").split()[:_MOST_THREADS_EACH]
        if masks := {thread_affinity(sysfs, int(tid)) for tid in tids if tid.isdigit() and int(tid)}:
            given = cgroups.effective_cpus(path) - isolated
            if pinned := frozenset[int]().union(*(mask for mask in masks if not mask >= given)):
                claims[path] = pinned
    return claims


def isolated_cpus(sysfs: Sysfs) -> frozenset[int]:
    """Those of `isolcpus=`."""
    return read_cpus(sysfs, f"{CPU}/isolated")


def _with_cpusets(sysfs: Sysfs) -> Iterator[str]:
    pending = [""]
    for path in pending:
        if "cpuset" in (sysfs.line(f"{folder_of(path)}/{CONTROLLERS}") or "").split():
            children = [f"{path}/{name}".lstrip("/") for name in sysfs.folders(folder_of(path))]
            pending += children
            yield from children
