"""A child process that exchanges lines of JSON with the daemon, which never waits for it.

Threads would not do. One that parses holds the interpreter's lock, and the step waits at each system call.
"""

import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from dvfsd.core.errors import reason
from dvfsd.core.timing import Backoff

Message = dict[str, Any]
# This much is taken in at each step, and no more than the second is kept for a helper that does not read.
_READ_BYTES, _MOST_UNSENT_BYTES = 2**16, 2**20
_STEADY_S = 60.0
# glibc would otherwise keep what a large page took, in an arena for each thread.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": str(2**17)}
_printing = threading.Lock()


class Helper:
    """It starts at the first `receive`, and again whenever it has ended. `starts` counts how often."""

    def __init__(self, module: str, *arguments: str) -> None:
        self._argv = [sys.executable, "-I" if sys.flags.isolated else "-P", "-m", module, *arguments]
        self._child: subprocess.Popen[bytes] | None = None
        self._backoff, self._started_at, self.starts, self.fault = Backoff(1.0, 60.0), 0.0, 0, ""
        self._unsent = self._received = b""

    def send(self, message: Message) -> None:
        """Dropped unless it is running."""
        if self._child:
            self._unsent += json.dumps(message).encode() + b"\n"

    def receive(self, now: float) -> list[Message]:
        try:
            if not self._child and self._backoff.over(now):
                self._start(now)
            return self._exchange() if self._child else []
        except (OSError, ValueError) as error:
            self.close()
            if now - self._started_at > _STEADY_S:
                self._backoff.reset()
            self._backoff.begin(now)
            self.fault = f"its helper process failed ({reason(error)}), and will be started again"
            return []

    def close(self) -> None:
        if self._child:
            self._child.kill()
            self._socket.close()
            threading.Thread(target=self._child.wait, daemon=True).start()
        self._child, self._unsent, self._received = None, b"", b""

    def _start(self, now: float) -> None:
        self._started_at, (self._socket, theirs) = now, socket.socketpair()
        with theirs:
            environment = os.environ | _ENVIRONMENT
            self._child = subprocess.Popen(
                self._argv, stdin=theirs.fileno(), stdout=theirs.fileno(), env=environment, start_new_session=True
            )
        self._socket.setblocking(False)
        self.starts += 1

    def _exchange(self) -> list[Message]:
        if len(self._unsent) > _MOST_UNSENT_BYTES:
            raise OSError("it does not read")
        with suppress(BlockingIOError):
            if self._unsent:
                self._unsent = self._unsent[self._socket.send(self._unsent) :]
        try:
            if not (data := self._socket.recv(_READ_BYTES)):
                raise OSError("it ended")
        except BlockingIOError:
            return []
        *lines, self._received = (self._received + data).split(b"\n")
        self.fault = ""
        return list(map(json.loads, lines))


def requests() -> Iterator[Message]:
    """In the helper. It ends with the daemon, whatever its other threads are doing."""
    with suppress(OSError):
        yield from map(json.loads, sys.stdin.buffer)
    os._exit(0)


def tell(message: Message) -> None:
    """In the helper, from any thread."""
    with _printing, suppress(OSError):
        sys.stdout.buffer.write(json.dumps(message).encode() + b"\n")
        sys.stdout.buffer.flush()
