"""Sets a service's histogram against the busy time of the same span, however long the page takes to change."""

from dataclasses import astuple, dataclass

import numpy as np

from dvfsd.beliefs.balance import Samples
from dvfsd.beliefs.queueing import mean_wait
from dvfsd.beliefs.request_time import RequestTime
from dvfsd.beliefs.tail import OWN, Tail
from dvfsd.core.histogram import quantile_s
from dvfsd.core.readings import Reading


@dataclass
class _Span:
    seconds: float = 0.0
    busy_s: float = 0.0  # CPU time at the delivered clock
    work_s: float = 0.0  # the same at the top step
    queued_s: float = 0.0  # the time that requests spent waiting


class Latencies:
    """Measures the two filters whenever enough requests have been counted."""

    def __init__(self, tail_share: float) -> None:
        self.request_time, self.tail = RequestTime(), Tail(tail_share)
        self.request_s = 0.0  # the CPU time of one request, of late
        self._span = _Span()
        self._unmeasured_s = 0.0  # since the filters were last measured
        self._bounds_s: tuple[float, ...] = ()
        self._slower, self._count = np.zeros(0), 0.0  # the requests above each bound, and all of them

    def add_work(self, samples: Samples, servers: float, ceiling: float, margin: float) -> None:
        """The tail is learned against the utilisation that is planned on, which has `margin` more load."""
        span, load = self._span, float(np.vdot(samples.busy, samples.clocks)) / len(samples.busy)
        wait = float(mean_wait((load + margin) / servers / ceiling, servers, self.request_s + 1e-9))
        span.seconds += samples.seconds
        span.busy_s += samples.seconds * float(np.add.reduce(samples.mean_busy))
        span.work_s += samples.seconds * load
        span.queued_s += samples.seconds * load / ceiling * wait
        self._unmeasured_s += samples.seconds

    def add_requests(self, reading: Reading) -> None:
        if reading.bounds_s != self._bounds_s or not self._count:
            self._bounds_s, self._slower, self._count = reading.bounds_s, np.zeros(len(reading.slower)), 0.0
        self._slower = self._slower + reading.slower
        self._count += reading.total
        span, tail, seconds = self._span, self.tail, self._unmeasured_s
        # A span lasts until one request can be expected in the tail. The first is shorter, to get started.
        enough = self._count * (tail.share if tail.ready else tail.share**0.5) >= 1
        if not (span.work_s and seconds and (enough or reading.quantile_s is not None)):
            return
        clock = span.work_s / span.busy_s
        if reading.quantile_s is None:
            # Of n requests, none may be beyond a bound although 1 in 2 n would be.
            shares = (self._slower / self._count).tolist()
            if 0.0 in shares:
                shares[shares.index(0.0)] = min(1 / (2 * self._count), tail.share / 2)
            measured_s, requests, window_s = quantile_s(self._bounds_s, shares, tail.share), self._count, 0.0
            self.request_time.update(span.seconds, requests, span.busy_s, clock)
        else:
            # No count comes with a given quantile, so a request is taken to be as long as that allows.
            measured_s, requests, window_s = max(reading.quantile_s, 1e-9), np.inf, reading.lag_s
            if not tail.ready:
                self.request_time.update(seconds, tail.x[OWN] / measured_s * span.busy_s, span.busy_s, clock)
        self.request_s = float(self.request_time.seconds(clock))
        H = np.array([1.0, self.request_s, self.request_s * span.queued_s / span.busy_s])
        tail.update(seconds, H, measured_s, requests, 1 + window_s / seconds)
        # A quantile over a window is set against the busy time of that window, so some of the span is kept.
        kept = window_s / (window_s + 2 * seconds)
        self._span = _Span(*(kept * value for value in astuple(span))) if kept else _Span()
        self._count = self._unmeasured_s = 0.0
