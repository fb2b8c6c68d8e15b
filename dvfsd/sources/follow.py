"""The lines that are added to a file, through rotation and truncation."""

import math
import os
from typing import Protocol

from dvfsd.core.errors import SourceError, reason
from dvfsd.core.storage import open_regular

MOST_LINE_BYTES, MOST_BEHIND_BYTES = 2**16, 32 * 2**20
TOO_FAST = "the log grows faster than it can be read; use a page of metrics instead"
# A writer goes on with a file that was moved away, until it is told to open the new one.
_ROTATED_S = 30.0
_MARK_BYTES = 64


class LineSource(Protocol):
    dropped: int  # lines that were too long, at the last look

    def lines(self, now: float) -> list[bytes]:
        """Those that are new. Raises SourceError."""

    def close(self) -> None: ...


class Lines:
    """Joins chunks into lines. A line that is too long is dropped whole, and counted."""

    def __init__(self, *, midway: bool = False) -> None:
        self._rest, self._dropping, self.dropped = b"", midway, 0

    def add(self, chunk: bytes) -> list[bytes]:
        # Progress meters end their lines with a carriage return.
        *lines, self._rest = (self._rest + chunk).replace(b"\r", b"\n").split(b"\n")
        if self._dropping and lines:
            lines, self._dropping = lines[1:], False
        if len(self._rest) > MOST_LINE_BYTES:
            if not self._dropping:
                self.dropped += 1
            self._rest, self._dropping = b"", True
        self.dropped += sum(len(line) > MOST_LINE_BYTES for line in lines)
        return [line for line in lines if 0 < len(line) <= MOST_LINE_BYTES]


class _Open:
    def __init__(self, path: str, *, from_start: bool) -> None:
        self.descriptor, status = open_regular(path)
        self.identity = status.st_dev, status.st_ino
        self._offset, self._mark, self._lines = 0, b"", Lines()
        self._go_to(0 if from_start else status.st_size)

    def lines(self) -> list[bytes]:
        size = os.fstat(self.descriptor).st_size
        # A file that was emptied may already have grown past the old end, so its last bytes are compared.
        if os.pread(self.descriptor, len(self._mark), self._offset - len(self._mark)) != self._mark:
            self._go_to(0)
        if size - self._offset > MOST_BEHIND_BYTES:
            self._go_to(size)
            raise SourceError(TOO_FAST)
        chunk = os.pread(self.descriptor, max(size - self._offset, 0), self._offset)
        self._offset, self._mark = self._offset + len(chunk), (self._mark + chunk[-_MARK_BYTES:])[-_MARK_BYTES:]
        # A writer without O_APPEND leaves a hole where the file was emptied.
        return self._lines.add(chunk.lstrip(b"\0"))

    def take_dropped(self) -> int:
        dropped, self._lines.dropped = self._lines.dropped, 0
        return dropped

    def _go_to(self, offset: int) -> None:
        self._offset = offset
        self._mark = os.pread(self.descriptor, min(offset, _MARK_BYTES), max(offset - _MARK_BYTES, 0))
        self._lines = Lines(midway=self._mark[-1:] not in b"\r\n")


class Follower:
    """What the file held before the first look is history, and is passed over."""

    def __init__(self, path: str) -> None:
        self._path, self._rotated_at = path, -math.inf
        self._files: list[_Open] = []  # the newest last
        self.written_at = math.nan  # by the wall clock
        self.dropped = 0

    def lines(self, now: float) -> list[bytes]:
        try:
            self._reopen(now)
            lines = [line for file in self._files for line in file.lines()]
        except OSError as error:
            raise SourceError(reason(error)) from error
        self.dropped = sum(file.take_dropped() for file in self._files)
        while len(self._files) > (1 if now - self._rotated_at > _ROTATED_S else 2):
            os.close(self._files.pop(0).descriptor)
        return lines

    def close(self) -> None:
        while self._files:
            os.close(self._files.pop().descriptor)

    def _reopen(self, now: float) -> None:
        try:
            status = os.stat(self._path)
        except FileNotFoundError:
            if self._files:
                return
            raise
        self.written_at = status.st_mtime
        if not self._files or self._files[-1].identity != (status.st_dev, status.st_ino):
            self._files.append(_Open(self._path, from_start=bool(self._files)))
            self._rotated_at = now
