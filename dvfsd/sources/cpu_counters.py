"""Each CPU's instructions, cycles and any cache misses, from a page in node_exporter's form."""

import math
import re
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Counts, SourceSpec
from dvfsd.sources.exposition import whole_lines
from dvfsd.sources.pages import Page
from dvfsd.sources.poller import Poller

_NAMES = ("node_perf_instructions_total", "node_perf_cpucycles_total", "node_perf_cache_misses_total")
_MOST_CPUS_PER_S = 1000
_PATTERNS = [
    re.compile(rb'%b\{(?:[^}\n]*,)?cpu="(\d{1,6})"[^}\n]*\}[ \t]+([\d.eE+]+)\s' % name.encode()) for name in _NAMES
]


class CpuCounterPage:
    def __init__(self, spec: SourceSpec, cpus: Sequence[int]) -> None:
        self._cpus, self._page = [b"%d" % cpu for cpu in cpus], Page(spec)
        self._poller = Poller(self._read, spec.poll_s, beside=self._page.may_be_slow)
        self._last: Array | None = None
        self._read_at = -math.inf

    def poll(self, now: float, wanted: Array) -> Counts | None:
        # The page grows with the host, so on a large one it is parsed less often.
        if 0 <= now - self._read_at < len(self._cpus) / _MOST_CPUS_PER_S or not (polled := self._poller.poll(now)):
            return None
        self._read_at = now
        before, self._last = self._last, polled[0]
        if before is None or before.shape != self._last.shape:
            return Counts(*np.full((2, len(self._cpus)), math.nan))
        counted = self._last - before
        # A page that has not been refreshed is no news.
        return Counts(*counted) if np.nansum(abs(counted)) else None

    def close(self) -> None:
        """Nothing is held between polls."""

    def _read(self, now: float) -> Array:
        rows, found = [], [dict[bytes, bytes]() for _ in _NAMES]
        for block in whole_lines(self._page.chunks()):
            for values, pattern in zip(found, _PATTERNS, strict=True):
                values.update(pattern.findall(block + b"\n"))
        for name, values in zip(_NAMES, found, strict=True):
            if values.keys().isdisjoint(self._cpus):
                if name == _NAMES[-1]:
                    break
                raise SourceError(
                    f'it has no {name}{{cpu="…"}} for these CPUs; run node_exporter with --collector.perf'
                )
            try:
                rows.append([float(values.get(cpu, b"nan")) for cpu in self._cpus])
            except ValueError as error:
                raise SourceError(f"a value of {name} is not a number") from error
        return np.array(rows)
