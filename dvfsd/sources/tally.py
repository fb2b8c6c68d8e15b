"""What lines of text say about work: how many there are, a count in them, or a latency in each."""

import json
import re
from bisect import bisect_left
from collections.abc import Iterable
from itertools import accumulate

from dvfsd.backend import Reading, SourceSpec
from dvfsd.errors import SourceError
from dvfsd.inputs.units import split_unit
from dvfsd.sources.time_units import REMEDY, SECONDS, named_unit_s, unit_name

# Four to each doubling, from 61 µs to 256 s. The target is added to them, so late lines are counted exactly.
_BOUNDS_S = tuple(2 ** (k / 4) for k in range(-56, 33))
_MOST_MISSES = 100


class Tally:
    def __init__(self, spec: SourceSpec) -> None:
        self._spec, self._pattern = spec, re.compile(spec.pattern) if spec.pattern else None
        self.bounds_s = tuple(sorted({*_BOUNDS_S, spec.target_s} - {0.0}))
        self._counts = not spec.histogram and bool(self._pattern and "count" in self._pattern.groupindex)
        self._last_count: float | None = None
        self._misses = 0
        self.kind = "latency in each line" if spec.histogram else "count in the lines" if self._counts else "lines"

    def reading(self, lines: Iterable[bytes]) -> Reading:
        found = []
        for line in lines:
            value = self._value(line.decode(errors="replace"))
            self._misses = self._misses + 1 if value is None else 0
            found += [value] * (value is not None)
        if self._misses >= _MOST_MISSES and (self._spec.histogram or self._spec.field):
            raise SourceError(f"none of the last {_MOST_MISSES} lines fits; check log_format, field or pattern")
        if not self._spec.histogram:
            return Reading(self._counted(found) if self._counts else len(found))
        latencies_s = [seconds for value in found if (seconds := self._seconds(value)) is not None]
        if len(found) - len(latencies_s) > max(len(latencies_s), 3):
            raise SourceError("the latency in most lines is not a time; check log_format, field or pattern")
        counts = [0] * (len(self.bounds_s) + 1)
        for seconds in latencies_s:
            counts[bisect_left(self.bounds_s, seconds * (1 - 1e-9))] += 1
        slower = tuple(float(len(latencies_s) - within) for within in accumulate(counts[:-1]))
        return Reading(len(latencies_s), False, 0.0, self.bounds_s, slower, sum(latencies_s))

    def _value(self, line: str) -> object:
        match = self._pattern.search(line) if self._pattern else None
        if self._pattern and not match:
            return None
        if self._spec.field:
            return _field(line, self._spec.field)
        if not match or not (self._spec.histogram or self._counts):
            return line
        return match[next((name for name in ("count", "latency") if name in match.re.groupindex), 1)]

    def _counted(self, found: list[object]) -> float:
        total = 0.0
        for count in (float(text) for text in map(str, found) if re.fullmatch(r"[0-9]{1,25}(\.[0-9]*)?", text)):
            # A count that has fallen began again.
            total += max(count - self._last_count, 0.0) if self._last_count is not None else 0.0
            self._last_count = count
        return total

    def _seconds(self, value: object) -> float | None:
        digits, unit = split_unit(str(value)[:64]) or ("", "")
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
        value = json.loads(line)
        for key in [path] if path in value else path.split("."):
            value = value[key]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return value
