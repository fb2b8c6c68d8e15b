"""Whose speed a slowdown is about: each CPU's program, or a whole workload that has a counter of its own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dvfsd.beliefs.curve import SCALE, SHAPE_DRIFT, Curve, Layout
from dvfsd.beliefs.levels import ANY, Levels, Setting
from dvfsd.beliefs.noise import Noise
from dvfsd.beliefs.priors import speed_prior
from dvfsd.beliefs.programs import PLAUSIBLE, Programs
from dvfsd.beliefs.rate import SLOW_GAP_S, Rate
from dvfsd.core.arrays import Array
from dvfsd.goals._base import Observation, Rates

# A setting is held until its rate can be told from the rounding of the counter.
_DWELL_ITEMS, _LONGEST_DWELL_S = 25, 2.0
# A thread that moves runs unseen at another's clock for part of a step, so only this share is planned on.
_SPENDABLE = 0.96


# Stands among the programs for all their traffic to memory.
TRAFFIC = -1


class SpeedBeliefs(ABC):
    layout: Layout
    noise: Noise
    active: dict[int, int]  # the programs that are running, each with its number of CPUs
    born: list[int]  # in the last step
    spent: dict[int, tuple[float, Array]]  # by program, the seconds that the last step accounts for, and their row
    ready = fresh = False  # the latter, if the last step brought a reading after which the setting may change
    measured = wants_counts = True  # the former, if this dwell has lasted long enough to be measured
    calm_s = 0.0
    spendable = 1.0  # the share of the allowed slowdown that is planned on
    phase: int | None = None  # the one program that is running, if it would be known again

    @abstractmethod
    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        """`cores` has each CPU's level. Returns the share of the workload that has changed phase."""

    @abstractmethod
    def belief(self, program: int) -> tuple[Array, Array]: ...

    @abstractmethod
    def row(self, program: int) -> Array:
        """Where it ran in the last step."""

    @abstractmethod
    def top_rate(self, program: int) -> tuple[float, float]:
        """For each busy CPU, with its standard deviation."""

    @abstractmethod
    def levels(self, plan_of: Callable[[int], int], present: Array) -> Array | int:
        """Each CPU's level, or ANY where its speed is not measured; or one level for all."""

    @abstractmethod
    def interrupt(self) -> None: ...

    def begin_dwell(self) -> None:
        self.born = []


