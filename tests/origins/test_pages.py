"""Pods' pages, read by the real helper from servers on loopback."""

import gzip
import threading
import time
from contextlib import ExitStack, closing
from itertools import count

import pytest

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import SourceSpec
from dvfsd.origins.page_helper import MOST_BYTES, MOST_SERIES, Page
from dvfsd.origins.pod_pages import PodPages, Wanted
from dvfsd.sources.inbox import Inbox, to_wire
from harness import eventually, http_server

OK = b"HTTP/1.0 200 OK\r\n\r\n"


def counting():
    numbers = count()
    return lambda handler: handler.wfile.write(OK + b"items_total %d\n" % next(numbers))


def endless(head, part):
    def answer(handler):
        handler.wfile.write(head)
        while True:
            handler.wfile.write(part * 1000)

    return answer


def page_of(body, head=OK):
    return lambda handler: handler.wfile.write(head + body)


def test_a_slow_huge_or_malformed_page_is_that_pods_fault_alone():
    redirected, never = [], threading.Event()
    with ExitStack() as stack:
        target = stack.enter_context(http_server(redirected.append))
        bad = {
            "no whole reply": lambda _: never.wait(30),
            "larger than the limit": page_of(
                gzip.compress(b"#" * 9 * MOST_BYTES), b"HTTP/1.0 200 OK\r\nContent-Encoding: gzip\r\n\r\n"
            ),
            "reply": endless(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", b"1\r\n#\r\n"),
            "malformed": page_of(b"items_total{{{ 1\n"),
            "negative": page_of(b"items_total NaN\n"),
            "redirects": page_of(b"", f"HTTP/1.0 302 x\r\nLocation: {target}\r\n\r\n".encode()),
        }
        urls = {
            name: stack.enter_context(http_server(answer)) for name, answer in (bad | {"": counting()}).items()
        }
        stack.callback(never.set)
        inboxes, faults, items = {name: Inbox() for name in urls}, {}, []
        pages = stack.enter_context(closing(PodPages()))
        pages.want(Wanted("bad" * bool(n), SourceSpec(url, "items_total"), inboxes[n]) for n, url in urls.items())

        def step():
            pages.deliver(time.monotonic())
            for name, inbox in inboxes.items():
                try:
                    items.extend(reading.total for reading in filter(None, [inbox.poll(time.monotonic())]))
                except SourceError as error:
                    faults[name] = str(error)
            return len(faults) >= len(bad) and sum(items) >= 2

        eventually(step, 60)
    assert [name for name, fault in faults.items() if not name or name not in fault] == []
    assert redirected == []


def read(metric, *bodies, **spec):
    page = Page(0, {"namespace": "shop", "spec": {"location": "", "metric": metric, **spec}})
    return [page.read(body, float(now)) for now, body in enumerate(bodies)]


def test_a_page_made_to_take_for_ever_is_given_up():
    with pytest.raises(SourceError, match="CPU time to parse"):
        read("a" + "_" * 60 + "b", b"# TYPE a" + b"\\" * 100 + b"\n")


def test_series_and_buckets_cannot_pile_up():
    with pytest.raises(SourceError, match=f"more than {MOST_SERIES} series"):
        read("n_total", *(b"".join(b'n_total{a="%d %d"} 0\n' % (k, n) for n in range(500)) for k in range(9)))
    buckets = b"".join(
        b't_seconds_bucket{le="%b"} 1\n' % le for le in [*(b"%d" % k for k in range(1, 200)), b"+Inf"]
    )
    with pytest.raises(SourceError, match="buckets; use fewer"):
        to_wire(*read("t_seconds", buckets, histogram=True, target_s=5.0))


def test_a_helper_that_dies_is_started_again():
    inbox, faults = Inbox(), []

    def counted():
        pages.deliver(time.monotonic())
        try:
            return inbox.poll(0.0)
        except SourceError as error:
            faults.append(str(error))

    with http_server(counting()) as url, closing(PodPages()) as pages:
        pages.want([Wanted("shop", SourceSpec(url, "items_total"), inbox)])
        eventually(counted)
        pages._helper._child.kill()
        eventually(lambda: counted() and faults)
    assert "will be started again" in faults[0]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "many"), [("large", 20), ("hanging", 60)])
def test_bad_pages_do_not_keep_a_healthy_pod_of_their_namespace_waiting(kind, many):
    never, large = threading.Event(), b"".join(b'items_total_{a="%d"} 1\n' % k for k in range(130_000))
    answer = page_of(large + b"items_total 1\n") if kind == "large" else lambda _: never.wait(30)
    with http_server(answer) as bad, http_server(counting()) as good, closing(PodPages()) as pages:
        wanted = [Wanted("shop", SourceSpec(url, "items_total"), Inbox()) for url in [bad] * many + [good]]
        pages.want(wanted)
        readings = []

        def read():
            pages.deliver(time.monotonic())
            readings.extend(filter(None, [wanted[-1].inbox.poll(time.monotonic())]))
            return sum(reading.total for reading in readings) >= 5

        # A healthy page is read every 2 s. Behind the others in one queue, five readings would take minutes.
        eventually(read, 40)
        never.set()
