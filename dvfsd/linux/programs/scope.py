"""A systemd scope for a command, so that all its descendants are counted, even those that it orphans."""

import os
import subprocess
import time
from contextlib import suppress
from itertools import takewhile

from dvfsd.linux.programs.cgroups import Cgroups
from dvfsd.linux.sysfs import Sysfs

_MANAGER = "org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager"
_PATIENCE_S = 3.0


def exec_scope(pid: int) -> str:
    return f"dvfsd-exec-{pid}.scope"


def enter_scope(sysfs: Sysfs, pid: int) -> None:
    """Only for root, from a login, and within its slice. Out of a service or a job, it would escape its limits."""
    cgroups = Cgroups(sysfs)
    slices = list(takewhile(lambda part: part.endswith(".slice"), (cgroups.of_process(pid) or "").split("/")))
    if not sysfs.is_this_host or os.geteuid() or cgroups.only_version_1 or slices[:1] != ["user.slice"]:
        return
    properties = (
        "3",
        "PIDs",
        "au",
        "1",
        str(pid),
        "Slice",
        "s",
        slices[-1],
        "CollectMode",
        "s",
        "inactive-or-failed",
    )
    call = "StartTransientUnit", "ssa(sv)a(sa(sv))", exec_scope(pid), "fail", *properties, "0"
    argv, began = ["busctl", "--allow-interactive-authorization=no", "call", *_MANAGER, *call], time.monotonic()
    with suppress(OSError, subprocess.SubprocessError):
        subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE_S, check=True)
        # systemd answers first, and moves the process afterwards.
        while exec_scope(pid) not in (cgroups.of_process(pid) or "") and time.monotonic() < began + _PATIENCE_S:
            time.sleep(0.01)
