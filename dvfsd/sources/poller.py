"""Runs a source's work in the step if it is quick, and on a thread beside it if not."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from dvfsd.core.errors import SourceError
from dvfsd.core.timing import Background

T = TypeVar("T")
TIMEOUT_S = 5.0
# Work that takes the first CPU time, twice running, leaves the step. Work that takes the second is reported.
_QUICK_S, _SLOW_S = 0.02, 0.1
# Slow work is spaced out, so that it takes no more than this share of one CPU.
_MOST_SHARE = 0.1
_REMEDY = "narrow it with an exact label, or use `query`"


class Poller(Generic[T]):
    """Beside the step, one poll starts the work and a later one collects it, so no thread waits in between."""

    def __init__(self, work: Callable[[float], T], poll_s: float, *, beside: bool) -> None:
        self._work, self._poll_s, self.beside = work, poll_s, beside
        self._running: Background[T] | None = None
        self._began_at, self._cost_s, self._took_s = -math.inf, 0.0, 0.0

    @property
    def notice(self) -> str:
        return f"it is slow to parse, so it is read less often; {_REMEDY}" if self._cost_s >= _SLOW_S else ""

    def poll(self, now: float) -> tuple[T, float] | None:
        """The result, and how many seconds ago it was true."""
        if not self.beside:
            before_s = self._cost_s
            try:
                return self._timed(now), 0.0
            finally:
                if min(before_s, self._cost_s) > _QUICK_S or self._cost_s > _SLOW_S:
                    self.beside, self._began_at = True, now
        finished, waited_s = None, now - self._began_at
        if self._running and self._running.done():
            finished, self._running = self._running, None
        age_s = max(waited_s - self._took_s / 2, 0.0)
        if not self._running and waited_s >= max(0.98 * self._poll_s, self._cost_s / _MOST_SHARE):
            self._running, self._began_at = Background(lambda: self._timed(now)), now
        elif self._running and waited_s > 2 * TIMEOUT_S:
            # A name look-up and a disk have no time limit of their own.
            raise SourceError(f"one read of it has not ended in {2 * TIMEOUT_S:g} s")
        return (finished.result(), age_s) if finished else None

    def _timed(self, now: float) -> T:
        began_s, began_at = time.thread_time(), time.monotonic()
        try:
            return self._work(now)
        finally:
            self._cost_s = time.thread_time() - began_s
            self._took_s = max(time.monotonic() - began_at - self._cost_s, 0.0)

    def finish(self) -> None:
        """Waits for work that is under way, so that what it uses can be closed."""
        if self._running:
            self._running.done(TIMEOUT_S)


def while_affordable(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Gives up on a page that could be read only too seldom to steer by."""
    began_s = time.thread_time()
    for chunk in chunks:
        if time.thread_time() - began_s > TIMEOUT_S:
            raise SourceError(f"it is too slow to parse (over {TIMEOUT_S:g} s of CPU time); {_REMEDY}")
        yield chunk
