"""A source in a few figures, for `dvfsd sources` and `check-config --probe`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvfsd.core.histogram import quantile_s, slower_share
from dvfsd.core.readings import Reading
from dvfsd.core.units import DURATION_S, RATE_PER_S, percent

# A first target leaves this much room above the present tail.
_LATENCY_ROOM = 1.5


class Digest(NamedTuple):
    kind: str
    rate_per_second: float | None = None
    p50_seconds: float | None = None
    p99_seconds: float | None = None
    quantile_seconds: float | None = None  # as a summary or a query gives it
    bounds_seconds: tuple[float, ...] = ()
    late_ratio: float | None = None
    live: bool = True  # the latencies are of requests seen just now, and not of all since the source began
    unread_ratio: float = 0.0

    @property
    def buckets_seconds(self) -> tuple[float, ...]:
        """The first bound and the last."""
        return self.bounds_seconds[:1] + self.bounds_seconds[-1:]

    @property
    def tail_s(self) -> float | None:
        return self.p99_seconds or self.quantile_seconds

    @property
    def first_target_s(self) -> float:
        """A latency target to begin with. It is a bucket's own bound, since that is judged exactly."""
        wanted_s = _LATENCY_ROOM * (self.tail_s or 0.0)
        bounds_s = self.bounds_seconds or (float(f"{wanted_s:.2g}"),)
        return min((bound_s for bound_s in bounds_s if bound_s >= wanted_s), default=bounds_s[-1])

    @property
    def has_headroom(self) -> bool:
        """Whether the tail is known to lie below `first_target_s`."""
        return bool(self.tail_s and self.tail_s < self.first_target_s)

    def latency(self, seconds: float | None) -> str:
        """Beyond the buckets, all that is known is which side it lies on."""
        if seconds is None:
            return ""
        low_s, high_s = self.buckets_seconds or (0.0, math.inf)
        sign = "< " if seconds < low_s else "> " if seconds >= high_s else ""
        return sign + DURATION_S.show(min(max(seconds, low_s), high_s))

    def words(self) -> str:
        facts = [self.kind, RATE_PER_S.show(self.rate_per_second) if self.rate_per_second is not None else ""]
        latencies = {"p50": self.p50_seconds, "p99": self.p99_seconds, "the quantile is": self.quantile_seconds}
        facts += [f"{name} {self.latency(seconds)}" for name, seconds in latencies.items() if seconds is not None]
        if self.buckets_seconds and "histogram" in self.kind:
            facts.append("buckets from " + " to ".join(map(DURATION_S.show, self.buckets_seconds)))
        if self.late_ratio is not None:
            facts.append(f"{percent(self.late_ratio)} late {'now' if self.live else 'since it began'}")
        if self.unread_ratio:
            facts.append(f"{percent(self.unread_ratio)} of the lines cannot be read")
        return ", ".join(filter(None, facts))


def target_text(seconds: float) -> str:
    """As a configuration takes it, with no digit lost."""
    return f"{1e3 * seconds:.10g}ms" if seconds < 1 else f"{seconds:.10g}s"


def digest(
    kind: str, readings: Sequence[Reading], seconds: float, lifetime: Reading | None, target_s: float
) -> Digest:
    """`readings` cover the last `seconds`. With no request in them, the latencies come from `lifetime`."""
    counted = [reading for reading in readings if reading.total]
    rate = sum(reading.total for reading in counted) / seconds if seconds > 0 else None
    if not (last := counted[-1] if counted else lifetime):
        return Digest(kind, rate)
    if last.lag_s and not last.bounds_s:
        if last.quantile_s is None:
            return Digest(kind, (lifetime or last).total / last.lag_s)
        return Digest(kind, rate if kind.startswith("summary") else None, quantile_seconds=last.quantile_s)
    if not last.bounds_s:
        return Digest(kind, rate)
    found = Digest(kind, rate, bounds_seconds=last.bounds_s, live=bool(counted))
    alike = [reading for reading in counted if reading.bounds_s == last.bounds_s] or [last]
    if not (total := sum(reading.total for reading in alike)):
        return found
    shares = (np.sum([reading.slower for reading in alike], axis=0) / total).tolist()
    unread = sum(reading.unread for reading in readings)
    return found._replace(
        unread_ratio=unread / (total + unread),
        p50_seconds=quantile_s(last.bounds_s, shares, 0.5),
        p99_seconds=quantile_s(last.bounds_s, shares, 0.01),
        late_ratio=slower_share(last.bounds_s, shares, target_s) if target_s else None,
    )
