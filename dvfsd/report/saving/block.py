"""One block of a paired comparison: what was drawn and done over a span of time. For `trial` and the holdback."""

import math
from collections.abc import Callable, Mapping, Sequence

from dvfsd.core.histogram import LateCounter
from dvfsd.core.readings import Reading
from dvfsd.cycle.observe.meter import Spent
from dvfsd.cycle.workload import Workload

# The start of each block is not measured, since queues and filters still carry the last one.
_WASHOUT_SHARE, _SHORTEST_WASHOUT_S = 0.25, 2.0
POWER, WORK, ENERGY_PER_ITEM = "power (W)", "work (/s)", "energy per item (J)"
MEAN_LATENCY, LATE = "mean latency (ms)", "late (%)"
Measures = dict[tuple[str, str], float]  # by workload, which is empty for the host, and measure


class _Counts:
    """One workload's, from its first reading in the block to its last."""

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self._tail = LateCounter(workload.aim.goal.target or 0.0) if workload.serves else None
        self._read_at, self._lags = math.nan, False
        self._seconds = self._count = self._late = self._sum_s = 0.0

    def add(self, reading: Reading, now: float) -> None:
        self._lags |= bool(reading.lag_s)
        # A count that is published now and then is timed from one change to another.
        if reading.total or reading.restarted:
            seconds, self._read_at = now - reading.age_s - self._read_at, now - reading.age_s
            if not reading.restarted and seconds > 0 and not self._lags:
                self._seconds, self._count = self._seconds + seconds, self._count + reading.total
                self._sum_s += reading.sum_s
                self._late += self._tail.late(reading, now) if self._tail else 0.0

    def measures(self, watts: float) -> dict[str, float]:
        """A source that lags tells of other blocks as much as of this one, so it gives nothing."""
        rate, count = self._count / (self._seconds or math.nan), self._count or math.nan
        measures = {WORK: rate, ENERGY_PER_ITEM: watts / (rate or math.nan)}
        if self._tail:
            measures |= {MEAN_LATENCY: 1e3 * self._sum_s / count, LATE: 100 * self._late / count}
        return measures


class Block:
    def __init__(self, now: float, block_s: float, settle: Callable[[], Spent]) -> None:
        self.began, self._ends, self._settle = now, now + block_s, settle
        self._measured_from = now + max(_WASHOUT_SHARE * block_s, _SHORTEST_WASHOUT_S)
        self._at_start = settle()
        self._before: Spent | None = None
        self.settling_joules = 0.0  # once it is over: what the washout drew beyond the rest of the block's rate
        self._counts: dict[str, _Counts] = {}

    @property
    def next_edge(self) -> float:
        return self._ends if self._before else self._measured_from

    def step(self, now: float, workloads: Sequence[Workload], readings: Mapping[str, Reading]) -> Measures | None:
        """After each step that had a sample. Returns the measures once the block is over."""
        if not self._before:
            if now < self._measured_from - 1e-6:
                return None
            self._before, self._counts = self._settle(), {w.name: _Counts(w) for w in workloads if w.aim.source}
        # One that has stopped or started again was not counted for the whole block.
        counted = ((self._counts[each.name], each) for each in workloads if each.name in self._counts)
        self._counts = {each.name: counts for counts, each in counted if counts.workload.place == each.place}
        for name in readings.keys() & self._counts.keys():
            self._counts[name].add(readings[name], now)
        if now < self._ends - 1e-6:
            return None
        spent = self._settle().since(self._before)
        # Only what a meter saw, all of it, is evidence.
        watts = (
            spent.measured_joules / spent.seconds
            if spent.measured_joules and not spent.modelled_joules
            else math.nan
        )
        washout = self._before.since(self._at_start)
        self.settling_joules = washout.measured_joules - watts * washout.seconds
        # A slower job keeps the memory awake for longer, so that counts too.
        watts += spent.platform_watts.get("dram", math.nan) if self._at_start.dram_seconds else 0.0
        measures = {("", POWER): watts}
        for workload, counts in self._counts.items():
            measures |= {(workload, name): value for name, value in counts.measures(watts).items()}
        return measures
