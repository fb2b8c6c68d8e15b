"""Counts the work that a command reports, and publishes it as a page that any dvfsd can read."""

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
from pathlib import Path

import numpy as np

from dvfsd.backend import Reading
from dvfsd.errors import SourceError
from dvfsd.logs import log
from dvfsd.sources.follow import Lines

COUNTER, HISTOGRAM = "items_total", "item_seconds"
_PUBLISH_S = 0.02


class Relay:
    """The command writes to `inlet`. If there is an `outlet`, every byte goes on to it, unchanged and at once."""

    def __init__(self, page: Path, count: Callable[[Iterable[bytes]], Reading], outlet: int | None) -> None:
        self._page, self._count, self._outlet = page, count, outlet
        if outlet is not None and os.isatty(outlet):
            # On a pipe, the command would buffer its output and drop its colours.
            self._reader, self.inlet = pty.openpty()
            tty.setraw(self.inlet)
            fcntl.ioctl(self.inlet, termios.TIOCSWINSZ, fcntl.ioctl(outlet, termios.TIOCGWINSZ, bytes(8)))
        else:
            self._reader, self.inlet = os.pipe()
        self._lines, self._ended, self._failed = Lines(), threading.Event(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._bounds_s = count([]).bounds_s
        self._totals = np.zeros(2 + len(self._bounds_s))  # the count, the sum, and those slower than each bound
        self._publish()

    def start(self) -> None:
        """Once the command has its own copy of the inlet."""
        os.close(self.inlet)
        self._thread.start()

    def finish(self) -> None:
        """Passes on what is left. It does not wait for other processes that may hold the inlet."""
        self._ended.set()
        self._thread.join()

    def _run(self) -> None:
        due, published_at = False, 0.0
        # Closing the reader is how the command learns that its own reader has gone.
        with suppress(OSError), open(self._reader, "rb", buffering=0) as reader:
            while True:
                ended = self._ended.is_set()
                if select.select([reader], [], [], 0 if ended else _PUBLISH_S if due else 0.1)[0]:
                    if not (chunk := reader.read(2**16)):
                        return
                    self._pass_on(chunk)
                    due |= self._add(chunk)
                elif ended:
                    return
                if due and time.monotonic() - published_at >= _PUBLISH_S:
                    self._publish()
                    due, published_at = False, time.monotonic()

    def _pass_on(self, chunk: bytes) -> None:
        while chunk and self._outlet is not None:
            select.select([], [self._outlet], [])
            with suppress(BlockingIOError):
                chunk = chunk[os.write(self._outlet, chunk) :]

    def _add(self, chunk: bytes) -> bool:
        try:
            reading = self._count(self._lines.add(chunk))
        except SourceError as error:
            if not self._failed:
                log.warning("the command's output: %s", error)
            self._failed = True
            return False
        self._totals += [reading.total, reading.sum_s, *reading.slower]
        return bool(reading.total)

    def _publish(self) -> None:
        total, sum_s, *slower = self._totals.tolist()
        within = zip((*self._bounds_s, "+Inf"), (total - count for count in (*slower, 0.0)), strict=True)
        lines = [f"{COUNTER} {total}\n", f"{HISTOGRAM}_sum {sum_s}\n"]
        lines += [f'{HISTOGRAM}_bucket{{le="{bound}"}} {count}\n' for bound, count in within]
        # A full disk must stop the steering, and never the command's output.
        with suppress(OSError):
            (new := self._page.with_suffix(".new")).write_text("".join(lines))
            new.replace(self._page)
