"""Sets a service's histogram against the busy time of the same span, however long the page takes to change."""

import numpy as np

from dvfsd.beliefs.load import Load
from dvfsd.beliefs.tail import Tail, Work, mean_wait
from dvfsd.core.arrays import Array
from dvfsd.core.histogram import quantile_s
from dvfsd.core.readings import Reading


class Latencies:
    def __init__(self, tail_share: float) -> None:
        self.work, self.tail = Work(), Tail(tail_share)
        self.request_s = 0.0  # the CPU time of one request, of late
        self._sums: Array = np.zeros(4)  # seconds, and the integrals of busy CPUs, of load and of waiting requests
        self._bounds_s: tuple[float, ...] = ()
        self._slower, self._count, self._unlearned_s = np.zeros(0), 0.0, 0.0

    def review(self, load: Load, ceiling: float, margin: float) -> None:
        """The tail is learned against the utilisation that is planned on, which has `margin` more load."""
        done = float(np.vdot(load.recent_busy, load.recent_clocks)) / len(load.recent_busy)
        wait = mean_wait((done + margin) / load.servers / ceiling, load.servers, self.request_s + 1e-9)
        self._sums += load.span_s * np.array([1.0, np.add.reduce(load.busy), done, done / ceiling * wait])
        self._unlearned_s += load.span_s

    def add(self, reading: Reading) -> None:
        if reading.bounds_s != self._bounds_s or not self._count:
            self._bounds_s, self._slower, self._count = reading.bounds_s, np.zeros(len(reading.slower)), 0.0
        self._slower, self._count = self._slower + reading.slower, self._count + reading.total
        (seconds, busy_s, done_s, waited_s), tail = self._sums.tolist(), self.tail
        given, span_s = reading.quantile_s is not None, self._unlearned_s
        # A span lasts until one request can be expected in the tail. The first is shorter, to get started.
        enough = given or self._count * (tail.share if tail.ready else tail.share**0.5) >= 1
        if not (enough and done_s and span_s):
            return
        if given:
            # No count comes with it, so a request is taken to be as long as the quantile allows.
            measured_s, requests = max(reading.quantile_s or 0.0, 1e-9), np.inf
            if not tail.ready:
                self.work.update(span_s, tail.x[1] / measured_s * busy_s, busy_s, done_s / busy_s)
        else:
            # Of n requests, none may be beyond a bound although 1 in 2 n would be.
            shares = self._slower / self._count
            shares[np.flatnonzero(shares == 0)[:1]] = min(1 / (2 * self._count), tail.share / 2)
            measured_s, requests = quantile_s(self._bounds_s, shares.tolist(), tail.share), self._count
            self.work.update(seconds, requests, busy_s, done_s / busy_s)
        self.request_s = t = float(self.work.seconds(done_s / busy_s))
        # A quantile over a window is set against the busy time of that window.
        window_s = reading.lag_s * given
        tail.update(span_s, np.array([1.0, t, t * waited_s / busy_s]), measured_s, requests, 1 + window_s / span_s)
        self._sums *= window_s / (window_s + 2 * span_s)
        self._count = self._unlearned_s = 0.0
