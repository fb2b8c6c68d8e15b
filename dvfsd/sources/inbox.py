"""Readings that someone else takes, and delivers between steps."""

import math
import threading
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from dvfsd.core.errors import SourceError
from dvfsd.core.logs import printable
from dvfsd.core.readings import Reading

MOST_BOUNDS, _MOST_FAULT_CHARACTERS = 160, 400
_MOST_COUNT, _LEAST_S, _MOST_S = 1e15, 1e-12, 1e6


class Inbox:
    """Readings that arrive between two polls are added up. Times are by the monotonic clock."""

    def __init__(self) -> None:
        self._lock, self._taken_at = threading.Lock(), -math.inf
        self._reading: Reading | None = None
        self._fault = ""

    def put(self, reading: Reading, now: float) -> None:
        with self._lock:
            before, self._fault = self._reading, ""
            if not before or reading.total or not before.total:
                self._taken_at = now - reading.age_s
            self._reading = _sum(before, reading) if before else reading

    def fail(self, fault: str) -> None:
        with self._lock:
            self._reading, self._fault = None, fault

    def deliver(self, news: Mapping[Any, Any], taken_at: float, *, histogram: bool) -> None:
        """`news` has a `fault` or a `reading`, from a sender that is not trusted."""
        try:
            if "fault" in news:
                raise SourceError(printable(str(news["fault"])[:_MOST_FAULT_CHARACTERS]))
            self.put(from_wire(news.get("reading"), histogram=histogram), taken_at)
        except SourceError as error:
            self.fail(str(error))

    def poll(self, now: float) -> Reading | None:
        with self._lock:
            if self._fault:
                raise SourceError(self._fault)
            reading, self._reading = self._reading, None
            return reading and reading._replace(age_s=max(now - self._taken_at, 0.0))

    def close(self) -> None:
        """It outlives a workload that is built anew."""


def has_news(reading: Reading) -> bool:
    return bool(reading.total or reading.unread or reading.restarted)


def _sum(first: Reading, second: Reading) -> Reading:
    if not has_news(second):
        return first
    if first.restarted or second.restarted or (first.total and first.bounds_s != second.bounds_s):
        return Reading(restarted=True)
    slower = tuple(map(sum, zip(first.slower, second.slower, strict=True))) if first.total else second.slower
    return second._replace(
        total=first.total + second.total,
        slower=slower,
        sum_s=first.sum_s + second.sum_s,
        unread=first.unread + second.unread,
    )


def to_wire(reading: Reading) -> dict[str, Any]:
    """Raises SourceError if it is too large to send."""
    return _bounded(reading)._asdict()


def fault_to_wire(error: SourceError) -> dict[str, Any]:
    return {"fault": str(error)[:_MOST_FAULT_CHARACTERS]}


def from_wire(fields: object, *, histogram: bool) -> Reading:
    """The sender is not trusted. Raises SourceError unless a source could have given it."""
    try:
        given = _bounded(Reading(**fields))  # type: ignore[arg-type]
        reading = Reading(
            total=_within(given.total, _MOST_COUNT),
            restarted=bool(given.restarted),
            age_s=_within(given.age_s, _MOST_S),
            bounds_s=tuple(_within(bound, _MOST_S) for bound in given.bounds_s),
            slower=tuple(_within(count, 1.000001 * given.total) for count in given.slower),
            sum_s=_within(given.sum_s, _MOST_COUNT * _MOST_S),
            timed=bool(given.timed),
            quantile_s=None if given.quantile_s is None else _within(given.quantile_s, _MOST_S),
            lag_s=_within(given.lag_s, _MOST_S),
            unread=_within(given.unread, _MOST_COUNT),
        )
    except (TypeError, ValueError, OverflowError):
        raise SourceError("it gives a number that no count or latency could be") from None
    fits = len(reading.slower) == len(reading.bounds_s) and all(
        a < b for a, b in pairwise((_LEAST_S, *reading.bounds_s))
    )
    if not fits or (histogram and reading.total and not reading.bounds_s and reading.quantile_s is None):
        raise SourceError("its buckets do not make a histogram")
    return reading


def _bounded(reading: Reading) -> Reading:
    if len(reading.bounds_s) > MOST_BOUNDS:
        raise SourceError(f"it has more than {MOST_BOUNDS} buckets; use fewer")
    return reading


def _within(number: float, most: float) -> float:
    if not 0 <= number <= most:
        raise ValueError
    return float(number)
