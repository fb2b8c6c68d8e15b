"""A ceiling that keeps the temperature under a limit."""

from dvfsd.backend import Array, Sample, Topology

HYSTERESIS_CELSIUS = 3.0
# Shares of the top step, for each review. Heat builds over seconds, so down quickly and up gently.
_FALL, _RISE = 0.08, 0.02


class HeatCap:
    def __init__(self, topology: Topology, limit_celsius: float) -> None:
        self._topology, self._limit_celsius = topology, limit_celsius
        self._share, self._last_celsius = 1.0, limit_celsius
        self.ceiling_khz: Array | None = None

    def take_over(self, old: "HeatCap") -> None:
        """A limit that was raised starts open, since the ceiling would take many seconds to climb."""
        if old.ceiling_khz is not None and self._limit_celsius <= old._limit_celsius:
            self._last_celsius = old._last_celsius
            self._hold(float(old.ceiling_khz.max() / self._topology.top_khz.max()))

    def review(self, celsius: float | None, sample: Sample) -> None:
        """With no reading, the last ceiling stays."""
        if celsius is None:
            return
        topology = self._topology
        if celsius >= self._limit_celsius:
            # Start from the clock in use, and do not dig deeper while the temperature is already falling.
            if self._share == 1.0 or celsius >= self._last_celsius:
                in_use = float((sample.khz / topology.top_khz).max())
                lowest = float((topology.bottom_khz / topology.top_khz).min())
                self._hold(max(min(self._share, in_use) - _FALL, lowest))
        elif celsius <= self._limit_celsius - HYSTERESIS_CELSIUS:
            self._hold(self._share + _RISE)
        self._last_celsius = celsius

    def _hold(self, share: float) -> None:
        if (share := min(share, 1.0)) != self._share:
            self._share, topology = share, self._topology
            self.ceiling_khz = topology.steps.round_down(share * topology.top_khz + 0.5) if share < 1 else None
