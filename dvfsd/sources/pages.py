"""Sources that are a page of text: a file, read in the step, or a URL, read beside it."""

import math
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from dvfsd.backend import Reading, SourceSpec
from dvfsd.errors import SourceError, reason
from dvfsd.sources.counters import TOTAL, Differ
from dvfsd.sources.exposition import Exposition, Series
from dvfsd.sources.fetch import fetch
from dvfsd.sources.selector import Selector
from dvfsd.sources.spec import is_url
from dvfsd.storage import read_regular
from dvfsd.timing import Background

T = TypeVar("T")
MOST_BYTES = 16 * 2**20
TIMEOUT_S = 2.0


class Page:
    """Reads and parses, and may block while it does."""

    def __init__(self, spec: SourceSpec) -> None:
        self._location = spec.location
        self.exposition = Exposition(Selector(spec.metric), histogram=spec.histogram) if spec.metric else None

    def read(self) -> bytes:
        if is_url(self._location):
            return fetch(self._location, TIMEOUT_S, MOST_BYTES)
        try:
            return read_regular(self._location, MOST_BYTES)
        except OSError as error:
            raise SourceError(reason(error)) from error

    def parse(self, page: bytes) -> dict[Series, float]:
        if self.exposition:
            return self.exposition.values(page)
        try:
            value = float(page.decode("utf-8-sig"))
        except ValueError:
            value = math.nan
        if not 0 <= value < 1e30:
            raise SourceError("does not hold just one count; for Prometheus text, name the metric")
        return {TOTAL: value}


class Poller(Generic[T]):
    """A file is read at once. For a URL, one poll starts a request and a later one collects it."""

    def __init__(self, spec: SourceSpec, parse: Callable[[bytes], T]) -> None:
        self._page, self._parse, self._poll_s, self._is_url = Page(spec), parse, spec.poll_s, is_url(spec.location)
        self._request: Background[tuple[T, float]] | None = None
        self._asked_at = -math.inf

    def poll(self, now: float) -> tuple[T, float] | None:
        """What the page holds, and how many seconds old that is."""
        if not self._is_url:
            return self._parse(self._page.read()), 0.0
        finished, waited_s = None, now - self._asked_at
        if self._request and self._request.done():
            finished, self._request = self._request, None
        if not self._request and waited_s >= 0.98 * self._poll_s:
            self._request, self._asked_at = Background(self._get), now
        elif self._request and waited_s > 2 * TIMEOUT_S:
            # A name look-up has no time limit of its own.
            raise SourceError(f"no reply within {TIMEOUT_S:g} s")
        if not finished:
            return None
        values, took_s = finished.result()
        return values, max(waited_s - took_s / 2, 0.0)

    def _get(self) -> tuple[T, float]:
        began = time.monotonic()
        page = self._page.read()
        took_s = time.monotonic() - began
        return self._parse(page), took_s

    def close(self) -> None:
        self._request = None


class PageSource:
    def __init__(self, spec: SourceSpec) -> None:
        self._poller, self._differ = Poller(spec, Page(spec).parse), Differ()

    def poll(self, now: float) -> Reading | None:
        if not (polled := self._poller.poll(now)):
            return None
        reading = self._differ.reading(polled[0])
        return reading and reading._replace(age_s=polled[1])

    def close(self) -> None:
        self._poller.close()
