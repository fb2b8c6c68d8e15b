"""What lines of text say about work: how many there are, a count in them, or a latency in each."""

import json
import re
from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.core.units import split_unit
from dvfsd.sources.running_count import RunningCount
from dvfsd.sources.time_units import REMEDY, SECONDS, compound_s, named_unit_s, unit_name
from dvfsd.sources.wrapping import Line, Unwrapper

# Four to each doubling, from 61 µs to 256 s. The target is added to them, so late lines are counted exactly.
_BOUNDS_S = tuple(2 ** (k / 4) for k in range(-56, 33))
_MOST_MISSES = 100
# Stands for the latency of a line that is a request's, but does not give it.
_UNREAD = "?"
# A container's log has nginx's error log too, and what its entry point prints.
_NGINX_MESSAGE = re.compile(
    r"(\d{4}/\d\d/\d\d [\d:]{8}|nginx:) \[[a-z]+\] |(/docker-entrypoint|\d\d-[\w-]+)\.sh: "
)
# The latency's group in a pattern, with any unit that follows it.
_NAMED_GROUP, _FIRST_GROUP = r"\(\?P<latency>[^()]*\)", r"(?<!\\)\((?!\?)[^()]*\)"
_UNIT = r"(?: ?(?:[nuµm]?s(?:ecs?|econds)?)(?![a-z]))?"


class Tally:
    def __init__(self, spec: SourceSpec) -> None:
        self._spec, self._pattern = spec, re.compile(spec.pattern) if spec.pattern else None
        self.bounds_s = tuple(sorted({*_BOUNDS_S, spec.target_s} - {0.0}))
        self._counts = not spec.histogram and bool(self._pattern and "count" in self._pattern.groupindex)
        self._near_miss = _with_any_latency(spec.pattern) if spec.pattern and not spec.field else None
        self._count, self._requests_on_stderr = RunningCount(), False
        self._misses, self._unwrapper = 0, Unwrapper()
        self.kind = "latency in each line" if spec.histogram else "count in the lines" if self._counts else "lines"

    def reading(self, lines: Iterable[bytes], dropped: int = 0) -> Reading:
        """`dropped` more lines were too long to keep."""
        found: list[object] = [_UNREAD] * dropped if self._spec.histogram else []
        for line in self._unwrapper.lines(lines):
            value = self._value(line)
            if (value is None or value is _UNREAD) and _NGINX_MESSAGE.match(line.text or ""):
                continue
            self._misses = self._misses + 1 if value is None or value is _UNREAD else 0
            if value is not None:
                found.append(value)
        if self._misses >= _MOST_MISSES and (self._spec.histogram or self._spec.field):
            raise SourceError(f"none of the last {_MOST_MISSES} lines fits; check log_format, field or pattern")
        if not self._spec.histogram:
            return Reading(self._count.gain(list(map(str, found))) if self._counts else len(found))
        latencies_s = [seconds for value in found if (seconds := self._seconds(value)) is not None]
        if (unread := len(found) - len(latencies_s)) - found.count(_UNREAD) > max(len(latencies_s), 3):
            raise SourceError("the latency in most lines is not a time; check log_format, field or pattern")
        counts = [0] * (len(self.bounds_s) + 1)
        for seconds in latencies_s:
            counts[bisect_left(self.bounds_s, seconds * (1 - 1e-9))] += 1
        slower = tuple(float(len(latencies_s) - within) for within in accumulate(counts[:-1]))
        return Reading(
            len(latencies_s), bounds_s=self.bounds_s, slower=slower, sum_s=sum(latencies_s), unread=unread
        )

    def _value(self, line: Line) -> object:
        """None if the line is about something else. A pattern may also be written for the runtime's wrapping."""
        if line.text is None:
            return _UNREAD if self._spec.histogram else None
        value = self._found(line.text)
        if value is None and line.wrapped:
            value = self._found(line.wrapped)
        if line.on_stderr and not self._requests_on_stderr:
            self._requests_on_stderr = value is not None
            return value
        return _UNREAD if value is None and self._spec.histogram and self._is_a_request(line.text) else value

    def _found(self, line: str) -> object:
        match = self._pattern.search(line) if self._pattern else None
        if self._pattern and not match:
            return None
        if self._spec.field:
            return _field(line, self._spec.field)
        if not match or not (self._spec.histogram or self._counts):
            return line
        return match[next((name for name in ("count", "latency") if name in match.re.groupindex), 1)]

    def _is_a_request(self, line: str) -> bool:
        """Although it gave no latency."""
        if not self._spec.field:
            return self._spec.only_requests or bool(self._near_miss and self._near_miss.search(line))
        if f'{self._spec.field.rpartition(".")[2]}"' not in line or (
            self._pattern and not self._pattern.search(line)
        ):
            return False
        try:
            json.loads(line)
        except (ValueError, RecursionError):
            return True
        return False

    def _seconds(self, value: object) -> float | None:
        text = str(value)[:256]
        if (seconds := compound_s(text)) is not None:
            return seconds
        # nginx lists the time of each upstream that it tried.
        if len(tries := re.split(", | : ", text)) > 1:
            times_s = [self._seconds(each) for each in tries if each != "-"]
            return None if None in times_s else sum(filter(None, times_s))
        digits, unit = split_unit(text[:64]) or ("", "")
        try:
            number = float(digits)
        except ValueError:
            return None
        if unit not in (*SECONDS, "") or not 0 <= number < 1e18:
            return None
        unit_s = SECONDS.get(unit) or self._spec.unit_s or _field_unit_s(self._spec.field or "")
        if not unit_s:
            raise SourceError(f"the latency in the lines has no unit; {REMEDY}")
        self.kind = f"latency in each line, in {unit_name(unit_s)}"
        return number * unit_s


def _field_unit_s(field: str) -> float | None:
    # nginx's variables are in seconds, and JSON logs usually keep their names.
    return 1.0 if field.rpartition(".")[2] in ("request_time", "upstream_response_time") else named_unit_s(field)


def _field(line: str, path: str) -> object:
    try:
        value = _inside(json.loads(line), path)
    except (ValueError, RecursionError):
        return None
    # As nginx writes for a request that went to no upstream.
    return None if value in ("", "-") else value


def _inside(holder: object, path: str) -> object:
    """Each dot of the path may lead into an object, or be part of a key."""
    if not isinstance(holder, dict):
        return None
    if path in holder:
        return holder[path]
    dots = (index for index, character in enumerate(path) if character == ".")
    values = (_inside(holder.get(path[:dot]), path[dot + 1 :]) for dot in dots)
    return next((value for value in values if value is not None), None)


def _with_any_latency(pattern: str) -> re.Pattern[str] | None:
    """What fits this, and not the pattern, is a request whose time is written in another way."""
    group = _NAMED_GROUP if "(?P<latency>" in pattern else _FIRST_GROUP
    try:
        loose, count = re.subn(group + _UNIT, lambda _: r"\d\S{0,30}?(?: ?[a-zµ]{1,7})?", pattern, count=1)
        # With nothing else to go by, any number would fit.
        return (
            re.compile(loose) if count and re.search(r"[^\W\d]{2}", re.sub(group + _UNIT, "", pattern)) else None
        )
    except re.error:
        return None