class EachCpu(SpeedBeliefs):
    """A thread that spins while it waits retires instructions, and may even retire more as its program slows.

    But it misses no cache. So where a program has several threads, its misses must keep the promise too.
    """

    spendable = _SPENDABLE

    def __init__(self, levels: Levels, cpus: int) -> None:
        self._programs = Programs(levels, cpus)
        self._traffic, self._traffic_row = (
            Curve(levels, speed_prior(levels)),
            self._programs.layout.row(levels.top),
        )
        self.layout, self.noise = self._programs.layout, Noise(0.0)
        self.active, self.born, self.spent = {}, [], {}

    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        programs, self.fresh, self.born, self.spent = self._programs, bool(seen.rates), [], {}
        if not seen.rates:
            return 0.0
        seconds = seen.rates.seconds
        changed = programs.update(seconds, np.log(seen.rates.by_cpu), cores, uncore)
        self.born, self.ready = programs.born, True
        self.active = {program: int(cpus) for program, cpus in enumerate(programs.members.tolist()) if cpus}
        self.spent = {program: (seconds, programs.rows[program]) for program in self.active}
        self.calm_s = 0.0 if changed or (programs.chances[-1] > PLAUSIBLE).any() else self.calm_s + seconds
        self.phase = next(iter(self.active)) if len(self.active) == 1 else None
        if self.active:
            self.noise = programs.noises[max(self.active, key=self.active.__getitem__)]
        changed = changed * len(self.active) ** -0.5 if self.active else 0.0
        if self.active and seen.rates.misses is not None:
            self._follow_traffic(seen.rates, seen.rates.misses, cores, uncore)
        return changed

    def _follow_traffic(self, rates: Rates, misses: Array, cores: Array, uncore: int) -> None:
        read = np.isfinite(rates.by_cpu + misses)
        if np.count_nonzero(read) > 1 and (per_s := float(misses[read].mean())) > 0:
            traffic, row = self._traffic, self.layout.row(Setting(int(cores[read].min()), uncore))
            traffic.drift(rates.seconds, SHAPE_DRIFT * traffic.noise.drift)
            traffic.measure(math.log(per_s), row, rates.seconds)
            self._traffic_row, self.active[TRAFFIC], self.spent[TRAFFIC] = row, 1, (rates.seconds, row)

    def belief(self, program: int) -> tuple[Array, Array]:
        if program == TRAFFIC:
            return self._traffic.x, self._traffic.P
        return self._programs.x[program], self._programs.P[program]

    def row(self, program: int) -> Array:
        row: Array = self._traffic_row if program == TRAFFIC else self._programs.rows[program]
        return row

    def top_rate(self, program: int) -> tuple[float, float]:
        x, P = self.belief(program)
        return math.exp(x[SCALE]), math.exp(x[SCALE]) * math.sqrt(max(P[SCALE, SCALE], 0.0))

    def levels(self, plan_of: Callable[[int], int], present: Array) -> Array | int:
        plausible = self._programs.chances > PLAUSIBLE
        wanted = np.count_nonzero(plausible[:-1], axis=1).tolist()
        plans = [plan_of(program) if cpus else ANY for program, cpus in enumerate(wanted)]
        needs = np.where(plausible[:-1], np.array(plans, dtype=int)[:, None], ANY).max(axis=0, initial=ANY)
        # While a program may be a new one its level is held, so that the next reading settles it.
        held: Array = np.where(plausible[-1], np.maximum(needs, present), needs)
        return held

    def interrupt(self) -> None:
        self._programs.interrupt()


class WholeWorkload(SpeedBeliefs):
    def __init__(self, levels: Levels, cpus: int) -> None:
        self._rate = Rate(levels)
        self.layout, self.noise = self._rate.layout, self._rate.item_noise
        self.active, self.born, self.spent = {}, [], {}
        self._row = self.layout.row(levels.top)
        self._dwell_s = self._dwell_items = 0.0
        self._has_uncore = bool(levels.top.uncore)

    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        rate, reading = self._rate, seen.reading
        self._row, load = (
            self.layout.row(seen.setting or Setting(int(cores.min()), uncore)),
            float(seen.busy.sum()),
        )
        calm_s, instructions = rate.calm_s, seen.rates.total / load if seen.rates and load else 0.0
        rate.step(seen.seconds, load * seen.seconds, self._row, reading, instructions)
        self.born = [0] * (rate.counting and not self.active)
        self.ready, self.active = rate.counting, {0: 1} if rate.counting or self.active else {}
        self.spent = {0: (float(seen.busy.max()) * seen.seconds, self._row)} if rate.counting and load else {}
        self._dwell_s += seen.seconds
        self._dwell_items += reading.total if reading else 0.0
        self.fresh = bool(reading and reading.total) and rate.counting and not rate.in_doubt
        self.measured = self._dwell_items >= _DWELL_ITEMS or self._dwell_s >= _LONGEST_DWELL_S
        self.wants_counts, self.calm_s = rate.gap_s > SLOW_GAP_S or self._has_uncore, rate.calm_s
        return float(rate.calm_s < calm_s and not rate.in_doubt)

    def belief(self, program: int) -> tuple[Array, Array]:
        return self._rate.x, self._rate.P

    def row(self, program: int) -> Array:
        return self._row

    def top_rate(self, program: int) -> tuple[float, float]:
        return self._rate.top_rate, self._rate.top_rate * self._rate.rate_deviation

    def levels(self, plan_of: Callable[[int], int], present: Array) -> Array | int:
        return plan_of(0)

    def interrupt(self) -> None:
        self._rate.interrupt()

    def begin_dwell(self) -> None:
        super().begin_dwell()
        self._dwell_s = self._dwell_items = 0.0
