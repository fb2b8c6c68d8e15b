"""Reads a source with the caller's own rights, and sends its readings to the service."""

import threading
import time
from contextlib import closing, suppress
from typing import Self

from dvfsd.core.errors import DvfsdError, SourceError
from dvfsd.core.readings import Source
from dvfsd.service.client import Connection
from dvfsd.sources.inbox import MOST_FAULT_CHARACTERS, to_wire

# News goes at the first pace. That there is none goes at the second.
_POLL_S, _QUIET_S = 0.05, 0.5


class Courier:
    """While it is entered, it has the connection to itself."""

    def __init__(self, source: Source, connection: Connection) -> None:
        self._source, self._connection, self._ended = source, connection, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def _run(self) -> None:
        sent_at = float("-inf")
        # A service that has stopped is reported when the goal is released.
        with closing(self._source), suppress(DvfsdError):
            while not self._ended.wait(_POLL_S):
                news, matters = self._news(now := time.monotonic())
                if news and (matters or now - sent_at >= _QUIET_S):
                    self._connection.ask("count", **news)
                    sent_at = now

    def _news(self, now: float) -> tuple[dict[str, object], bool]:
        try:
            if not (reading := self._source.poll(now)):
                return {}, False
            return {"reading": to_wire(reading)}, bool(reading.total or reading.unread or reading.restarted)
        except SourceError as error:
            return {"fault": str(error)[:MOST_FAULT_CHARACTERS]}, False
