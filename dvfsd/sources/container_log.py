"""The lines that a container prints, from its runtime's file or from the journal."""

import json
import os
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from dvfsd.core.errors import SourceError, reason
from dvfsd.sources.follow import MOST_BEHIND_BYTES, MOST_LINE_BYTES, TOO_FAST, Follower, Lines, LineSource

_RETRY_S = 5.0


class Logging(Protocol):
    @property
    def id(self) -> str: ...

    @property
    def log_path(self) -> str: ...


class ContainerLog:
    """A container that is made anew is another workload's life, so `find` is asked only until it answers."""

    def __init__(self, root: Path, find: Callable[[], Logging]) -> None:
        self._root, self._find, self.dropped = root, find, 0
        self._log: LineSource | None = None

    def lines(self, now: float) -> list[bytes]:
        if not self._log:
            found = self._find()
            path = found.log_path.lstrip("/")
            self._log = Follower(str(self._root / path)) if path else JournalFollower(self._root, found.id)
        lines, self.dropped = self._log.lines(now), self._log.dropped
        return lines

    def close(self) -> None:
        if self._log:
            self._log.close()


class JournalFollower:
    """A thread drains journalctl, whose pipe would fill between two looks."""

    def __init__(self, root: Path, container_id: str) -> None:
        # Anyone may write a container's id into an entry, but not root's uid.
        self._argv = ["journalctl", "--follow", "--lines=0", "--quiet", "--all", "--output=json", "_UID=0"]
        self._argv += ["--output-fields=MESSAGE,CONTAINER_PARTIAL_MESSAGE", f"CONTAINER_ID_FULL={container_id}"]
        if root.resolve() != Path("/"):
            self._argv.append(f"--root={root}")
        self._child: subprocess.Popen[bytes] | None = None
        self._lock, self._unread, self._overrun = threading.Lock(), bytearray(), False
        self._retry_at, self._fault, self.dropped = float("-inf"), "", 0

    def lines(self, now: float) -> list[bytes]:
        if not self._child or self._child.poll() is not None:
            self._start(now)
        with self._lock:
            chunk, self._unread, overrun, self._overrun = bytes(self._unread), bytearray(), self._overrun, False
        if overrun:
            self._entries, self._part = Lines(midway=True), b""
            raise SourceError(TOO_FAST)
        lines = [line for entry in self._entries.add(chunk) if (line := self._line(entry))]
        self.dropped, self._entries.dropped = self._entries.dropped, 0
        return lines

    def close(self) -> None:
        if self._child:
            self._child.kill()
            self._child = None

    def _start(self, now: float) -> None:
        if self._child:
            self._fault, self._child = f"journalctl ended with status {self._child.returncode}", None
        elif now >= self._retry_at:
            self._retry_at, self._entries, self._part = now + _RETRY_S, Lines(), b""
            try:
                quiet = subprocess.DEVNULL
                self._child = subprocess.Popen(self._argv, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet)
                threading.Thread(target=self._drain, args=(self._child,), daemon=True).start()
                return
            except OSError as error:
                self._fault = f"journalctl cannot be run: {reason(error)}"
        raise SourceError(self._fault)

    def _drain(self, child: subprocess.Popen[bytes]) -> None:
        with child:
            while child.stdout and (chunk := os.read(child.stdout.fileno(), 2**16)):
                with self._lock:
                    self._unread += chunk
                    if len(self._unread) > MOST_BEHIND_BYTES:
                        self._unread, self._overrun = bytearray(), True

    def _line(self, entry: bytes) -> bytes:
        """Nothing until a line that the runtime has split is whole."""
        try:
            fields = json.loads(entry)
            # What is not printable comes as a list of bytes.
            text = message.encode() if isinstance(message := fields["MESSAGE"], str) else bytes(message)
        except (ValueError, LookupError, TypeError):
            return b""
        line, self._part = self._part + text, b""
        if fields.get("CONTAINER_PARTIAL_MESSAGE") == "true":
            self._part = line[: MOST_LINE_BYTES + 1]
            return b""
        if len(line) > MOST_LINE_BYTES:
            self._entries.dropped += 1
            return b""
        return line.rstrip(b"\r\n")
