"""A versioned JSON file in the state folder. One that cannot be used is set aside, and never overwritten."""

import json
from collections.abc import Callable
from itertools import count
from typing import Any, TypeVar

from dvfsd.core.backend import Backend
from dvfsd.core.errors import reason
from dvfsd.core.logs import log, printable
from dvfsd.core.storage import read_regular, write_atomically

T = TypeVar("T")
_MOST_BYTES = 2**20


class StateFile:
    def __init__(self, backend: Backend, name: str, version: int, subject: str) -> None:
        self._backend, self._version, self._subject = backend, version, subject
        self._path = backend.state_folder / name if backend.state_folder else None
        self._host = {"cpu_model": backend.cpu_model, "cpus": len(backend.present_cpus())}
        self._unusable = False

    def load(self, take: Callable[[dict[str, Any]], T]) -> T | None:
        """`take` gets a record of this version or an earlier one. It raises ValueError or the like on damage."""
        if not self._path:
            return None
        try:
            record = json.loads(read_regular(self._path, _MOST_BYTES))
            if record["version"] not in range(1, self._version + 1):
                raise ValueError(
                    f"it has format version {record['version']!r}, and this dvfsd reads up to {self._version}"
                )
            if record["host"] != self._host:
                raise ValueError("it was learned on another CPU")
            return take(record)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError) as error:
            log.warning("ignoring %s, and learning afresh: %s", self._path, printable(reason(error)))
            self._unusable = True
            return None

    def save(self, record: dict[str, Any]) -> None:
        if not (path := self._path) or self._backend.dry_run:
            return
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if self._unusable and path.exists():
                names = (path.with_suffix(f".set-aside{f'-{k}' if k else ''}") for k in count())
                path.replace(next(name for name in names if not name.exists()))
            self._unusable = False
            write_atomically(path, json.dumps({"version": self._version, "host": self._host, **record}))
        except OSError as error:
            message = f"cannot save to {path}: {reason(error)}; it is kept in memory only"
            self._backend.problems.report("state", self._subject, message)
        else:
            self._backend.problems.clear("state", self._subject)
