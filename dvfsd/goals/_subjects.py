"""Whose speed a slowdown is about: each CPU's program, or a whole workload that has a counter of its own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dvfsd.backend import Array, Topology
from dvfsd.goals._base import Observation
from dvfsd.models.curve import SCALE, Layout
from dvfsd.models.levels import Levels, Setting
from dvfsd.models.noise import Noise
from dvfsd.models.programs import PLAUSIBLE, Programs
from dvfsd.models.rate import Rate

# A setting is held until its rate can be told from the rounding of the counter.
_TURN_ITEMS, _LONGEST_TURN_S = 25, 2.0
# One counter cannot tell a slower program from a more sensitive one, so either is taken to drift as fast.
_SHAPE_DRIFT = 100.0


class Subjects(ABC):
    layout: Layout
    noise: Noise
    tracked: Array  # a mask of the policies whose speed is measured
    active: dict[int, int]  # the programs that are running, each with its number of CPUs
    born: list[int]  # in the last step
    spent: dict[int, tuple[float, Array]]  # by program, the seconds that the last step accounts for, and their row
    ready = fresh = False  # the latter, if the last step brought a reading after which the setting may change
    measured = wants_counts = True  # the former, if this turn has lasted long enough to be measured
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
    def levels(self, plan_of: Callable[[int], int], quiet_level: int, present: Array) -> Array:
        """Each policy's level."""

    @abstractmethod
    def interrupt(self) -> None: ...

    def begin_turn(self) -> None:
        self.born = []


class EachCpu(Subjects):
    # A thread that moves runs unseen at another's clock for part of a step.
    spendable = 0.96

    def __init__(self, levels: Levels, topology: Topology) -> None:
        self._topology, self._programs = topology, Programs(levels, len(topology.cpus))
        self.layout, self.noise = self._programs.layout, Noise(0.0)
        self.tracked, self.active, self.born, self.spent = np.ones(len(topology.policies), dtype=bool), {}, [], {}

    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        programs, self.fresh, self.born, self.spent = self._programs, bool(seen.rates), [], {}
        if not seen.rates:
            return 0.0
        seconds = seen.rates.seconds
        changed = programs.update(seconds, np.log(seen.rates.by_cpu), cores, uncore)
        self.born, self.ready = programs.born, True
        self.active = {program: int(cpus) for program, cpus in enumerate(programs.members.tolist()) if cpus}
        self.spent = {program: (seconds, programs.rows[program]) for program in self.active}
        self.tracked = self._topology.highest(programs.chances.sum(axis=0) > 0)
        self.calm_s = 0.0 if changed or (programs.chances[-1] > PLAUSIBLE).any() else self.calm_s + seconds
        self.phase = next(iter(self.active)) if len(self.active) == 1 else None
        if self.active:
            self.noise = programs.noises[max(self.active, key=self.active.__getitem__)]
        return changed * len(self.active) ** -0.5 if self.active else 0.0

    def belief(self, program: int) -> tuple[Array, Array]:
        return self._programs.x[program], self._programs.P[program]

    def row(self, program: int) -> Array:
        row: Array = self._programs.rows[program]
        return row

    def top_rate(self, program: int) -> tuple[float, float]:
        x, P = self.belief(program)
        return math.exp(x[SCALE]), math.exp(x[SCALE]) * math.sqrt(max(P[SCALE, SCALE], 0.0))

    def levels(self, plan_of: Callable[[int], int], quiet_level: int, present: Array) -> Array:
        topology, plausible = self._topology, self._programs.chances > PLAUSIBLE
        wanted = np.count_nonzero(plausible[:-1], axis=1).tolist()
        plans = [plan_of(program) if cpus else -1 for program, cpus in enumerate(wanted)]
        needs = np.where(plausible[:-1], np.array(plans, dtype=int)[:, None], -1).max(axis=0, initial=-1)
        # While a program may be a new one its level is held, so that the next reading settles it.
        needs = np.where(plausible[-1], np.maximum(needs, topology.per_cpu(present)), needs)
        needs = topology.highest(needs)
        levels: Array = np.where(needs < 0, quiet_level, needs)
        return levels

    def interrupt(self) -> None:
        self._programs.interrupt()


class WholeWorkload(Subjects):
    def __init__(self, levels: Levels, topology: Topology) -> None:
        self._rate = Rate(levels, _SHAPE_DRIFT)
        self.layout, self.noise = self._rate.layout, self._rate.item_noise
        self.tracked, self.active, self.born, self.spent = np.ones(len(topology.policies), dtype=bool), {}, [], {}
        self._row = self.layout.row(levels.top)
        self._turn_s = self._turn_items = 0.0
        self._has_uncore = bool(levels.top.uncore)

    def update(self, seen: Observation, cores: Array, uncore: int) -> float:
        rate, sample, reading = self._rate, seen.sample, seen.reading
        self._row, load = self.layout.row(Setting(int(cores.min()), uncore)), float(sample.busy.sum())
        calm_s, instructions = rate.calm_s, seen.rates.total / load if seen.rates and load else 0.0
        rate.step(sample.seconds, load * sample.seconds, self._row, reading, instructions)
        self.born = [0] * (rate.counting and not self.active)
        self.ready, self.active = rate.counting, {0: 1} if rate.counting or self.active else {}
        self.spent = {0: (float(sample.busy.max()) * sample.seconds, self._row)} if rate.counting and load else {}
        self._turn_s += sample.seconds
        self._turn_items += reading.total if reading else 0.0
        self.fresh = bool(reading and reading.total) and rate.counting and not rate.in_doubt
        self.measured = self._turn_items >= _TURN_ITEMS or self._turn_s >= _LONGEST_TURN_S
        self.wants_counts, self.calm_s = rate.gap_s > 0.5 or self._has_uncore, rate.calm_s
        return float(rate.calm_s < calm_s and not rate.in_doubt)

    def belief(self, program: int) -> tuple[Array, Array]:
        return self._rate.x, self._rate.P

    def row(self, program: int) -> Array:
        return self._row

    def top_rate(self, program: int) -> tuple[float, float]:
        return self._rate.top_rate, self._rate.top_rate * self._rate.rate_deviation

    def levels(self, plan_of: Callable[[int], int], quiet_level: int, present: Array) -> Array:
        return np.full(len(present), plan_of(0))

    def interrupt(self) -> None:
        self._rate.interrupt()

    def begin_turn(self) -> None:
        super().begin_turn()
        self._turn_s = self._turn_items = 0.0
