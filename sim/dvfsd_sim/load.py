"""The work that arrives. It depends on the seed and the time alone, so every governor meets the same."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd_sim.scenario import Phase, Scenario

SLOTS_PER_S = 10
_PHASES = (0.6, 1.0, 0.45, 0.8)
_JOB_NOISE, _HICCUP_CHANCE, _HICCUP_COST = 0.025, 0.005, 1.3
_BURST_CHANCE, _LULL = 0.3, 0.15
_GOLDEN = 0.618034


class Second(NamedTuple):
    arrivals: list[tuple[float, float]]  # when, and seconds of work on the fastest CPU at its top step
    levels: list[float]  # for each slot: the load, or an item's cost, against its peak
    costs: list[float]  # `levels` with a job's noise


class Work:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._load, self._duration_s, self._seed = scenario.load, scenario.duration_s, seed
        self.capacity = sum(cluster.cpus * cluster.capacity for cluster in scenario.clusters)
        self.second = lru_cache(maxsize=4)(self._second)
        if trace := self._load.trace:
            # The running integral, so that a slot averages all the rows that it covers.
            self._edges = np.r_[trace.starts_s, trace.length_s] / trace.length_s
            self._integral = np.r_[0.0, np.cumsum(np.diff(self._edges) * trace.values)] / max(trace.values)

    def phase(self, now: float, thread: int) -> Phase:
        programs = self._load.programs
        phases = programs[thread] if programs else self._load.stalls
        # Unrelated programs do not change phase together.
        through = (now / self._duration_s + (thread * _GOLDEN if programs else 0.0)) % 1
        return phases[int(through * len(phases))]

    def move(self, slot: int, cpus: int) -> tuple[int, int] | None:
        """Two CPUs that swap their threads at the start of that slot, if any do."""
        if not self._load.move_s or cpus < 2:
            return None
        random = np.random.default_rng([self._seed, slot, 2])
        first, second = random.choice(cpus, 2, replace=False).tolist()
        return (first, second) if random.random() * self._load.move_s * SLOTS_PER_S < 1 else None

    def _second(self, second: int) -> Second:
        load, random = self._load, np.random.default_rng([self._seed, second])
        levels = self._levels(second, random)
        if load.job_rate:
            noise = random.lognormal(0, _JOB_NOISE, SLOTS_PER_S)
            noise[random.random(SLOTS_PER_S) < _HICCUP_CHANCE] *= _HICCUP_COST
            levels = levels.clip(0.01)
            return Second([], levels.tolist(), (levels * noise).tolist())
        counts = random.poisson(levels * load.peak * self.capacity / load.request_s / SLOTS_PER_S)
        times = np.sort(
            second + (np.repeat(np.arange(SLOTS_PER_S), counts) + random.random(counts.sum())) / SLOTS_PER_S
        )
        sizes = load.request_s * random.lognormal(-(load.request_spread**2) / 2, load.request_spread, len(times))
        return Second(list(zip(times.tolist(), sizes.tolist(), strict=True)), levels.tolist(), levels.tolist())

    def _levels(self, second: int, random: np.random.Generator) -> Array:
        edges = (second % self._duration_s + np.arange(SLOTS_PER_S + 1) / SLOTS_PER_S) / self._duration_s
        shape, through = self._load.shape, edges[:-1]
        levels: Array = np.ones(SLOTS_PER_S)
        if self._load.trace:
            levels = (np.diff(np.interp(edges, self._edges, self._integral)) / np.diff(edges)).clip(0).round(9)
        elif shape == "daily":
            levels = 0.575 - 0.425 * np.cos(2 * math.pi * through)
        elif shape == "phased":
            levels = np.take(_PHASES, (through * len(_PHASES) + 1e-9).astype(int))
        elif shape == "bursty":
            levels = np.where(random.random(2) < _BURST_CHANCE, random.uniform(0.5, 1, 2), _LULL).repeat(
                SLOTS_PER_S // 2
            )
        return levels
