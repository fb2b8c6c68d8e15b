"""A quantity at every setting, such as a speed or a power:  log y = scale + core[k] + uncore[u].

    x = [scale, delay, credit, core[…], uncore[…]], as in layout.py
    F = I
    Q = drift · t for the scale, and a share of its prior for the shape
    z = the log of the quantity's mean over t
    H = 1 for the scale and for the setting in force, mixed with the setting before for as long as the delay
    R = jitter / t, and more after a change of setting

The drift and the jitter come from noise.py. A surprise is a cliff, an outlier or a new phase: see `correct`.
"""

import math

import numpy as np

from dvfsd.beliefs.layout import DELAY, SCALE, Layout
from dvfsd.beliefs.noise import JITTER, SURPRISE, Noise
from dvfsd.core.arrays import Array, clamp
from dvfsd.estimation._scalar import innovation_variance, scalar_update

# The delay of a limit varies by this share of its mean.
DELAY_SPREAD = 0.6
# With no news, a curve is as doubtful as its prior after this long.
SHAPE_MEMORY_S = 20000.0
# A workload whose scale wanders has a shape that wanders too: by this many priors for each unit of that variance.
SHAPE_DRIFT = 50.0
# The shape's drift is saved up to this share of its prior, since adding it touches the whole matrix.
_LEAST_WIDENING = 1e-3
# Levels that have been measured still drift by this share of that, even when the others have reached their prior.
_LEAST_DRIFT_SHARE = 0.1
# Measured servers draw up to this much less at one step than at a slower one.
_MOST_DIP = 0.1
# For this many measurements after a change of setting, a surprise may be a cliff between the two settings.
_CLIFF_MEASUREMENTS = 2
# The odds of a new phase against a cliff, until the workload has shown that it has phases.
_FIRST_PHASE_ODDS = 0.02
# The noise levels are learned only once the scale's variance is below this, or its first error would inflate them.
_SETTLED_VARIANCE = 0.1


class Curve:
    def __init__(self, layout: Layout, jitter: float = JITTER) -> None:
        self.layout, self.noise = layout, Noise(jitter)
        self.x, self.P = layout.prior_x.copy(), layout.prior_P.copy()
        self.ready = False  # until it has been measured
        self.calm_s = 0.0  # since the last surprise
        self._last_row: Array | None = None
        self._move: Array = np.zeros(layout.size)  # the last change of row
        self._since_move = _CLIFF_MEASUREMENTS  # in measurements
        self._y_if_unmoved = math.inf  # the innovation, had that change not taken effect at all
        self._extra_R = 0.0
        self._phase_odds = _FIRST_PHASE_ODDS
        self._last_surprise = 0.0
        self._unwidened = 0.0

    def predict(self, seconds: float, shape_per_s: float = 0.0) -> None:
        """`shape_per_s` is the share of its prior covariance that the shape gains each second."""
        self.P[SCALE, SCALE] += self.noise.drift * seconds
        self._unwidened += (shape_per_s + 1 / SHAPE_MEMORY_S) * seconds
        if self._unwidened > _LEAST_WIDENING:
            self.widen_shape(self._unwidened)
            self._unwidened = 0.0

    def widen_shape(self, share: float, least: float = _LEAST_DRIFT_SHARE) -> None:
        """By that share of the prior, but not beyond the prior, which levels that are not visited would pass."""
        layout = self.layout
        room = 1 - float(np.add.reduce(self.P.diagonal()[layout.shape])) / layout.shape_variance
        self.P += max(min(share, room), least * min(share, 1.0)) * layout.shape_P

    def new_phase(self, share: float = 1.0) -> None:
        """That `share` of the workload has changed."""
        self.P[SCALE, SCALE] += share**2
        self.widen_shape(share**2)
        self.calm_s, self._since_move = 0.0, _CLIFF_MEASUREMENTS

    def shape_H(self, row: Array, seconds: float) -> tuple[Array, float]:
        """The shape's part of H, and of the prediction, for a span that began under the setting before."""
        before, self._last_row = self._last_row, row
        self._since_move += 1
        if before is None or before.tobytes() == row.tobytes():
            self._extra_R = 0.0
            return row, float(row.dot(self.x))
        self._move = move = row - before
        # Most of the time went to another setting.
        if np.maximum.reduce(abs(move)) > 1 / 2:
            self._since_move = 0
        delayed, change = clamp(self.x.item(DELAY) / seconds, 0.0, 1.0), float(move.dot(self.x))
        H = row - delayed * move
        predicted = float(H.dot(self.x))
        H[DELAY] = -change / seconds
        self._extra_R = DELAY_SPREAD**2 * change**2 * (delayed**2 + self.P.item(DELAY, DELAY) / seconds**2)
        self._y_if_unmoved = (delayed - 1) * change or math.inf
        return H, predicted

    def measure(self, z: float, row: Array, seconds: float, misfit: float = 0.0) -> bool:
        """The row describes the span to the variance `misfit`. Returns whether a new phase began."""
        H, shape = self.shape_H(row, seconds)
        self._extra_R += misfit
        return self.correct(H + self.layout.unit[SCALE], z - self.x.item(SCALE) - shape, seconds)

    def correct(self, H: Array, y: float, seconds: float) -> bool:
        """Takes in the innovation y. Returns whether a new phase began."""
        R, changed = self.noise.jitter / seconds + self._extra_R, False
        normalised = y / math.sqrt(innovation_variance(self.P, H, R))
        last_surprise, self._last_surprise = self._last_surprise, 0.0
        self.calm_s += seconds
        if self.ready and self.P[SCALE, SCALE] < _SETTLED_VARIANCE:
            self.noise.add(normalised)
        if abs(normalised) < SURPRISE:
            self.ready = True
        elif not self._since_move and 0 < y / self._y_if_unmoved <= 1.1:
            # It lies between the two settings, give or take a tenth, so the limit may only have been late.
            R = y * y
        elif self._since_move < _CLIFF_MEASUREMENTS:
            self._allow_cliff(y)
        elif last_surprise * normalised > 0:
            self.new_phase()
            changed, self._phase_odds = True, 1.0
        else:
            # One surprise alone is an outlier.
            self._last_surprise, self.calm_s = normalised, 0.0
            return False
        scalar_update(self.x, self.P, H, y, R)
        return changed

    def _allow_cliff(self, y: float) -> None:
        """A surprise that comes with a change of level is a jump between the two levels, or a new phase.

        The way back tells which. A jump cannot make the faster of two levels much the lower.
        """
        crossed = []
        for part in (self.layout.core, self.layout.uncore):
            for below, time_share in enumerate(np.cumsum(self._move[part])[:-1].tolist(), part.start + 1):
                if abs(time_share) > 1 / 4:
                    crossed.append(self.layout.unit[part.start : below].sum(axis=0))
        change = float(self._move.dot(self.x))
        size = abs(y) if change * y > 0 else min(abs(y), abs(change) + _MOST_DIP)
        for jump in crossed:
            self.P += np.outer(jump, jump) * size**2 / len(crossed)
        self.P[SCALE, SCALE] += y * y * self._phase_odds

    def remove_false_cliffs(self) -> None:
        """Where a level is believed far above a faster one, a phase was taken for a jump. Doubt it again."""
        core = self.layout.core
        lowest = np.minimum.accumulate(self.x[core][::-1])[::-1]
        excess = self.x[core] - lowest
        for level in (excess > _MOST_DIP).nonzero()[0].tolist():
            state = core.start + level
            self.x[state] = lowest[level]
            self.P[state, state] += excess[level] ** 2
