"""A randomised comparison of the host's own settings with dvfsd, under the live workload."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from dvfsd.analysis.timeline import Timeline
from dvfsd.core.timing import Clock
from dvfsd.cycle.apply import Mode
from dvfsd.daemon import Cycle
from dvfsd.report.saving.block import LATE, Block, Measures
from dvfsd.report.saving.pairs import Difference, paired_difference


class TrialBlock(NamedTuple):
    start_s: float
    end_s: float
    steered: bool
    measures: Measures


class TrialResult(NamedTuple):
    pairs: int
    metered: bool
    measures: dict[tuple[str, str], Difference]  # by workload, which is empty for the host, and measure
    timeline: Timeline
    blocks: list[TrialBlock]


class Trial:
    def __init__(self, cycle: Cycle, clock: Clock, block_s: float, on_block: Callable[[], None]) -> None:
        self._cycle, self._clock, self._block_s, self._on_block = cycle, clock, block_s, on_block
        self._timeline, self._blocks = Timeline(), list[TrialBlock]()
        self._began = self._wake = clock.now()

    def run(self, pairs: int, seed: int) -> TrialResult:
        """Each pair of blocks is in random order. If the clock is interrupted, the whole pairs so far count."""
        order, done = random.Random(seed), []
        # One block first, unscored, in which the filters settle.
        if self._block(steered=True) is not None:
            for _ in range(pairs):
                pair = {steered: self._block(steered=steered) for steered in order.sample([False, True], 2)}
                if not (host := pair[False]) or not (ours := pair[True]):
                    break
                done.append((host, ours))
        measures = {}
        for key in dict.fromkeys(key for host, _ in done for key in host):
            a, b = ([blocks[side].get(key, math.nan) for blocks in done] for side in (0, 1))
            if difference := paired_difference(a, b, relative=key[1] != LATE):
                measures[key] = difference
        metered, scored = bool(self._cycle.backend.metered_packages()), self._blocks[1 : 1 + 2 * len(done)]
        return TrialResult(len(done), metered, measures, self._timeline, scored)

    def _block(self, *, steered: bool) -> Measures | None:
        cycle, clock = self._cycle, self._clock
        cycle.set_mode(Mode.STEERING if steered else Mode.RELEASED)
        block, measures = Block(clock.now(), self._block_s, cycle.settle), None
        while measures is None:
            if not clock.sleep_until(self._wake):
                return None
            wake = cycle.step(now := clock.now())
            self._timeline.add(cycle)
            measures = block.step(now, cycle.workloads.running, cycle.planner.readings) if cycle.seen else None
            self._wake = now + cycle.config.interval_s if measures else min(wake, max(block.next_edge, now + 0.05))
        self._blocks.append(TrialBlock(block.began - self._began, now - self._began, steered, measures))
        self._on_block()
        return measures
