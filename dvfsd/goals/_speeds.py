"""Whose speed a slowdown is about: the phase that each CPU runs, or a whole workload that has its own counter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.curve import SHAPE_DRIFT, Curve
from dvfsd.beliefs.layout import SCALE, Layout
from dvfsd.beliefs.levels import ANY, Levels, Setting
from dvfsd.beliefs.noise import Noise
from dvfsd.beliefs.phases import PLAUSIBLE, Phases
from dvfsd.beliefs.rate import SLOW_GAP_S, Rate
from dvfsd.core.arrays import Array
from dvfsd.goals._base import Observation, Rates

# A setting is held until its rate can be told from the rounding of the counter.
_DWELL_ITEMS, _LONGEST_DWELL_S = 25, 2.0
# Stands among the phases for all their traffic to memory.
TRAFFIC = -1


class Running(NamedTuple):
    """A phase in the last turn."""

    curve: Curve
    cpus: int
    row: Array  # the setting that it ran at
    seconds: float  # of its running time, that the turn accounts for


class Speeds(ABC):
    layout: Layout
    noise: Noise
    spendable = 1.0  # the share of the allowed slowdown that is planned on

    def __init__(self) -> None:
        self.running: dict[int, Running] = {}  # by phase, as of the last reading
        self.born: list[int] = []  # in the last turn
        self.ready = False  # some progress has been timed
        self.fresh = False  # the last turn brought a reading, after which the setting may change
        self.measured = True  # this dwell has lasted long enough to be measured
        self.wants_counts = True
        self.counts_seldom = False  # its own counter moves less often than it is read
        self.calm_s = self.next_count_s = 0.0
        self.phase: int | None = None  # the one phase that is running, if it would be known again

    @abstractmethod
    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        """`cores` has each CPU's level. Returns the share of the workload that has changed phase."""

    @abstractmethod
    def top_rate(self, curve: Curve) -> tuple[float, float]:
        """For each busy CPU, with its standard deviation."""

    @abstractmethod
    def levels(self, level_of: Callable[[int], int], present: Array) -> Array | int:
        """Each CPU's level, or ANY where its speed is not measured; or one level for all."""

    @abstractmethod
    def interrupt(self) -> None: ...

    def begin_dwell(self) -> None:
        self.born = []


class EachCpu(Speeds):
    """A thread that spins while it waits retires instructions, and may even retire more as its program slows.

    But it misses no cache. So where a program has several threads, its misses must keep the promise too.
    """

    # A thread that moves runs unseen at another's clock for part of a step.
    spendable = 0.96

    def __init__(self, levels: Levels, cpus: int) -> None:
        super().__init__()
        self._phases = Phases(levels, cpus)
        self.layout, self.noise = self._phases.layout, Noise(0.0)
        self._traffic = Curve(self.layout)

    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        phases, self.fresh, self.born = self._phases, bool(seen.rates), []
        if not seen.rates:
            self.running = {number: each._replace(seconds=0.0) for number, each in self.running.items()}
            return 0.0
        seconds = seen.rates.seconds
        changed = phases.update(seconds, np.log(seen.rates.by_cpu), cores, uncore)
        self.born, self.ready = phases.born, True
        self.running = {
            k: Running(each, each.cpus, each.row, seconds) for k, each in enumerate(phases.known) if each.cpus
        }
        unknown = phases.chances[-1]
        self.calm_s = 0.0 if changed or unknown[unknown.argmax()] > PLAUSIBLE else self.calm_s + seconds
        self.phase = next(iter(self.running)) if len(self.running) == 1 else None
        if not self.running:
            return 0.0
        self.noise = max(self.running.values(), key=lambda each: each.cpus).curve.noise
        changed /= math.sqrt(len(self.running))
        if seen.rates.misses is not None:
            self._follow_traffic(seen.rates, seen.rates.misses, cores, uncore)
        return changed

    def _follow_traffic(self, rates: Rates, misses: Array, cores: Array, uncore: int) -> None:
        read = np.isfinite(rates.by_cpu + misses)
        if np.count_nonzero(read) > 1 and (per_s := float(misses[read].mean())) > 0:
            traffic, row = self._traffic, self.layout.row(Setting(int(cores[read].min()), uncore))
            traffic.predict(rates.seconds, SHAPE_DRIFT * traffic.noise.drift)
            traffic.measure(math.log(per_s), row, rates.seconds)
            self.running[TRAFFIC] = Running(traffic, 1, row, rates.seconds)

    def top_rate(self, curve: Curve) -> tuple[float, float]:
        rate = math.exp(curve.x[SCALE])
        return rate, rate * math.sqrt(max(curve.P[SCALE, SCALE], 0.0))

    def levels(self, level_of: Callable[[int], int], present: Array) -> Array | int:
        *known, unknown = self._phases.chances > PLAUSIBLE
        # While a phase may be a new one its level is held, so that the next reading settles it.
        levels = np.where(unknown, present, ANY)
        for phase, plausible in enumerate(known):
            if np.count_nonzero(plausible):
                np.maximum(levels, level_of(phase), out=levels, where=plausible)
        return levels

    def interrupt(self) -> None:
        self._phases.interrupt()


class WholeWorkload(Speeds):
    def __init__(self, levels: Levels, cpus: int) -> None:
        super().__init__()
        self._rate = Rate(levels)
        self.layout, self.noise = self._rate.layout, self._rate.item_noise
        self._dwell_s = self._dwell_items = 0.0
        self._has_uncore = bool(levels.top.uncore)

    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        rate, reading, calm_s = self._rate, seen.reading, self._rate.calm_s
        row, load = self.layout.mean_row(seen.settings), float(np.add.reduce(seen.busy))
        instructions = seen.rates.total / load if seen.rates and load else 0.0
        rate.step(seen.seconds, load * seen.seconds, row, reading, instructions)
        self.born = [0] if rate.counting and not self.running else []
        if rate.counting or self.running:
            seconds = seen.busy.item(seen.busy.argmax()) * seen.seconds if rate.counting else 0.0
            self.running = {0: Running(rate, 1, row, seconds)}
        self._dwell_s += seen.seconds
        self._dwell_items += reading.total if reading else 0.0
        self.ready, self.calm_s = rate.counting, rate.calm_s
        self.fresh = bool(reading and reading.total) and rate.counting and not rate.in_doubt
        self.measured = self._dwell_items >= _DWELL_ITEMS or self._dwell_s >= _LONGEST_DWELL_S
        self.counts_seldom, self.next_count_s = rate.gap_s > SLOW_GAP_S, rate.next_count_s
        self.wants_counts = self.counts_seldom or self._has_uncore
        return 1.0 if rate.calm_s < calm_s and not rate.in_doubt else 0.0

    def top_rate(self, curve: Curve) -> tuple[float, float]:
        return self._rate.top_rate, self._rate.top_rate * self._rate.rate_deviation

    def levels(self, level_of: Callable[[int], int], present: Array) -> Array | int:
        return level_of(0)

    def interrupt(self) -> None:
        self._rate.interrupt()

    def begin_dwell(self) -> None:
        super().begin_dwell()
        self._dwell_s = self._dwell_items = 0.0
