"""Counts the work that a command reports, as a source."""

import fcntl
import os
import pty
import select
import termios
import threading
import time
import tty
from collections.abc import Callable, Iterable
from contextlib import suppress

from dvfsd.core.errors import SourceError
from dvfsd.core.logs import log
from dvfsd.core.readings import Reading
from dvfsd.sources.follow import Lines
from dvfsd.sources.inbox import Inbox


class OutputCounter:
    """The command writes to `inlet`. If there is an `outlet`, every byte goes on to it, unchanged and at once."""

    def __init__(self, count: Callable[[Iterable[bytes]], Reading], outlet: int | None) -> None:
        self._inbox, self._count, self._outlet = Inbox(), count, outlet
        if outlet is not None and os.isatty(outlet):
            # On a pipe, the command would buffer its output and drop its colours.
            self._reader, self.inlet = pty.openpty()
            tty.setraw(self.inlet)
            fcntl.ioctl(self.inlet, termios.TIOCSWINSZ, fcntl.ioctl(outlet, termios.TIOCGWINSZ, bytes(8)))
        else:
            self._reader, self.inlet = os.pipe()
        self._lines, self._ended, self._failed = Lines(), threading.Event(), False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        """Once the command has its own copy of the inlet."""
        os.close(self.inlet)
        self._thread.start()

    def finish(self) -> None:
        """Passes on what is left. It does not wait for other processes that may hold the inlet."""
        self._ended.set()
        self._thread.join()

    def poll(self, now: float) -> Reading:
        return self._inbox.poll(now) or Reading()

    def close(self) -> None:
        """The command's output goes on until `finish`."""

    def _run(self) -> None:
        # Closing the reader is how the command learns that its own reader has gone.
        with suppress(OSError), open(self._reader, "rb", buffering=0) as reader:
            while True:
                ended = self._ended.is_set()
                if select.select([reader], [], [], 0 if ended else 0.1)[0]:
                    if not (chunk := reader.read(2**16)):
                        return
                    self._pass_on(chunk)
                    self._add(chunk)
                elif ended:
                    return

    def _pass_on(self, chunk: bytes) -> None:
        while chunk and self._outlet is not None:
            select.select([], [self._outlet], [])
            with suppress(BlockingIOError):
                chunk = chunk[os.write(self._outlet, chunk) :]

    def _add(self, chunk: bytes) -> None:
        try:
            reading = self._count(self._lines.add(chunk))
        except SourceError as error:
            if not self._failed:
                log.warning("the command's output: %s", error)
            self._failed = True
            self._inbox.fail(str(error))
        else:
            self._inbox.put(reading._replace(timed=True), time.monotonic())
