"""Logging that cannot flood, and that keeps other people's text from posing as ours."""

import logging
import re
from collections import Counter

from dvfsd.core.errors import DvfsdError

log = logging.getLogger("dvfsd")

_ALWAYS_LOGGED_EPISODES = 3
_MOST_REMEMBERED = 1000


def only_warnings() -> None:
    """For commands whose own output says all that the daemon's running commentary would."""
    if log.level == logging.INFO:
        log.setLevel(logging.WARNING)


def printable(text: str) -> str:
    """`text` on one line, with control characters spelt out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class Problems:
    """What is wrong now. A problem is logged when it begins and when it ends, not each time it is met."""

    KINDS = ("sample", "write", "rival", "conflict", "source", "sensor", "state", "config", "hardware", "internal")

    def __init__(self) -> None:
        self.counts = dict.fromkeys(self.KINDS, 0)
        self.active: dict[tuple[str, str], str] = {}
        self._episodes: Counter[str] = Counter()
        self._announced: set[tuple[str, str]] = set()

    def report(self, kind: str, subject: str, message: str, *, counted: bool = False) -> None:
        if not counted:
            self.counts[kind] += 1
        key = (kind, subject)
        known, self.active[key] = key in self.active, printable(f"{subject}: {message}")
        if known:
            return
        # One fault on 512 policies, or one that comes and goes, is logged ever more rarely.
        if len(self._episodes) > _MOST_REMEMBERED:
            self._episodes.clear()
        likeness = re.sub(r"\d+", "", self.active[key])
        self._episodes[likeness] += 1
        count = self._episodes[likeness]
        if count <= _ALWAYS_LOGGED_EPISODES or count.bit_count() == 1:
            self._announced.add(key)
            log.warning(
                "%s%s", self.active[key], f" (seen {count} times)" if count > _ALWAYS_LOGGED_EPISODES else ""
            )

    def clear(self, kind: str, subject: str, outcome: str = "back to normal") -> None:
        if (key := (kind, subject)) in self.active:
            del self.active[key]
            if key in self._announced:
                self._announced.remove(key)
                log.info("%s: %s", printable(subject), outcome)

    def forget(self, kind: str, subject: str) -> None:
        """The subject is gone, which is not to say that it got better."""
        self.active.pop((kind, subject), None)
        self._announced.discard((kind, subject))


def fault_of(error: Exception, problems: Problems) -> str:
    """What to say of one workload's failure. An error that dvfsd does not expect is a bug, and is counted."""
    if isinstance(error, DvfsdError):
        return str(error)
    problems.counts["internal"] += 1
    log.debug("traceback", exc_info=error)
    return printable(f"dvfsd has a bug, {error!r}; please report it")
