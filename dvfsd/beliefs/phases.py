"""Which phase each CPU is running, and how each phase's speed depends on the setting.

A phase is a program, or a part of one, and is known by its instructions a second. Each CPU has a probability of
running each phase, which is how a thread is followed to another CPU and a phase is recognised when it returns.
Each phase has the state, F and Q of curve.py, and

    z = the mean log rate of the CPUs that run it
    H = the mean of those CPUs' rows
    R = jitter / t, however many CPUs there are, because their noise may well be common to them
"""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.curve import DELAY_SPREAD, SHAPE_DRIFT, SHAPE_MEMORY_S, Curve
from dvfsd.beliefs.layout import DELAY, SCALE, Layout
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.noise import JITTER, SURPRISE
from dvfsd.beliefs.priors import speed_prior
from dvfsd.core.arrays import Array, clamp
from dvfsd.estimation._scalar import scalar_update

# Each has a covariance matrix, so this bounds the cost of a reading.
_MOST_PHASES = 24
# The chance, at each reading, that a CPU has gone over to another phase.
_SWITCH_CHANCE = 0.01
# The chance that a reading is an outlier.
_OUTLIER_CHANCE = 0.01
# The density of a log rate about which nothing is known.
_FLAT_DENSITY = 0.25
# A CPU is given the speed that any phase needs which it runs with this probability.
PLAUSIBLE = 0.2
# A phase is made for a CPU once this is the probability that it runs none of the known ones.
_SURELY_NEW = 0.9
# Each reading has this weight in the variance between a phase's CPUs.
_SCATTER_WEIGHT = 0.1


class _Reading(NamedTuple):
    """Of the CPUs that were read."""

    seconds: float
    z: Array  # the log of instructions a second
    cores: Array  # each one's level
    cores_before: Array  # the same at the last reading
    uncore: int
    uncore_before: int


class Phase(Curve):
    def __init__(self, layout: Layout, jitter: float) -> None:
        super().__init__(layout, jitter)
        self.cpus = 0  # how many ran it at the last reading
        self.row: Array = np.zeros(layout.size)  # their mean setting
        self.scatter = 0.0  # the variance between those CPUs
        self.unseen_s = 0.0

    def mean_row(self, cores: Array, uncore: int) -> Array:
        count = self.layout.core.stop - self.layout.core.start
        return self.layout.mixed_row(np.bincount(cores, minlength=count) / len(cores), uncore)

    def innovations(self, reading: _Reading) -> tuple[Array, Array, Array]:
        """For each CPU, were it running this phase: y, its variance, and the change of speed that was expected."""
        drift = self.noise.drift * reading.seconds if self.cpus else 0.0
        x, P, core, t = self.x, self.P, self.layout.core, reading.seconds
        P[SCALE, SCALE] += drift
        self.widen_shape(SHAPE_DRIFT * drift + t / SHAPE_MEMORY_S, least=0.0)
        u, u_before = (self.layout.uncore.start + level for level in (reading.uncore, reading.uncore_before))
        delayed, shape = clamp(x.item(DELAY) / t, 0.0, 1.0), x[core].take(reading.cores)
        change = shape - x[core].take(reading.cores_before) + (x.item(u) - x.item(u_before))
        y = reading.z - (x.item(SCALE) + x.item(u)) - shape + delayed * change
        # H P Hᵀ for every core level at once.
        by_level = (P.diagonal() + 2 * (P[SCALE] + P[u]))[core].take(reading.cores)
        S = np.maximum(by_level + (P.item(SCALE, SCALE) + P.item(u, u) + 2 * P.item(SCALE, u)), 0.0)
        mistimed = P.item(DELAY, DELAY) / t**2 + (DELAY_SPREAD * delayed) ** 2
        return y, S + (self.noise.jitter / t + self.scatter) + mistimed * change * change, change

    def learn(self, reading: _Reading, chosen: Array, y: Array, change: Array) -> None:
        """From the CPUs at the indices `chosen`."""
        if not len(chosen):
            # A phase whose every CPU surprises may be noisier than was thought.
            self.noise.add(SURPRISE)
            return
        t, count, y = reading.seconds, len(chosen), y.take(chosen)
        delayed, mean = clamp(self.x.item(DELAY) / t, 0.0, 1.0), float(np.add.reduce(y)) / count
        H = (1 - delayed) * self.mean_row(reading.cores.take(chosen), reading.uncore)
        H += delayed * self.mean_row(reading.cores_before.take(chosen), reading.uncore_before)
        H[SCALE], H[DELAY] = 1.0, -np.add.reduce(change.take(chosen)) / count / t
        if count > 1:
            self.scatter += _SCATTER_WEIGHT * (float(y.dot(y)) / count - mean**2 - self.scatter)
        R = self.noise.jitter / t + (DELAY_SPREAD * self.x.item(DELAY) * H.item(DELAY)) ** 2
        self.noise.add(mean / math.sqrt(scalar_update(self.x, self.P, H, mean, R)))


