"""Reads a source with the caller's own rights, and sends its readings to the service."""

import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from dvfsd.core.errors import DvfsdError, SourceError
from dvfsd.core.readings import Source
from dvfsd.service.client import Connection
from dvfsd.sources.inbox import fault_to_wire, has_news, to_wire

# News goes at the first pace. That there is none goes at the second.
_POLL_S, _QUIET_S = 0.05, 0.5


@contextmanager
def forwarding(source: Source, connection: Connection) -> Iterator[None]:
    """While it is entered, a thread has the connection to itself."""
    ended = threading.Event()
    thread = threading.Thread(target=_forward, args=(source, connection, ended), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _forward(source: Source, connection: Connection, ended: threading.Event) -> None:
    sent_at = float("-inf")
    # A service that has stopped is reported when the goal is released.
    with closing(source), suppress(DvfsdError):
        while not ended.wait(_POLL_S):
            now = time.monotonic()
            try:
                if not (reading := source.poll(now)):
                    continue
                message, urgent = {"reading": to_wire(reading)}, has_news(reading)
            except SourceError as error:
                message, urgent = fault_to_wire(error), False
            if urgent or now - sent_at >= _QUIET_S:
                connection.ask("count", **message)
                sent_at = now
