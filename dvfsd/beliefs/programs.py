"""Which program each CPU is running, and how each program's speed depends on the setting.

A program, or one phase of one, is known by its instructions a second. Each CPU has a probability of running each
program, which is how a thread is followed to another CPU and a phase is recognised when it returns. The programs'
curves are Kalman filters as in `curve.py`, held as one batch.
"""

import math

import numpy as np

from dvfsd.beliefs.curve import LATE, LATE_SPREAD, SCALE, SHAPE_DRIFT, SHAPE_MEMORY_S, Layout
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.noise import JITTER, SURPRISE, Noise
from dvfsd.beliefs.priors import speed_prior
from dvfsd.core.arrays import Array

# Each has a covariance matrix, so this bounds a step's cost.
MOST_PROGRAMS = 24
# The chance, at each reading, that a CPU has gone over to another program. A hiccup is as rare.
_RARE = 0.01
# The density of a log rate about which nothing is known.
_FLAT = 0.25
# A CPU is given the speed that any program needs which it runs with this probability.
PLAUSIBLE = 0.2


class Programs:
    def __init__(self, levels: Levels, cpus: int) -> None:
        self.layout = layout = Layout(levels, speed_prior(levels))
        self.x: Array = np.zeros((0, layout.size))
        self.P: Array = np.zeros((0, layout.size, layout.size))
        self.noises: list[Noise] = []
        self.chances: Array = np.ones((1, cpus))  # [program, CPU]. The last row is for a program not yet known
        self.running: Array = np.full(cpus, -1)  # each CPU's likeliest program; -1 if idle or unknown
        self.members: Array = np.zeros(0)  # how many CPUs run each
        self.rows: Array = np.zeros((0, layout.size))  # the mean setting of each one's CPUs, in the last reading
        self.born: list[int] = []  # in the last reading
        self._spread, self._unseen_s = np.zeros(0), np.zeros(0)  # the first is the variance between its CPUs
        self._before: tuple[Array, int] | None = None

    def interrupt(self) -> None:
        self._before = None

    def update(self, seconds: float, log_rates: Array, cores: Array, uncore: int) -> float:
        """Each CPU's log rate, NaN if unread, and level. Returns the share of them that changed program."""
        (cores_before, uncore_before), self._before = self._before or (cores, uncore), (cores, uncore)
        seen = np.flatnonzero(log_rates == log_rates)
        z, now, before = log_rates[seen], cores[seen], cores_before[seen]
        self._drift(seconds)

        x, layout = self.x, self.layout
        shape, uncores = x[:, layout.core], x[:, layout.uncore]
        late = (x[:, LATE, None] / seconds).clip(0.0, 1.0)
        move = shape[:, now] - shape[:, before] + (uncores[:, uncore] - uncores[:, uncore_before])[:, None]
        y = z - (x[:, SCALE] + uncores[:, uncore])[:, None] - shape[:, now] + late * move
        R = np.array([noise.jitter for noise in self.noises]) / seconds
        S = self._variances(uncore)[:, now] + (R + self._spread)[:, None]
        S += (self.P[:, LATE, LATE, None] / seconds**2 + (LATE_SPREAD * late) ** 2) * move**2
        misfit = y * y / S

        was, chances = self.running, self._expected()[:, seen]
        chances[:-1] *= np.exp(-0.5 * misfit) / np.sqrt(2 * math.pi * S) + _RARE * _FLAT
        chances[-1] *= _FLAT
        chances /= chances.sum(axis=0)
        likeliest = chances.argmax(axis=0)
        self.chances = np.zeros_like(self.chances)
        self.chances[:, seen] = chances
        self.running = np.full(len(was), -1)
        self.running[seen] = np.where(likeliest < len(x), likeliest, -1)

        member = self.running[seen] == np.arange(len(x))[:, None]
        self.members, self.rows = member.sum(axis=1), self._mean_rows(member, now, uncore)
        self._unseen_s = (self._unseen_s + seconds) * (self.members == 0)
        # A reading in which a CPU changed program may be a mixture of the two.
        steady = member & (was[seen] == self.running[seen])
        self._learn(steady, misfit < SURPRISE**2, y, move / seconds, late, now, before, uncore, uncore_before, R)
        new = chances[-1] > 0.9
        self.born = self._meet(seen[new], z[new], now[new], uncore, seconds) if new.any() else []
        return float(np.count_nonzero((was != self.running)[seen])) / max(len(seen), 1)

    def _drift(self, seconds: float) -> None:
        drifts = np.array([noise.drift for noise in self.noises]) * seconds
        self.P[:, SCALE, SCALE] += drifts * (self.members > 0)
        shape_P = self.layout.shape_P
        room = 1 - np.einsum("mii->m", self.P[:, self.layout.shape, self.layout.shape]) / max(
            shape_P.trace(), 1e-12
        )
        gain = SHAPE_DRIFT * drifts * (self.members > 0) + seconds / SHAPE_MEMORY_S
        self.P += np.maximum(np.minimum(gain, room), 0.0)[:, None, None] * shape_P

    def _variances(self, uncore: int) -> Array:
        """Of each program's log rate at each level of the cores."""
        P, core, u = self.P, self.layout.core, self.layout.uncore.start + uncore
        common = P[:, SCALE, SCALE] + P[:, u, u] + 2 * P[:, SCALE, u]
        variances: Array = (
            common[:, None] + np.einsum("mii->mi", P[:, core, core]) + 2 * (P[:, SCALE, core] + P[:, u, core])
        )
        return np.maximum(variances, 0.0)

    def _expected(self) -> Array:
        """The chances before a reading. What arrives on a CPU has most likely been running on another."""
        arrivals = np.append(self.members / max(self.members.sum(), 1) + 1 / max(len(self.members), 1), 1.0)
        stays = (1 - _RARE) * self.chances
        expected: Array = stays + (1 - stays.sum(axis=0)) * (arrivals / arrivals.sum())[:, None]
        return expected

    def _mean_rows(self, member: Array, cores: Array, uncore: int) -> Array:
        counts = member.sum(axis=1)
        rows: Array = member / np.maximum(counts, 1)[:, None] @ self.layout.unit[self.layout.core][cores]
        rows[:, self.layout.uncore.start + uncore] = counts > 0
        return rows

    def _learn(
        self,
        steady: Array,
        fits: Array,
        y: Array,
        pace: Array,
        late: Array,
        now: Array,
        before: Array,
        uncore: int,
        uncore_before: int,
        R: Array,
    ) -> None:
        """One measurement for each program: the mean over its CPUs, whose noise may well be common to them."""
        use = steady & fits
        counts = use.sum(axis=1)
        weights = use / np.maximum(counts, 1)[:, None]
        H = (1 - late) * self._mean_rows(use, now, uncore) + late * self._mean_rows(use, before, uncore_before)
        H[:, SCALE], H[:, LATE] = counts > 0, -(weights * pace).sum(axis=1)
        mean = (weights * y).sum(axis=1)
        self._spread += 0.1 * (counts > 1) * ((weights * y * y).sum(axis=1) - mean**2 - self._spread)
        # K = P Hᵀ / S;  x += K y;  P −= K S Kᵀ
        PH = np.einsum("mij,mj->mi", self.P, H)
        mistimed = (LATE_SPREAD * self.x[:, LATE] * H[:, LATE]) ** 2
        deviation = np.sqrt((PH * H).sum(axis=1) + R + mistimed)
        root, e = PH / deviation[:, None], mean / deviation
        self.x += root * e[:, None]
        self.P -= root[:, :, None] * root[:, None, :]
        for program in np.flatnonzero(steady.any(axis=1)).tolist():
            # A program whose every CPU surprises may be noisier than was thought.
            self.noises[program].add(float(e[program]) if counts[program] else SURPRISE)

    def _meet(self, cpus: Array, z: Array, cores: Array, uncore: int, seconds: float) -> list[int]:
        """Makes programs for CPUs that fit none. Those whose rates are alike get one between them."""
        layout, born = self.layout, []
        tops = z - layout.x[layout.core][cores] - layout.x[layout.uncore][uncore]
        jitter = float(np.median([noise.jitter for noise in self.noises])) if self.noises else JITTER
        while len(cpus) and (program := self._free_place()) is not None:
            alike = abs(tops - np.median(tops[: len(tops) - 1 + len(tops) % 2])) < SURPRISE * math.sqrt(
                jitter / seconds
            )
            row = self._mean_rows(alike[None], cores, uncore)[0]
            H, x, P = row + layout.unit[SCALE], layout.x.copy(), layout.P.copy()
            PH = P @ H
            S = PH @ H + jitter / seconds
            self.x[program], self.P[program] = x + PH * tops[alike].mean() / S, P - np.outer(PH, PH) / S
            self.noises[program], self._spread[program] = Noise(jitter), tops[alike].var()
            self.members[program], self.rows[program], self._unseen_s[program] = alike.sum(), row, 0.0
            self.chances[program] = 0.0
            self.chances[:, cpus[alike]] = 0.0
            self.chances[program, cpus[alike]], self.running[cpus[alike]] = 1.0, program
            cpus, tops, cores = cpus[~alike], tops[~alike], cores[~alike]
            born.append(program)
        return born

    def _free_place(self) -> int | None:
        """With no room, the program that has gone unseen the longest is forgotten."""
        count = len(self.x)
        if count == MOST_PROGRAMS:
            return int(self._unseen_s.argmax()) if self._unseen_s.any() else None
        self.x, self.P, self.rows, self.members, self._spread, self._unseen_s = (
            np.concatenate([values, np.zeros((1, *values.shape[1:]))])
            for values in (self.x, self.P, self.rows, self.members, self._spread, self._unseen_s)
        )
        self.chances = np.insert(self.chances, count, 0.0, axis=0)
        self.noises.append(Noise())
        return count
