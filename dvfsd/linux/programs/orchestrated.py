"""The cgroups that the kubelet and Slurm make."""

from collections.abc import Iterable

from dvfsd.core.program import ALL_JOBS, Name
from dvfsd.linux.programs.cgroups import Cgroups

# With systemd's driver, and with cgroupfs. kind and its like put them under a folder of their own.
_POD_SLICES, _POD_FOLDERS = ("kubepods", "kubelet-kubepods"), ("kubepods", "kubelet/kubepods")
_QUALITIES = ("burstable", "besteffort", "")


def pod_paths(uid: str) -> list[str]:
    """Where it may be."""
    paths = []
    for quality in _QUALITIES:
        paths += [_nested(filter(None, (top, quality, f"pod{uid.replace('-', '_')}"))) for top in _POD_SLICES]
        paths += ["/".join(filter(None, (top, quality, f"pod{uid}"))) for top in _POD_FOLDERS]
    return paths


def job_paths(cgroups: Cgroups, job: Name) -> list[str]:
    """Its text has the names that its folder may go by. Several slurmds on one host each put their name first."""
    scopes = [name for name in cgroups.children("system.slice") if name.endswith("slurmstepd.scope")]
    ends = [""] if job == ALL_JOBS else [f"/{folder}" for folder in job.text.split()]
    return [f"system.slice/{scope}{end}" for scope in scopes for end in ends]


def _nested(parts: Iterable[str]) -> str:
    """systemd keeps the slice a-b in a.slice/a-b.slice."""
    words = "-".join(parts).split("-")
    return "/".join(f"{'-'.join(words[: depth + 1])}.slice" for depth in range(len(words)))
