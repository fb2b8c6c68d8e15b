"""One line of JSON for each job that has ended."""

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
        with open(path, "a", encoding="ascii", opener=lambda name, flags: os.open(name, flags, 0o640)) as file:
            file.write(json.dumps({"version": VERSION, **facts}) + "\n")
    except OSError as error:
        problems.report(
            "state", "the log of jobs", f"cannot write {path}: {reason(error)}; it will be tried again"
        )
        return False
    problems.clear("state", "the log of jobs")
    return True
