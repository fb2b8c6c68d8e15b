"""How a workload's load is spread over its CPUs. These are fading means over about RECENT_S, and no filter."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import RECENT_S
from dvfsd.core.readings import NEGLIGIBLE_LOAD, SATURATED


class Samples(NamedTuple):
    """The steps between two reviews. The arrays are [step, CPU]."""

    seconds: float
    busy: Array  # the workload's own share of each CPU
    clocks: Array  # as delivered, in shares of the top step
    mean_busy: Array  # for each CPU


class Balance:
    def __init__(self, cpus: int) -> None:
        self.by_cpu: Array = np.zeros(cpus)  # each CPU's usual load
        self.by_cpu_deviation = 1.0  # the standard deviation of one of those
        self.usual = 0.0  # their sum
        self.servers = float(cpus)  # how many CPUs share the load, in effect
        self.most_servers = cpus  # fewer while it is confined to a pool
        self.burstiness = 1.0  # the standard deviation of one CPU's load, from step to step
        self.saturated_share = 0.0  # of its servers' steps
        self.calm_s = 0.0  # since some CPU's load last jumped
        self._age_s = 0.0
        self._last_means: Array | None = None
        self._sum_of_squares = self._square_of_sum = self._variance = 0.0

    def update(self, samples: Samples, noise_r: float) -> None:
        """`noise_r` is the variance of the whole load's mean over one second."""
        self._age_s += samples.seconds
        weight = min(samples.seconds / min(self._age_s, RECENT_S), 1.0)
        loads, steps = samples.busy * samples.clocks, len(samples.busy)
        means = np.add.reduce(loads) / steps
        # servers = (Σ load)² / Σ load². Each square is taken across two spans, whose noise then cancels.
        before, self._last_means = means if self._last_means is None else self._last_means, means
        self._sum_of_squares += weight * (float(means.dot(before)) - self._sum_of_squares)
        self._square_of_sum += weight * (float(np.add.reduce(means) * np.add.reduce(before)) - self._square_of_sum)
        self.servers = clamp(self._square_of_sum / (self._sum_of_squares + 1e-12), 1.0, self.most_servers)
        if steps > 1:
            variance = (float(np.vdot(loads, loads)) - steps * float(means.dot(means))) / (steps - 1)
            self._variance += weight * (variance - self._variance)
            self.burstiness = math.sqrt(max(self._variance, 0.0) / self.servers) + NEGLIGIBLE_LOAD
        saturated = np.count_nonzero(samples.busy >= SATURATED) / (steps * self.servers)
        self.saturated_share += weight * (saturated - self.saturated_share)
        change, noise = means - self.by_cpu, math.sqrt(noise_r / samples.seconds / self.servers) + NEGLIGIBLE_LOAD
        jumped = abs(change) > SURPRISE * noise
        self.by_cpu = self.by_cpu + np.where(jumped, change, weight * change)
        self.calm_s = 0.0 if np.count_nonzero(jumped) else self.calm_s + samples.seconds
        self.by_cpu_deviation = noise * math.sqrt(weight)
        self.usual = float(np.add.reduce(self.by_cpu))
