"""A ceiling that keeps the temperature under a limit."""

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.readings import Sample
from dvfsd.core.topology import Topology

_HYSTERESIS_CELSIUS = 3.0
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
            old_khz = old._share * old._topology.top_khz[old._mask].max()
            self._hold(float(old_khz / self._topology.top_khz[self._mask].max()))

    def review(self, celsius: float, sample: Sample) -> None:
        topology = self._topology
        if celsius >= self._limit_celsius:
            # Start from the clock in use, and do not dig deeper while the temperature is already falling.
            if self._share == 1.0 or celsius >= self._last_celsius:
                in_use = float((sample.khz / topology.top_khz)[self._mask].max())
                lowest = float((topology.bottom_khz / topology.top_khz)[self._mask].min())
                self._hold(max(min(self._share, in_use) - _FALL, lowest))
        elif celsius <= self._limit_celsius - _HYSTERESIS_CELSIUS:
            self._hold(self._share + _RISE)
        self._last_celsius = celsius

    def _hold(self, share: float) -> None:
        if (share := min(share, 1.0)) != self._share:
            self._share, topology = share, self._topology
            shares = np.where(self._mask, share, 1.0)
            self.ceiling_khz = topology.steps.round_down(shares * topology.top_khz + 0.5) if share < 1 else None
