"""One line of JSON for each job that has ended."""

import errno
import json
import os
from pathlib import Path

from dvfsd.core.errors import reason
from dvfsd.core.logs import Problems

FILE, VERSION = "var/log/dvfsd/jobs.jsonl", 1
_MOST_BYTES = 64 * 2**20


def append_line(root: Path, facts: dict[str, object], problems: Problems) -> bool:
    """Returns whether it was written. Only root may read it, since it tells of every user's jobs."""
    path = root / FILE
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o750)
        if path.exists() and path.stat().st_size > _MOST_BYTES:
            path.replace(path.with_suffix(".jsonl.1"))
        _append_whole(path, json.dumps({"version": VERSION, **facts}).encode() + b"\n")
    except OSError as error:
        problems.report(
            "state", "the log of jobs", f"cannot write {path}: {reason(error)}; it will be tried again"
        )
        return False
    problems.clear("state", "the log of jobs")
    return True


def _append_whole(path: Path, line: bytes) -> None:
    """Or not at all. A line that a crash has torn is ended first, so that it spoils no other."""
    descriptor = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o640)
    try:
        size = os.fstat(descriptor).st_size
        if size and os.pread(descriptor, 1, size - 1) != b"\n":
            line = b"\n" + line
        if os.write(descriptor, line) < len(line):
            os.ftruncate(descriptor, size)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    finally:
        os.close(descriptor)
