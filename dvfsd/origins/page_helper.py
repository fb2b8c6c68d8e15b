"""The helper that reads pods' pages. Each pod, and each namespace, has a share of its time and no more.

A namespace has two lanes, each with its own time and connections. Every page is first tried in the quick one,
which has tight limits. One that exceeds them goes to the slow lane, and so cannot keep a healthy page waiting.

Threads only wait for the network. The main thread parses, since only there can a timer stop a pattern.
"""

import math
import operator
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
# Shares of one CPU, and how much of its share a lane may save up.
_POD_SHARE, _LANE_SHARE, _BURST_S = 0.02, 0.1, 0.5
_AT_ONCE = 8  # for each lane


class _Limits(NamedTuple):
    timeout_s: float
    most_bytes: int
    most_cpu_s: float


_QUICK, _SLOW = _Limits(0.5, 2**18, 0.04), _Limits(TIMEOUT_S, MOST_BYTES, MOST_CPU_S)
_Lane = tuple[str, _Limits]  # of a namespace


class _Fetched(NamedTuple):
    page: "Page"
    took_s: float
    body: bytes | SourceError
    taken_at: float
    cpu_s: float


class Page:
    def __init__(self, number: int, request: Message) -> None:
        self.number, self.namespace, self.spec = number, request["namespace"], SourceSpec(**request["spec"])
        self.due, self.limits = 0.0, _QUICK
        self.cpu_s = 0.0  # that its last reading took
        self._begin()

    @property
    def lane(self) -> _Lane:
        return self.namespace, self.limits

    def _begin(self) -> None:
        self._meaning, self._series = Meaning(self.spec), set[Series]()

    def fetch(self) -> _Fetched:
        began = time.monotonic()
        chunks = fetch(
            self.spec.location,
            Access(),
            self.limits.timeout_s,
            most_bytes=self.limits.most_bytes,
            most_cpu_s=self.limits.most_cpu_s,
            follows_redirects=False,
        )
        try:
            body: bytes | SourceError = b"".join(chunks)
        except Exception as error:
            body = error if isinstance(error, SourceError) else SourceError("the reply is not HTTP")
        took_s = time.monotonic() - began
        return _Fetched(self, took_s, body, began + took_s / 2, time.thread_time())

    def read(self, body: bytes, now: float, most_cpu_s: float = MOST_CPU_S) -> Reading | None:
        """Raises SourceError. Nothing of the page's own text is kept, since its size is the tenant's choice."""
        try:
            with _cpu_limit(most_cpu_s):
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
def _cpu_limit(most_cpu_s: float) -> Iterator[None]:
    """The timer counts all the threads' time, so it is only the cue to look at this one's."""
    until_s = time.thread_time() + most_cpu_s

    def look(*_: object) -> None:
        if time.thread_time() > until_s:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise _TooSlowError

    signal.signal(signal.SIGPROF, look)
    signal.setitimer(signal.ITIMER_PROF, most_cpu_s, most_cpu_s / 10)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


class Reader:
    def __init__(self) -> None:
        self.news: queue.SimpleQueue[Message | _Fetched] = queue.SimpleQueue()
        self._pages: dict[int, Page] = {}
        self._fetched: list[_Fetched] = []
        self._under_way = Counter[_Lane]()
        self._free_at: defaultdict[_Lane, float] = defaultdict(float)  # when a lane has paid for its time

    def read_requests(self) -> None:
        for request in requests():
            self.news.put(request)

    def run(self) -> None:
        while True:
            wait_s = self._launch(time.monotonic())
            with suppress(queue.Empty):
                self._take(self.news.get(timeout=0 if self._fetched else wait_s))
            if self._fetched and self.news.empty():
                # The quick lanes go first, and then whichever has used the least.
                self._fetched.sort(key=lambda each: (each.page.limits is _QUICK, -self._free_at[each.page.lane]))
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
        for page in sorted(self._pages.values(), key=lambda page: page.due + page.cpu_s / _POD_SHARE):
            due = max(page.due, self._free_at[page.lane] - _BURST_S / _LANE_SHARE)
            if due > now:
                next_at = min(next_at, due)
            elif self._under_way[page.lane] < _AT_ONCE:
                self._under_way[page.lane] += 1
                page.due = math.inf
                threading.Thread(target=lambda page=page: self.news.put(page.fetch()), daemon=True).start()
        return next_at - now

    def _finish(self, fetched: _Fetched) -> None:
        page, took_s, body, taken_at, cpu_s = fetched
        began_s, news = time.thread_time(), dict[str, object]()
        try:
            if isinstance(body, SourceError):
                raise body
            if reading := page.read(body, taken_at, page.limits.most_cpu_s):
                news = {"reading": to_wire(reading), "taken_at": taken_at}
        except SourceError as error:
            news = fault_to_wire(error)
        now, page.cpu_s = time.monotonic(), cpu_s + time.thread_time() - began_s
        self._under_way[page.lane] -= 1
        self._free_at[page.lane] = max(self._free_at[page.lane], now) + page.cpu_s / _LANE_SHARE
        fits = isinstance(body, bytes) and all(map(operator.lt, (took_s, len(body), page.cpu_s), _QUICK))
        # A failure under the quick limits may be their doing, so the page is not blamed for it.
        exceeds_quick, page.limits = page.limits is _QUICK and not fits, _QUICK if fits else _SLOW
        if exceeds_quick and "reading" not in news:
            page.due = now
            return
        if news and self._pages.get(page.number) is page:
            tell({"number": page.number, **news})
        # Each page has an equal part of its lane's time and connections.
        sharers = max(sum(other.lane == page.lane for other in self._pages.values()), 1)
        share = min(_POD_SHARE, _LANE_SHARE / sharers)
        page.due = taken_at + max(POLL_S, page.cpu_s / share, took_s * sharers / _AT_ONCE)


def main() -> None:
    with suppress(OSError):
        os.nice(5)
    reader = Reader()
    threading.Thread(target=reader.read_requests, daemon=True).start()
    reader.run()


if __name__ == "__main__":
    main()
