"""Signals as events, so that none can interrupt a write or a restore."""

import select
import signal
import socket
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import Self

STOPPING = (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT)


class Signals:
    """While entered, the given signals only make this object readable."""

    def __init__(self, numbers: Iterable[int], *, hang_up_reloads: bool = False) -> None:
        self._numbers, self._undo = set(numbers), ExitStack()
        # Under nohup, a hang-up that would end the work stays ignored, for a child's sake too.
        if not hang_up_reloads and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
            self._numbers.discard(signal.SIGHUP)

    def __enter__(self) -> Self:
        self._reader, writer = (self._undo.enter_context(end) for end in socket.socketpair())
        self._reader.setblocking(False)
        writer.setblocking(False)
        self._undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False))
        for number in self._numbers:
            self._undo.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def fileno(self) -> int:
        return self._reader.fileno()

    def wait(self, timeout_s: float | None = None) -> list[int]:
        select.select([self], [], [], timeout_s)
        return self.take()

    def take(self) -> list[int]:
        """The signals that have come since the last call."""
        with suppress(BlockingIOError):
            return list(self._reader.recv(256))
        return []


class RealClock:
    """A clock that any of the signals interrupts, for good."""

    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self.interrupted_by = 0

    def now(self) -> float:
        return time.monotonic()

    def sleep_until(self, moment: float) -> bool:
        if not self.interrupted_by:
            self.interrupted_by = next(iter(self._signals.wait(max(moment - self.now(), 0.0))), 0)
        return not self.interrupted_by


class VirtualClock(RealClock):
    """Never waits."""

    _now = 0.0

    def now(self) -> float:
        return self._now

    def sleep_until(self, moment: float) -> bool:
        self._now = max(self._now, moment)
        return super().sleep_until(self._now)
