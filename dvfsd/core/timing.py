"""Waiting, without holding up the control loop."""

import threading
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

T = TypeVar("T")


class Clock(Protocol):
    def now(self) -> float: ...

    def sleep_until(self, moment: float) -> bool:
        """False if the wait was interrupted."""


class Backoff:
    """A wait that grows by `factor` each time it is begun."""

    def __init__(self, first_s: float, longest_s: float, factor: float = 2.0) -> None:
        self._first_s, self._longest_s, self._factor = first_s, longest_s, factor
        self.reset()

    def reset(self) -> None:
        self._next_s, self._until = self._first_s, float("-inf")

    def begin(self, now: float) -> None:
        self._until, self._next_s = now + self._next_s, min(self._factor * self._next_s, self._longest_s)

    def over(self, now: float) -> bool:
        return now >= self._until


class Background(Generic[T]):
    """One call that may hang, on a thread that cannot keep the process alive as a pool's would."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, args=(call,), daemon=True)
        self._thread.start()

    def _run(self, call: Callable[[], T]) -> None:
        try:
            self._value = call()
        except Exception as error:
            self._error = error

    def done(self, wait_s: float = 0.0) -> bool:
        self._thread.join(wait_s)
        return not self._thread.is_alive()

    def result(self) -> T:
        if self._error:
            raise self._error
        return self._value
