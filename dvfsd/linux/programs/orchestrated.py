"""The cgroups that the kubelet and Slurm make."""

import re
from collections.abc import Iterator
from functools import cached_property

from dvfsd.core.errors import PresenceError
from dvfsd.core.program import ALL_JOBS, Name
from dvfsd.linux.programs.cgroups import Walk
from dvfsd.linux.sysfs import CGROUP, Sysfs

# With systemd's driver, and with cgroupfs. The kubelet's cgroupRoot may put either deeper than these.
_USUAL_POD_ROOTS = ("kubepods.slice", "kubepods")
_POD_ROOT, _DEEPEST_POD_ROOT = re.compile(r"kubepods|(.*-)?kubepods\.slice"), 4
_QUALITIES = ("burstable", "besteffort", "")
_SLURM_VERSION_1 = "Slurm keeps it in version 1 cgroups; set CgroupPlugin=cgroup/v2 in cgroup.conf"
_NO_JOB_CGROUP = "it has no cgroup of its own; set ProctrackType=proctrack/cgroup in slurm.conf"


class Orchestrated:
    """For one look at the host. Each search is made only when it is first needed."""

    def __init__(self, sysfs: Sysfs, walk: Walk) -> None:
        self._sysfs, self._walk = sysfs, walk

    def paths(self, name: Name) -> Iterator[str]:
        """Where a pod or a job may be, with the likeliest first."""
        if name.kind == "pod":
            yield from _pod_paths(_USUAL_POD_ROOTS, name.text)
            yield from _pod_paths(self._other_pod_roots, name.text)
            return
        # A job's text has the names that its folder may go by.
        ends = [""] if name == ALL_JOBS else [f"/{folder}" for folder in name.text.split()]
        yield from (f"{scope}{end}" for scope in self._step_scopes for end in ends)

    def check_absent(self, name: Name) -> None:
        """For one that is at none of its paths. Raises PresenceError if it is a job that is running even so."""
        if name.kind == "job" and (number := name.text.split()[0].removeprefix("job_")) in self._stray_jobs:
            raise PresenceError(self._stray_jobs[number])

    @cached_property
    def _other_pod_roots(self) -> tuple[str, ...]:
        return tuple(set(self._walk.outermost(_POD_ROOT, _DEEPEST_POD_ROOT)).difference(_USUAL_POD_ROOTS))

    @cached_property
    def _step_scopes(self) -> list[str]:
        """CgroupSlice chooses their slice. With several slurmds, each scope begins with its node's name."""
        return [path for name, path in self._walk.system_units() if name.endswith("slurmstepd.scope")]

    @cached_property
    def _stray_jobs(self) -> dict[str, str]:
        """Why each job that has a process here might not be found, by its id."""
        sysfs, jobs = self._sysfs, dict[str, str]()
        for pid in filter(str.isdecimal, sysfs.names("proc")):
            is_step = sysfs.word(f"proc/{pid}/comm") == "slurmstepd"
            if is_step and (title := re.match(r"slurmstepd: \[(\d+)", sysfs.read(f"proc/{pid}/cmdline") or "")):
                jobs[title[1]] = _NO_JOB_CGROUP
        for controller in ("freezer", "cpuset", "cpuacct"):
            for folder in (sysfs.root / CGROUP / controller).glob("slurm*/uid_*/job_*"):
                jobs[folder.name.removeprefix("job_")] = _SLURM_VERSION_1
        return jobs


def _pod_paths(roots: tuple[str, ...], uid: str) -> Iterator[str]:
    for root in roots:
        for quality in _QUALITIES:
            if not root.endswith(".slice"):
                yield "/".join(filter(None, (root, quality, f"pod{uid}")))
                continue
            # systemd keeps the slice a-b in a.slice/a-b.slice.
            path, stem = root, root.rpartition("/")[2].removesuffix(".slice")
            for word in filter(None, (quality, f"pod{uid.replace('-', '_')}")):
                stem += f"-{word}"
                path += f"/{stem}.slice"
            yield path
