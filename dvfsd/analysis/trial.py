"""A randomised comparison of the host's own settings with dvfsd, under the live workload."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from dvfsd.analysis.statistics import Difference, paired_difference
from dvfsd.analysis.timeline import Timeline
from dvfsd.control.workload import Workload
from dvfsd.daemon import Cycle
from dvfsd.models.tail import Tail
from dvfsd.timing import Clock

# The start of each block is not measured, since queues and filters still carry the last one.
_WASHOUT_SHARE, _SHORTEST_WASHOUT_S = 0.25, 2.0
POWER, LATE = "power (W)", "late (%)"


class TrialResult(NamedTuple):
    pairs: int
    metered: bool
    measures: dict[tuple[str, str], Difference]  # by workload, which is empty for the host, and measure
    timeline: Timeline


class _Tally:
    """One workload's counts over one block, from its first reading to its last."""

    def __init__(self, workload: Workload) -> None:
        histogram = workload.aim.source and workload.aim.source.histogram
        self._tail = Tail(workload.aim.goal.target or 0.0) if histogram else None
        self._read_at = math.nan
        self._seconds = self._count = self._late = self._sum_s = 0.0

    def add(self, workload: Workload, now: float) -> None:
        if reading := workload.reading:
            seconds, self._read_at = now - reading.age_s - self._read_at, now - reading.age_s
            if not reading.restarted and seconds > 0:
                self._seconds, self._count = self._seconds + seconds, self._count + reading.total
                self._sum_s += reading.sum_s
                # A quantile that was handed over says nothing of how many were late, or of the mean.
                self._tail = self._tail if reading.quantile_s is None else None
                self._late += self._tail.late(reading, now) if self._tail else 0.0

    def measures(self, watts: float) -> dict[str, float]:
        rate, count = self._count / (self._seconds or math.nan), self._count or math.nan
        measures = {"work (/s)": rate, "energy per item (J)": watts / (rate or math.nan)}
        if self._tail:
            measures |= {"mean latency (ms)": 1e3 * self._sum_s / count, LATE: 100 * self._late / count}
        return measures


class Trial:
    def __init__(self, cycle: Cycle, clock: Clock, block_s: float, on_block: Callable[[], None]) -> None:
        self._cycle, self._clock, self._block_s, self._on_block = cycle, clock, block_s, on_block
        self._timeline, self._wake = Timeline(), clock.now()

    def run(self, pairs: int, seed: int) -> TrialResult:
        """Each pair of blocks is in random order. If the clock is interrupted, the whole pairs so far count."""
        order, done = random.Random(seed), []
        # One block first, unscored, in which the filters settle.
        if self._block(steering=True) is not None:
            for _ in range(pairs):
                pair = {steering: self._block(steering=steering) for steering in order.sample([False, True], 2)}
                if not (host := pair[False]) or not (ours := pair[True]):
                    break
                done.append((host, ours))
        measures = {}
        for key in dict.fromkeys(key for host, _ in done for key in host):
            a, b = ([blocks[side].get(key, math.nan) for blocks in done] for side in (0, 1))
            if difference := paired_difference(a, b, relative=key[1] != LATE):
                measures[key] = difference
        return TrialResult(len(done), bool(self._cycle.backend.metered_packages()), measures, self._timeline)

    def _block(self, *, steering: bool) -> dict[tuple[str, str], float] | None:
        cycle, began = self._cycle, self._clock.now()
        cycle.set_steering(steering)
        if not self._run_until(began + max(_WASHOUT_SHARE * self._block_s, _SHORTEST_WASHOUT_S), {}):
            return None
        before = cycle.settle()
        tallies = {workload: _Tally(workload) for workload in cycle.roster.workloads if workload.feed}
        if not self._run_until(began + self._block_s, tallies):
            return None
        spent = cycle.settle().since(before)
        # Only what a meter saw, all of it, is evidence.
        watts = (
            spent.measured_joules / spent.seconds
            if spent.measured_joules and not spent.modelled_joules
            else math.nan
        )
        measures = {("", POWER): watts}
        for workload, tally in tallies.items():
            measures |= {(workload.config.name, name): value for name, value in tally.measures(watts).items()}
        self._on_block()
        return measures

    def _run_until(self, end: float, tallies: dict[Workload, _Tally]) -> bool:
        while self._wake < end:
            if not self._clock.sleep_until(self._wake):
                return False
            self._wake = self._cycle.step(now := self._clock.now())
            self._timeline.add(self._cycle)
            for workload, tally in tallies.items():
                if self._cycle.sample:
                    tally.add(workload, now)
        return True
