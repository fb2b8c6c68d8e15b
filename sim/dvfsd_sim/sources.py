"""What the daemon can read of the simulated application, and of the CPUs' own counters."""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Counts, Reading, SourceSpec
from dvfsd_sim.apps import BOUNDS_S, Requests
from dvfsd_sim.plant import Books, Plant

_COUNT_NOISE = 0.02  # relative, over 100 ms


class AppSource:
    def __init__(self, plant: Books, spec: SourceSpec) -> None:
        self._plant, self._app, self._histogram = plant, plant.app, spec.histogram
        # As on a real host, a file is read at every step and a URL only every `poll`.
        self._period_s = 0.98 * spec.poll_s * spec.location.startswith("http")
        self._due = self._publish_at = -math.inf
        self._last = list[float]()

    def poll(self, now: float) -> Reading | None:
        app, before = self._app, self._last
        if self._histogram and not isinstance(app, Requests):
            raise SourceError("this scenario's job has no request latency")
        if now < self._due:
            return None
        if now >= self._publish_at:
            self._last = [float(int(app.done)), app.latency_sum_s, *accumulate(reversed(app.buckets))]
            self._publish_at = now + 0.999 * self._plant.scenario.load.refresh_s
        self._due = now + self._period_s
        if not before:
            return Reading(restarted=True)
        done, sum_s, *slower, count = (new - old for new, old in zip(self._last, before, strict=True))
        if not self._histogram:
            return Reading(done)
        return Reading(float(count), False, 0.0, BOUNDS_S, tuple(reversed(slower)), sum_s)

    def close(self) -> None:
        """Nothing is held."""


class PlantCounters:
    def __init__(self, plant: Plant, cpus: Sequence[int], seed: int) -> None:
        self._plant, self._cpus, self._random = plant, list(cpus), np.random.default_rng([seed, 0, 3])
        plant.counting = True
        self._totals, self._read_at = self._read(), plant.now

    def poll(self, now: float, wanted: Array) -> Counts | None:
        seconds, self._read_at = self._plant.now - self._read_at, self._plant.now
        before, self._totals = self._totals, self._read()
        if not seconds:
            return None
        instructions, cycles = self._totals - before
        luck = self._random.lognormal(0, _COUNT_NOISE * math.sqrt(0.1 / seconds), len(cycles))
        return Counts(instructions * luck, cycles)

    def close(self) -> None:
        """Nothing is held."""

    def _read(self) -> Array:
        return np.array([self._plant.instructions, self._plant.cpu_cycles])[:, self._cpus]
