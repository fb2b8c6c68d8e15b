"""Sources that are a page of metrics, or just a number, in a file or at a URL."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from dvfsd.core.errors import SourceError, reason
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.core.storage import open_regular
from dvfsd.sources.exposition import Exposition, Family, Series
from dvfsd.sources.fetch import MOST_BYTES, fetch
from dvfsd.sources.file_age import FileAge
from dvfsd.sources.meaning import Meaning
from dvfsd.sources.poller import TIMEOUT_S, Poller, while_affordable
from dvfsd.sources.selector import Selector
from dvfsd.sources.spec import is_url

_CHUNK_BYTES = 2**18
# A larger file is never read in the step, even once.
_LARGE_BYTES = 2 * 2**20
_SMALL_BYTES = 2**14


class Page:
    def __init__(self, spec: SourceSpec) -> None:
        self._spec = spec
        self.written_at = math.nan  # by the wall clock, if it is a file

    @property
    def may_be_slow(self) -> bool:
        with suppress(OSError, ValueError):
            return is_url(self._spec.location) or os.stat(self._spec.location).st_size > _LARGE_BYTES
        return False

    def chunks(self) -> Iterator[bytes]:
        """May block. The page is never held whole."""
        if is_url(self._spec.location):
            yield from fetch(self._spec.location, self._spec.access, TIMEOUT_S)
            return
        try:
            descriptor, status = open_regular(self._spec.location)
            try:
                if status.st_size > MOST_BYTES:
                    raise OSError(f"larger than the limit of {MOST_BYTES >> 20} MiB")
                self.written_at = status.st_mtime
                yield from iter(lambda: os.read(descriptor, min(status.st_size + 4096, _CHUNK_BYTES)), b"")
            finally:
                os.close(descriptor)
        except OSError as error:
            raise SourceError(reason(error)) from error


class PageSource:
    def __init__(self, spec: SourceSpec) -> None:
        self._page, self._meaning = Page(spec), Meaning(spec)
        self._exposition = Exposition(Selector(spec.metric), histogram=spec.histogram) if spec.metric else None
        self._poller = Poller(self._read, spec.poll_s, beside=self._page.may_be_slow)
        self._family: Family | None = None
        self._small_page: list[bytes] = []  # the text of that family, if it is short enough to keep
        self._age = FileAge()

    @property
    def kind(self) -> str:
        return self._meaning.kind

    def lifetime(self) -> Reading | None:
        return self._family and self._meaning.lifetime(self._family)

    def poll(self, now: float) -> Reading | None:
        polled = self._poller.poll(now)
        if not polled or not (reading := polled[0]):
            return None
        return reading._replace(age_s=reading.age_s + polled[1], notice=self._poller.notice)

    def close(self) -> None:
        """The page is opened anew at each poll, since writers replace it."""

    def _read(self, now: float) -> Reading | None:
        chunks = while_affordable(self._page.chunks())
        head = list(islice(chunks, 2))
        # A counter's file is often read more often than it is written, and parsing costs more than reading.
        if not (self._family and head and head == self._small_page):
            self._small_page, chunks = [], chain(head, chunks)
            self._family = (
                self._exposition.family(chunks) if self._exposition else _plain_number(next(chunks, b""))
            )
            self._small_page = head if len(head) == 1 and len(head[0]) <= _SMALL_BYTES else []
        return self._age.dated(self._meaning.reading(self._family, now), self._page.written_at, now)


def _plain_number(text: bytes) -> Family:
    try:
        return Family("the count", "", "", {Series("value"): float(text.decode("utf-8-sig"))})
    except ValueError:
        raise SourceError("does not hold just one count; for Prometheus text, name the metric") from None
