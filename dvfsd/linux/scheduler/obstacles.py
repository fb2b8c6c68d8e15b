"""Why a host, or one cgroup on it, cannot have a clamp or a pool. Each function gives "" if it can. Reads only."""

import os
import re
from collections.abc import Sequence

from dvfsd.core.scheduler import READ_ONLY
from dvfsd.linux.knobs.cgroup_files import CLAMP, DEFAULTS, EXCLUSIVE, PARTITION
from dvfsd.linux.programs.cgroups import lineage
from dvfsd.linux.scheduler.writer import CgroupWriter, folder_of
from dvfsd.linux.sysfs import CGROUP, Sysfs

# The first release in which a partition may lie beneath a cgroup that is none.
_REMOTE_PARTITIONS = (6, 7)
_NOT_UNIFIED = "it needs the unified cgroup v2 hierarchy (systemd.unified_cgroup_hierarchy=1)"
# Each hands out CPUs as it sees fit, and takes no notice of a partition that it did not make.
_CPU_MANAGERS = {"var/lib/nri-resource-policy": "an NRI plug-in", "run/crio/crio.sock": "CRI-O"}


def kernel_release(sysfs: Sysfs) -> tuple[int, ...]:
    """Empty if it is not known."""
    found = re.match(r"(\d+)\.(\d+)", sysfs.read("proc/sys/kernel/osrelease") or "")
    return tuple(map(int, found.groups())) if found else ()


def no_clamps_on_host(sysfs: Sysfs, policy_folders: Sequence[str]) -> str:
    if not sysfs.exists(f"{CGROUP}/cgroup.controllers"):
        return _NOT_UNIFIED
    in_cgroups = (sysfs.exists(f"{CGROUP}/{name}/{CLAMP}") for name in sysfs.folders(CGROUP))
    if not (sysfs.exists("proc/sys/kernel/sched_util_clamp_max") or any(in_cgroups)):
        return "this kernel has no clamps (CONFIG_UCLAMP_TASK_GROUP)"
    if others := {sysfs.word(f"{folder}/scaling_governor") for folder in policy_folders} - {"schedutil"}:
        return f"only schedutil obeys a clamp, and the governor is {min(map(str, others))}"
    return ""


def no_pools_on_host(sysfs: Sysfs) -> str:
    if (controllers := sysfs.line(f"{CGROUP}/cgroup.controllers")) is None:
        return _NOT_UNIFIED
    has_lists = any(sysfs.exists(f"{CGROUP}/{name}/{EXCLUSIVE}") for name in sysfs.folders(CGROUP))
    if not has_lists and kernel_release(sysfs) < _REMOTE_PARTITIONS:
        return "it needs Linux 6.7 or later"
    if "cpuset" not in controllers.split():
        return "this kernel has no cpuset controller"
    if re.search(r'"policyName":\s*"static"', sysfs.read("var/lib/kubelet/cpu_manager_state") or ""):
        return "the kubelet's static policy assigns this host's CPUs"
    if any(name.endswith("slurmstepd.scope") for name in sysfs.folders(f"{CGROUP}/system.slice")):
        return "Slurm assigns this host's CPUs"
    managers = (name for path, name in _CPU_MANAGERS.items() if sysfs.exists(path))
    return next((f"{name} assigns this host's CPUs" for name in managers), "")


def no_clamp_for(sysfs: Sysfs, writer: CgroupWriter, key: tuple[str, int]) -> str:
    if (shown := sysfs.line(f"{folder_of(key[0])}/{CLAMP}")) is None:
        # dvfsd leaves it off, since it would change how busy programs share the CPUs.
        return "its cgroup has no cpu controller, which CPUWeight=100 in its unit would give it"
    if shown not in (DEFAULTS[CLAMP], writer.ours(key, CLAMP)):
        return f"someone else has set its {CLAMP}"
    return ""


def no_pool_for(sysfs: Sysfs, writer: CgroupWriter, path: str) -> str:
    for each in lineage(path)[:-1]:
        for name in (PARTITION, EXCLUSIVE):
            shown = sysfs.line(f"{folder_of(each)}/{name}")
            if shown and shown != DEFAULTS[name] and not writer.ours(writer.key(each), name):
                return f"someone else has set {name} of {each}"
    return ""


def read_only(sysfs: Sysfs) -> str:
    """By the mount. The root cgroup's own mode is 0555, which says nothing of the files in it."""
    try:
        return READ_ONLY if os.statvfs(sysfs.root / CGROUP).f_flag & os.ST_RDONLY else ""
    except OSError:
        return _NOT_UNIFIED