class Phases:
    def __init__(self, levels: Levels, cpus: int) -> None:
        self.layout = Layout(levels, speed_prior(levels))
        self.known: list[Phase] = []
        self.chances: Array = np.ones((1, cpus))  # [phase, CPU]. The last row is for a phase that is not yet known
        self.running: Array = np.full(cpus, -1)  # each CPU's likeliest phase; -1 if it is idle or unknown
        self.born: list[int] = []  # at the last reading
        self._last_levels: tuple[Array, int] | None = None

    def interrupt(self) -> None:
        self._last_levels = None

    def update(self, seconds: float, log_rates: Array, cores: Array, uncore: int) -> float:
        """Takes each CPU's log rate, NaN if unread, and level. Returns the share of them that changed phase."""
        (cores_before, uncore_before), self._last_levels = self._last_levels or (cores, uncore), (cores, uncore)
        read = np.isfinite(log_rates).nonzero()[0]
        reading = _Reading(seconds, log_rates[read], cores[read], cores_before[read], uncore, uncore_before)
        fits = [phase.innovations(reading) for phase in self.known]

        # Bayes's rule, for each CPU.
        chances, misfits = self._prior_chances(read), [y * y / S for y, S, _ in fits]
        for row, (misfit, (_, S, _)) in enumerate(zip(misfits, fits, strict=True)):
            chances[row] *= np.exp(-0.5 * misfit) / np.sqrt(2 * math.pi * S) + _OUTLIER_CHANCE * _FLAT_DENSITY
        chances[-1] *= _FLAT_DENSITY
        chances /= np.add.reduce(chances)
        was, likeliest = self.running[read], chances.argmax(axis=0)
        self.chances.fill(0.0)
        self.chances[:, read] = chances
        self.running.fill(-1)

        for number, (phase, misfit, (y, _, change)) in enumerate(zip(self.known, misfits, fits, strict=True)):
            members = (likeliest == number).nonzero()[0]
            phase.cpus, phase.unseen_s = len(members), 0.0 if len(members) else phase.unseen_s + seconds
            if phase.cpus:
                self.running[read[members]] = number
                phase.row = phase.mean_row(reading.cores[members], uncore)
                # A reading in which a CPU changed phase may be a mixture of the two.
                if len(steady := members[was[members] == number]):
                    phase.learn(reading, steady[misfit[steady] < SURPRISE**2], y, change)
        new = (chances[-1] > _SURELY_NEW).nonzero()[0]
        self.born = self._add_phases(read[new], reading.z[new], reading.cores[new], reading) if len(new) else []
        return int(np.count_nonzero(was != self.running[read])) / max(len(read), 1)

    def _prior_chances(self, cpus: Array) -> Array:
        """What arrives on a CPU has most likely been running on another."""
        running = max(sum(phase.cpus for phase in self.known), 1)
        arrivals = [*(phase.cpus / running + 1 / len(self.known) for phase in self.known), 1.0]
        stays = (1 - _SWITCH_CHANCE) * self.chances.take(cpus, axis=1)
        chances: Array = stays + (1 - np.add.reduce(stays)) / sum(arrivals) * np.array(arrivals)[:, None]
        return chances

    def _add_phases(self, cpus: Array, z: Array, cores: Array, reading: _Reading) -> list[int]:
        """For CPUs that fit no known phase. Those whose rates are alike get one between them."""
        layout, born = self.layout, []
        at_top = z - layout.grid(layout.prior_x)[cores, reading.uncore]
        jitter = float(np.median([phase.noise.jitter for phase in self.known])) if self.known else JITTER
        R = jitter / reading.seconds
        while len(cpus) and (number := self._free_number()) is not None:
            middle = np.sort(at_top)[(len(at_top) - 1) // 2]
            alike, phase = abs(at_top - middle) < SURPRISE * math.sqrt(R), Phase(layout, jitter)
            phase.cpus, phase.scatter = int(alike.sum()), float(at_top[alike].var())
            phase.row = phase.mean_row(cores[alike], reading.uncore)
            scalar_update(phase.x, phase.P, phase.row + layout.unit[SCALE], float(at_top[alike].mean()), R)
            self.known[number : number + 1] = [phase]
            self.chances[number] = self.chances[:, cpus[alike]] = 0.0
            self.chances[number, cpus[alike]], self.running[cpus[alike]] = 1.0, number
            cpus, at_top, cores = cpus[~alike], at_top[~alike], cores[~alike]
            born.append(number)
        return born

    def _free_number(self) -> int | None:
        """With no room, the phase that has gone unseen the longest is forgotten."""
        if len(self.known) < _MOST_PHASES:
            self.chances = np.insert(self.chances, len(self.known), 0.0, axis=0)
            return len(self.known)
        oldest = max(range(_MOST_PHASES), key=lambda number: self.known[number].unseen_s)
        return oldest if self.known[oldest].unseen_s else None
