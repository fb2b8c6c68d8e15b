"""The helper that reads pods' pages. Each pod, and each namespace, has a share of its time and no more.

Threads only wait for the network. The main thread parses, since only there can a timer stop a pattern.
"""

import os
import queue
import signal
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Access, Reading, SourceSpec
from dvfsd.origins.helper import Message, requests, tell
from dvfsd.sources.exposition import Exposition, Series
from dvfsd.sources.fetch import fetch
from dvfsd.sources.inbox import fault_to_wire, to_wire
from dvfsd.sources.meaning import Meaning
from dvfsd.sources.selector import Selector

POLL_S, TIMEOUT_S = 2.0, 3.0
MOST_BYTES, MOST_SERIES, MOST_CPU_S = 4 * 2**20, 4096, 0.25
# Shares of one CPU, and how much of its share a namespace may save up.
_POD_SHARE, _NAMESPACE_SHARE, _BURST_S = 0.02, 0.1, 0.5
_AT_ONCE = 8  # for each namespace


class _Fetched(NamedTuple):
    page: "Page"
    body: bytes | SourceError
    taken_at: float
    cpu_s: float


class Page:
    def __init__(self, number: int, request: Message) -> None:
        self.number, self.namespace, self.spec = number, request["namespace"], SourceSpec(**request["spec"])
        self.due = 0.0
        self._begin()

    def _begin(self) -> None:
        self._meaning, self._series = Meaning(self.spec), set[Series]()

    def fetch(self) -> _Fetched:
        began = time.monotonic()
        chunks = fetch(
            self.spec.location,
            Access(),
            TIMEOUT_S,
            most_bytes=MOST_BYTES,
            most_cpu_s=MOST_CPU_S,
            follows_redirects=False,
        )
        try:
            body: bytes | SourceError = b"".join(chunks)
        except Exception as error:
            body = error if isinstance(error, SourceError) else SourceError("the reply is not HTTP")
        return _Fetched(self, body, (began + time.monotonic()) / 2, time.thread_time())

    def read(self, body: bytes, now: float) -> Reading | None:
        """Raises SourceError. Nothing of the page's own text is kept, since its size is the tenant's choice."""
        try:
            with _cpu_limit():
                exposition = Exposition(Selector(self.spec.metric or ""), histogram=self.spec.histogram)
                family = exposition.family([body])
                values = {s._replace(labels=(("", str(hash(s.labels))),)): v for s, v in family.values.items()}
                self._series.update(values)
                if len(self._series) > MOST_SERIES:
                    self._begin()
                    raise SourceError(
                        f"more than {MOST_SERIES} series have matched; narrow the metric with labels"
                    )
                return self._meaning.reading(family._replace(values=values), now)
        except SourceError:
            raise
        except Exception as error:
            self._begin()
            slow = f"it takes over {MOST_CPU_S:g} s of CPU time to parse; serve a smaller page"
            raise SourceError(
                slow if isinstance(error, _TooSlowError) else "it is not a page of metrics"
            ) from None


class _TooSlowError(Exception):
    pass


@contextmanager
def _cpu_limit() -> Iterator[None]:
    """The timer counts all the threads' time, so it is only the cue to look at this one's."""
    until_s = time.thread_time() + MOST_CPU_S

    def look(*_: object) -> None:
        if time.thread_time() > until_s:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise _TooSlowError

    signal.signal(signal.SIGPROF, look)
    signal.setitimer(signal.ITIMER_PROF, MOST_CPU_S, MOST_CPU_S / 10)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


class Reader:
    def __init__(self) -> None:
        self.news: queue.SimpleQueue[Message | _Fetched] = queue.SimpleQueue()
        self._pages: dict[int, Page] = {}
        self._fetched: list[_Fetched] = []
        self._under_way = Counter[str]()
        self._free_at: defaultdict[str, float] = defaultdict(float)  # when a namespace has paid for its time

    def read_requests(self) -> None:
        for request in requests():
            self.news.put(request)

    def run(self) -> None:
        while True:
            wait_s = self._launch(time.monotonic())
            with suppress(queue.Empty):
                self._take(self.news.get(timeout=0 if self._fetched else wait_s))
            if self._fetched and self.news.empty():
                # Whoever has used the least goes first.
                self._fetched.sort(key=lambda each: -self._free_at[each.page.namespace])
                self._finish(self._fetched.pop())

    def _take(self, news: Message | _Fetched) -> None:
        if isinstance(news, _Fetched):
            self._fetched.append(news)
        elif news["page"]:
            self._pages[news["number"]] = Page(news["number"], news["page"])
        else:
            self._pages.pop(news["number"], None)
            now = time.monotonic()
            self._free_at = defaultdict(float, {name: at for name, at in self._free_at.items() if at > now})
            self._under_way = +self._under_way

    def _launch(self, now: float) -> float:
        """Returns how long there is until another may be due."""
        next_at = now + POLL_S
        for page in sorted(self._pages.values(), key=lambda page: page.due):
            due = max(page.due, self._free_at[page.namespace] - _BURST_S / _NAMESPACE_SHARE)
            if due > now:
                next_at = min(next_at, due)
            elif self._under_way[page.namespace] < _AT_ONCE:
                self._under_way[page.namespace] += 1
                page.due = float("inf")
                threading.Thread(target=lambda page=page: self.news.put(page.fetch()), daemon=True).start()
        return next_at - now

    def _finish(self, fetched: _Fetched) -> None:
        page, body, taken_at, cpu_s = fetched
        began_s, news = time.thread_time(), dict[str, object]()
        try:
            if isinstance(body, SourceError):
                raise body
            if reading := page.read(body, taken_at):
                news = {"reading": to_wire(reading), "taken_at": taken_at}
        except SourceError as error:
            news = fault_to_wire(error)
        if news and self._pages.get(page.number) is page:
            tell({"number": page.number, **news})
        now, cpu_s = time.monotonic(), cpu_s + time.thread_time() - began_s
        self._under_way[page.namespace] -= 1
        self._free_at[page.namespace] = max(self._free_at[page.namespace], now) + cpu_s / _NAMESPACE_SHARE
        # One that is slow to answer must leave room for the others in its namespace.
        backoff_s = 8 * (now - taken_at) if isinstance(body, SourceError) else 0.0
        page.due = taken_at + max(POLL_S, cpu_s / _POD_SHARE, backoff_s)


def main() -> None:
    with suppress(OSError):
        os.nice(5)
    reader = Reader()
    threading.Thread(target=reader.read_requests, daemon=True).start()
    reader.run()


if __name__ == "__main__":
    main()
