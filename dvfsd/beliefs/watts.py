"""What the present workload would draw at each setting. It is the filter of curve.py, with z = log watts."""

import math
from collections import deque

import numpy as np

from dvfsd.beliefs.curve import SHAPE_DRIFT, Curve
from dvfsd.beliefs.layout import SCALE, Layout
from dvfsd.beliefs.levels import Levels, Setting
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.beliefs.power import PowerModel
from dvfsd.beliefs.priors import watts_prior
from dvfsd.core.arrays import Array
from dvfsd.core.readings import STAT_TICK_S

# A phase that returns draws within about this share of what it did.
_RETURN_DEVIATION = 0.02
# A change in the busy CPUs is set against at least this much, so that the rounding of an idle host is no change.
_LEAST_LOAD = 0.1


class Watts(Curve):
    """Without a meter it stays at the power model's curve, and claims no doubt that could be explored."""

    def __init__(self, levels: Levels, power: PowerModel) -> None:
        super().__init__(Layout(levels, watts_prior(levels, power, 1.0)))
        self._log_shares, self._load = np.log(levels.shares), 0.0
        self.lag_s, self._lagging = power.meter_lag_s, deque[tuple[float, Array]]()
        self._phase: int | None = None
        self._kept: dict[int, tuple[Array, Array, float]] = {}

    def enter(self, phase: int | None, share: float = 1.0) -> None:
        """That `share` of the workload has changed. A phase with a number has its belief kept for its return."""
        if self._phase is not None:
            self._kept[self._phase] = self.x.copy(), self.P.copy(), self._load
        if phase in self._kept:
            self.x, self.P, self._load = self._kept.pop(phase)
            self.new_phase(_RETURN_DEVIATION)
        else:
            self.new_phase(share)
        self._phase = phase

    def forget(self, phase: int) -> None:
        self._kept.pop(phase, None)
        self._phase = None if phase == self._phase else self._phase

    def update(self, watts: float, row: Array, seconds: float, busy: Array) -> bool:
        """Returns whether a new phase began."""
        self.predict(seconds, SHAPE_DRIFT * self.noise.drift)
        # A change in how many CPUs are busy is a change of workload, not of the curve.
        # Squared, so that the rounding of many idle CPUs does not add up to a busy one.
        load = float(busy.dot(busy))
        change, self._load = abs(load - self._load) / max(load, self._load, _LEAST_LOAD), load
        if change > SURPRISE * STAT_TICK_S / seconds:
            self.P[SCALE, SCALE] += change**2
            self.calm_s = 0.0
        row = self._as_metered(row, seconds) if self.lag_s > seconds else row
        # Cores at several levels may share the voltage of the highest, so their mean row is only a guess.
        weights, shape = row[self.layout.core], self.x[self.layout.core]
        misfit = max(float(weights.dot(shape * shape)) - float(weights.dot(shape)) ** 2, 0.0)
        return watts > 0 and self.measure(math.log(watts), row, seconds, misfit)

    def _as_metered(self, row: Array, seconds: float) -> Array:
        """A meter that lags shows some mixture of the last few settings."""
        self._lagging.append((seconds, row))
        while sum(each for each, _ in self._lagging) - self._lagging[0][0] > self.lag_s + seconds / 2:
            self._lagging.popleft()
        spans_s, rows = zip(*self._lagging, strict=True)
        mixed: Array = np.average(rows, axis=0, weights=spans_s)
        return mixed

    def relative(self, row: Array, optimism: float = 0.0) -> Array:
        """Against the top, as [core, uncore], less `optimism` standard deviations of the change from `row`."""
        self.remove_false_cliffs()
        grid = self.layout.grid(self.x)
        relative: Array = np.exp(
            grid - optimism * self.layout.deviations(self.P, row) if self.ready and optimism else grid
        )
        return relative

    def expected(self, setting: Setting) -> float:
        return math.exp(self.x[SCALE] + self.layout.row(setting).dot(self.x))

    @property
    def top_watts(self) -> float:
        return math.exp(self.x[SCALE])

    @property
    def slope(self) -> tuple[float, float]:
        """Per cent of power for each per cent of frequency, over the whole range, and its standard deviation."""
        h = np.zeros(len(self.x))
        h[self.layout.core] = self._log_shares / max(self._log_shares @ self._log_shares, 1e-12)
        return float(h @ self.x), math.sqrt(max(float(h @ self.P @ h), 0.0))
