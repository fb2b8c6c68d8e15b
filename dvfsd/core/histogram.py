"""The tail of a latency histogram, between its bucket bounds too."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from dvfsd.core.horizons import MINUTE_S
from dvfsd.core.readings import Reading

# A queue's tail decays exponentially. It is not believed to fall more than this many times faster
# inside a bucket than before it, or requests that bunch just above the target would pass as on time.
_STEEPEST = 2.0


def _decay(bounds_s: Sequence[float], shares: Sequence[float], k: int) -> float:
    """The share of the requests that reach bucket k which would pass its end, were the tail exponential."""
    low_s, before = bounds_s[k - 1], shares[k - 1]
    return min(max(shares[k] / before, float(before ** (_STEEPEST * (bounds_s[k] - low_s) / low_s))), 1.0)


def slower_share(bounds_s: Sequence[float], shares: Sequence[float], latency_s: float) -> float:
    """The share of requests slower than `latency_s`, from the shares slower than each bound."""
    k = bisect_left(bounds_s, latency_s * (1 - 1e-9))
    if k == len(bounds_s) or latency_s >= bounds_s[k] * (1 - 1e-9):
        return shares[min(k, len(shares) - 1)]
    if k == 0 or not bounds_s[k - 1]:
        return 1 - (1 - shares[k]) * latency_s / bounds_s[k]
    if shares[k - 1] <= 0:
        return 0.0
    inside = (latency_s - bounds_s[k - 1]) / (bounds_s[k] - bounds_s[k - 1])
    return float(shares[k - 1] * _decay(bounds_s, shares, k) ** inside)


def quantile_s(bounds_s: Sequence[float], shares: Sequence[float], tail_share: float) -> float:
    """The latency that `tail_share` of requests exceed. The last bound, if it lies beyond that."""
    k = next((k for k, share in enumerate(shares) if share <= tail_share), None)
    if k is None:
        return bounds_s[-1]
    if k == 0 or not bounds_s[k - 1]:
        return bounds_s[k] * (1 - tail_share) / (1 - shares[k])
    inside = math.log(tail_share / shares[k - 1]) / math.log(
        min(max(_decay(bounds_s, shares, k), 1e-300), 1 - 1e-9)
    )
    return bounds_s[k - 1] + (bounds_s[k] - bounds_s[k - 1]) * min(inside, 1.0)


class RecentLatencies:
    """A histogram in which each request fades over `memory_s`."""

    def __init__(self, memory_s: float) -> None:
        self._memory_s = memory_s
        self.bounds_s: tuple[float, ...] = ()
        self._slower, self._count = np.zeros(0), 0.0

    @property
    def shares(self) -> list[float]:
        """Of the requests, that were slower than each bound."""
        shares: list[float] = (self._slower / self._count).tolist()
        return shares

    def add(self, seconds: float, reading: Reading) -> None:
        """`reading` has counted some requests, and comes `seconds` after the last."""
        if reading.bounds_s != self.bounds_s:
            self.bounds_s, self._slower, self._count = reading.bounds_s, np.zeros(len(reading.slower)), 0.0
        keep = self._memory_s / (self._memory_s + seconds)
        self._slower = keep * self._slower + reading.slower
        self._count = keep * self._count + reading.total

    def quantile_s(self, tail_share: float) -> float | None:
        return quantile_s(self.bounds_s, self.shares, tail_share) if self.bounds_s else None


class LateCounter:
    """Counts late requests. The shape that splits the target's bucket comes from the last minute."""

    def __init__(self, target_s: float) -> None:
        self._target_s, self._recent, self._updated_at = target_s, RecentLatencies(MINUTE_S), 0.0

    def late(self, reading: Reading, now: float) -> float:
        """How many of the reading's requests were slower than the target."""
        if not reading.total:
            return 0.0
        k = bisect_left(reading.bounds_s, self._target_s * (1 - 1e-9))
        if k == len(reading.bounds_s) or reading.bounds_s[k] <= self._target_s * (1 + 1e-9):
            return reading.slower[min(k, len(reading.slower) - 1)]
        self._recent.add(max(now - self._updated_at, 0.0), reading)
        shares, self._updated_at = self._recent.shares, now
        usually_inside = (shares[k - 1] if k else 1.0) - shares[k]
        inside = (reading.slower[k - 1] if k else reading.total) - reading.slower[k]
        if usually_inside <= 0 or inside <= 0:
            return reading.slower[k]
        split = (slower_share(reading.bounds_s, shares, self._target_s) - shares[k]) / usually_inside
        return float(reading.slower[k] + inside * split)
