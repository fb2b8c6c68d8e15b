"""A page's quantiles and buckets, checked against its `_sum` and `_count`, since those include every request."""

import math
from collections import deque
from collections.abc import Mapping
from itertools import pairwise
from statistics import median

from dvfsd.core.errors import SourceError
from dvfsd.core.horizons import LASTING_S, MINUTE_S, Average
from dvfsd.core.readings import Reading
from dvfsd.core.units import DURATION_S

# Clients work out a summary's quantiles over the last one to ten minutes, and do not say which.
SUMMARY_LAG_S = 120.0
# A mean is taken over this many requests, and the median of this many means counts, so one stall decides nothing.
_SPAN_REQUESTS, _SPANS = 100, 5
# The requests beyond a summary's last quantile are taken to average at most this many times that quantile.
_LONGEST_TAIL = 10.0
# A page is not written in one instant, so its parts may differ by this many requests, or by this factor in time.
_IN_FLIGHT, _SLACK = 20, 1.2
# Requests that are in no bucket are let pass while they are under this share of the error budget.
_NEGLIGIBLE = 0.1


class _Excess:
    """How many times longer the requests took than the page's distribution allows."""

    def __init__(self) -> None:
        self._ratios: deque[float] = deque(maxlen=_SPANS)
        self._count = self._sum_s = self._most_s = 0.0

    def add(self, count: float, sum_s: float, most_s: float) -> float:
        """That many requests took `sum_s` in all, where `most_s` is allowed."""
        self._count, self._sum_s, self._most_s = self._count + count, self._sum_s + sum_s, self._most_s + most_s
        if self._count >= _SPAN_REQUESTS:
            self._ratios.append(self._sum_s / (_SLACK * self._most_s + 1e-12))
            self._count = self._sum_s = self._most_s = 0.0
        return median(self._ratios) if len(self._ratios) == _SPANS else 0.0


class SummaryCheck:
    def __init__(self, target_s: float) -> None:
        self._target_s, self._excess = target_s, _Excess()
        self._contradicted_since, self._refused_until = math.inf, -math.inf

    def corrected_s(self, now: float, quantile_s: float, reading: Reading, most_sum_s: float) -> float:
        """The quantile, raised as far as the sum shows it to lag. Raises SourceError if it cannot be trusted."""
        excess = max(self._excess.add(reading.total, reading.sum_s, most_sum_s), 1.0)
        self._contradicted_since = min(self._contradicted_since, now) if excess > 1 else math.inf
        if now - self._contradicted_since > SUMMARY_LAG_S:
            self._refused_until = now + LASTING_S
        if now < self._refused_until or quantile_s <= self._target_s < excess * quantile_s:
            raise SourceError(
                "the summary's _sum and _count show slower requests than its quantiles do, so those may cover "
                "the process's whole life; give the summary a sliding window, or use a histogram"
            )
        return excess * quantile_s


def most_mean_s(quantiles_s: Mapping[float, float]) -> float:
    """The longest mean that a summary's quantiles allow. They are given by their ranks, from 0 to 1."""
    ranks = [0.0, *sorted(quantiles_s)]
    below_s = sum((high - low) * quantiles_s[high] for low, high in pairwise(ranks))
    return below_s + (1 - ranks[-1]) * _LONGEST_TAIL * quantiles_s[ranks[-1]]


class HistogramCheck:
    def __init__(self, budget: float) -> None:
        self._budget, self._excess = budget, _Excess()
        self._unbucketed, self._checked_at = Average(MINUTE_S), math.inf

    def check(self, now: float, reading: Reading, count: float | None) -> None:
        """`count` is what `_count` has gained, if the page has that. Raises SourceError."""
        seconds, self._checked_at, missing = max(now - self._checked_at, 0.0), now, self._unbucketed
        if count is not None:
            missing.add(seconds, count - reading.total, count)
        if missing.amount > _IN_FLIGHT + _NEGLIGIBLE * self._budget * missing.weight:
            raise SourceError(
                "the histogram's _count has requests that its +Inf bucket lacks, and those may be the slowest; "
                "upgrade the application's metrics client"
            )
        # Nothing bounds a request that is beyond the last bucket.
        if not reading.slower or reading.slower[-1]:
            return
        counts = (above - beyond for above, beyond in pairwise((reading.total, *reading.slower)))
        most_s = sum(inside * bound_s for inside, bound_s in zip(counts, reading.bounds_s, strict=True))
        if self._excess.add(reading.total, reading.sum_s, most_s) > 1:
            mean = DURATION_S.show(reading.sum_s / max(reading.total, 1.0))
            raise SourceError(
                f"the histogram's _sum gives a mean of {mean}, which is more than its buckets allow; "
                "make the application give both in one unit"
            )
