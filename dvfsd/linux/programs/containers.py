"""The named containers, as their runtimes last described them. No step waits for an answer."""

import math
from dataclasses import dataclass

from dvfsd.core.errors import PresenceError, SourceError
from dvfsd.core.timing import Background
from dvfsd.linux.programs.cgroups import Cgroups
from dvfsd.linux.programs.runtimes import Container, running_container
from dvfsd.linux.sysfs import Sysfs

# One that is running can lose its name only by a rename, so it is asked about far less often.
_ABSENT_S, _RUNNING_S = 1.9, 30.0
_PATIENCE_S, _SILENT = 10.0, "its runtime does not answer"


@dataclass
class _Known:
    asking: Background[Container | None] | None
    asked_at: float = -math.inf
    found: Container | None = None
    fault: str = ""


class Containers:
    def __init__(self, sysfs: Sysfs, cgroups: Cgroups) -> None:
        self._sysfs, self._cgroups = sysfs, cgroups
        self._known: dict[str, _Known] = {}

    def find(self, name: str, now: float) -> Container | None:
        """Raises PresenceError. One that is running outlasts a runtime that stops answering."""
        known = self._known.setdefault(name, _Known(None))
        self._collect(known)
        alive = known.found and self._sysfs.exists(f"{self._cgroups.root}/{known.found.cgroup}")
        # The first question may be put before any step has given the time.
        known.asked_at = now if known.asking and known.asked_at == -math.inf else known.asked_at
        if known.asking:
            known.fault = _SILENT if now > known.asked_at + _PATIENCE_S else known.fault
        elif now >= known.asked_at + (_RUNNING_S if alive else _ABSENT_S):
            known.asking, known.asked_at = Background(lambda: running_container(self._sysfs, name)), now
        if known.fault and not alive:
            raise PresenceError(known.fault)
        return known.found if alive else None

    def wait(self, name: str) -> None:
        """For commands that look only once."""
        self._known[name] = known = _Known(Background(lambda: running_container(self._sysfs, name)), 0.0)
        self._collect(known, _PATIENCE_S)
        known.fault = _SILENT if known.asking else known.fault

    def log_of(self, name: str) -> Container:
        """Raises SourceError unless its log can be read."""
        if not (found := self._known[name].found if name in self._known else None):
            raise SourceError("the container is not running")
        if not found.log_path and found.log_driver != "journald":
            raise SourceError(f"the log driver {found.log_driver} cannot be read; use json-file or journald")
        return found

    def _collect(self, known: _Known, wait_s: float = 0.0) -> None:
        if known.asking and known.asking.done(wait_s):
            answered, known.asking = known.asking, None
            try:
                known.found, known.fault = answered.result(), ""
            except PresenceError as error:
                known.fault = str(error)
