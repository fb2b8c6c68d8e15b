"""A ceiling that keeps the temperature under a limit."""

from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import Sample
from dvfsd.core.topology import Topology
from dvfsd.cycle.workload import Workload

HYSTERESIS_CELSIUS = 3.0
# Shares of the top step, for each review. Heat builds over seconds, so down quickly and up gently.
_FALL, _RISE = 0.08, 0.02


class HeatCap:
    def __init__(self, topology: Topology, mask: Array, limit_celsius: float) -> None:
        self._topology, self._mask, self._limit_celsius = topology, mask, limit_celsius
        self._share, self._last_celsius = 1.0, limit_celsius
        self.ceiling_khz: Array | None = None  # for every policy, and the top step outside the mask

    def take_over(self, old: "HeatCap") -> None:
        """A limit that was raised starts open, since the ceiling would take many seconds to climb."""
        if old.ceiling_khz is not None and self._limit_celsius <= old._limit_celsius:
            self._last_celsius = old._last_celsius
            self._hold(
                old._share
                * float(old._topology.top_khz[old._mask].max() / self._topology.top_khz[self._mask].max())
            )

    def review(self, celsius: float | None, sample: Sample) -> None:
        """With no reading, the last ceiling stays."""
        if celsius is None:
            return
        topology = self._topology
        if celsius >= self._limit_celsius:
            # Start from the clock in use, and do not dig deeper while the temperature is already falling.
            if self._share == 1.0 or celsius >= self._last_celsius:
                in_use = float((sample.khz / topology.top_khz)[self._mask].max())
                lowest = float((topology.bottom_khz / topology.top_khz)[self._mask].min())
                self._hold(max(min(self._share, in_use) - _FALL, lowest))
        elif celsius <= self._limit_celsius - HYSTERESIS_CELSIUS:
            self._hold(self._share + _RISE)
        self._last_celsius = celsius

    def _hold(self, share: float) -> None:
        if (share := min(share, 1.0)) != self._share:
            self._share, topology = share, self._topology
            shares = np.where(self._mask, share, 1.0)
            self.ceiling_khz = topology.steps.round_down(shares * topology.top_khz + 0.5) if share < 1 else None


class Thermostat:
    """The temperature limits of all the workloads, by their names."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.caps: dict[str, HeatCap] = {}
        self.celsius: float | None = None

    def enlist(self, workloads: Sequence[Workload]) -> None:
        """A cap goes on from the one that had its name, so that none lapses."""
        before, self.caps = self.caps, {}
        for workload in workloads:
            if limit_celsius := workload.aim.max_celsius:
                self.caps[workload.name] = cap = HeatCap(self._backend.topology, workload.mask, limit_celsius)
                if workload.name in before:
                    cap.take_over(before[workload.name])
        if not self.caps:
            self.celsius = None
            self._backend.problems.forget("sensor", "temperature")

    def review(self, sample: Sample, *, idle: bool) -> None:
        # Reading a sensor takes a thread, which an idle host is spared unless a cap is in force.
        in_force = any(cap.ceiling_khz is not None for cap in self.caps.values())
        if not (in_force or (self.caps and not idle)):
            return
        self.celsius = self._backend.temperature_celsius()
        if self.celsius is None:
            outcome = "the last ceiling stays until one does" if in_force else "max_temperature is not held"
            self._backend.problems.report("sensor", "temperature", f"no CPU sensor answers; {outcome}")
        else:
            self._backend.problems.clear("sensor", "temperature")
        for cap in self.caps.values():
            cap.review(self.celsius, sample)
