"""Looks for a latency histogram on the ports that a program itself listens on. No other address is asked."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Access, SourceSpec
from dvfsd.core.timing import Clock
from dvfsd.linux.programs.listeners import Listener, listeners_of
from dvfsd.linux.sysfs import Sysfs
from dvfsd.sources.catalogue import by_family, catalogue
from dvfsd.sources.fetch import fetch
from dvfsd.sources.poller import TIMEOUT_S

_PATHS = ("/metrics", "/actuator/prometheus")
_MOST_PORTS = 8
# Between the two reads of each page.
READ_GAP_S = 10.0


class LatencyPage(NamedTuple):
    listener: Listener
    path: str
    metric: str
    p99_s: float
    target_s: float  # that is proposed

    @property
    def url(self) -> str:
        return _url(self.listener, self.path)


def find_pages(sysfs: Sysfs, cgroups: Mapping[str, str], clock: Clock) -> dict[str, LatencyPage]:
    """The best of each program that has one. `cgroups` gives each program's path, by any key."""
    first = [
        (key, listener, path, clock.now(), families)
        for key, cgroup in cgroups.items()
        for listener, path, families in _pages(sysfs, cgroup)
    ]
    if not (first and clock.sleep_until(clock.now() + READ_GAP_S)):
        return {}
    found: dict[str, LatencyPage] = {}
    for key, listener, path, read_at, before in first:
        spec = SourceSpec(_url(listener, path))
        with suppress(SourceError):
            for entry in catalogue(spec, before, _read(spec.location), clock.now() - read_at, None):
                digest = entry.digest
                if entry.goal == "latency" and entry.grounded and digest.rate_per_second and digest.has_headroom:
                    assert digest.tail_s
                    found.setdefault(
                        key, LatencyPage(listener, path, entry.metric, digest.tail_s, digest.first_target_s)
                    )
    return found


def _pages(sysfs: Sysfs, cgroup: str) -> Iterator[tuple[Listener, str, dict[str, bytes]]]:
    for listener in listeners_of(sysfs, cgroup)[:_MOST_PORTS]:
        for path in _PATHS:
            with suppress(SourceError):
                if families := _read(_url(listener, path)):
                    yield listener, path, families
                    break


def _read(url: str) -> dict[str, bytes]:
    # A redirect would let the program choose what root asks for.
    return by_family(fetch(url, Access(), TIMEOUT_S, follows_redirects=False))


def _url(listener: Listener, path: str) -> str:
    host = f"[{listener.address}]" if ":" in listener.address else listener.address
    return f"http://{host}:{listener.port}{path}"
