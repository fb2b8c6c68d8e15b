"""A container's own lines, from inside those that its runtime writes."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dvfsd.sources.follow import MOST_LINE_BYTES

# containerd and CRI-O: a time, a stream, and P for a part of a line or F for its end.
_CRI = re.compile(r"\d{4}-\d\d-\d\dT\S+ (stdout|stderr) ([PF])(?::\S*)?(?: |$)")
_DOCKER = '{"log":'


class Line(NamedTuple):
    text: str | None  # None if it was too long to keep
    wrapped: str = ""  # the runtime's line that ended it, if it had one
    on_stderr: bool = False


class _Part(NamedTuple):
    stream: str
    text: str
    ends_line: bool


class Unwrapper:
    """Runtimes split a line every 16 KiB or less, and the two streams may come between each other's parts."""

    def __init__(self) -> None:
        self._parts: dict[str, str | None] = {}

    def lines(self, written: Iterable[bytes]) -> Iterator[Line]:
        for line in (line.decode(errors="replace") for line in written):
            if not (part := _inside(line)):
                yield Line(line)
                continue
            before = self._parts.pop(part.stream, "")
            text = None if before is None or len(before) + len(part.text) > MOST_LINE_BYTES else before + part.text
            if not part.ends_line:
                self._parts[part.stream] = text
            elif text != "":
                yield Line(text, line, part.stream == "stderr")


def _inside(line: str) -> _Part | None:
    if match := _CRI.match(line):
        return _Part(match[1], line[match.end() :], match[2] == "F")
    if line.startswith(_DOCKER):
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            return None
        if isinstance(text := record["log"], str) and record.get("stream") in ("stdout", "stderr"):
            return _Part(record["stream"], text.rstrip("\r\n"), text.endswith("\n"))
    return None
