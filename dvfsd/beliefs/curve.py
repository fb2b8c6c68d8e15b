"""A Kalman filter on a quantity at every setting:  log y = scale + core[k] + uncore[u] + v."""

import math
from collections.abc import Sequence

import numpy as np

from dvfsd.beliefs.levels import Levels, Setting
from dvfsd.beliefs.load import TICK_S
from dvfsd.beliefs.noise import JITTER, SURPRISE, Noise
from dvfsd.beliefs.priors import Prior
from dvfsd.core.arrays import Array

# The first states. LATE is how many seconds a new limit takes to act. TALLY is for a running sum over the shape:
# as a state, it is put right whenever the shape turns out to have been otherwise.
SCALE, LATE, TALLY, FIRST_FREE = range(4)
# The deviation of a log about which nothing is known.
_UNKNOWN = 100.0
# A limit acts at the next scheduler tick, or some ticks later on a CPU that has none. The delay itself varies by
# this share of its mean.
_LATE_DEVIATION_S, LATE_SPREAD = 0.03, 0.6
# With no news, a curve is as doubtful as its prior after this long.
SHAPE_MEMORY_S = 20000.0
# A workload whose scale wanders has a shape that wanders too: by this many priors for each unit of that variance.
SHAPE_DRIFT = 50.0
# Measured servers draw up to this much less at one step than at a slower one.
_MOST_DIP = 0.1


class Layout:
    """Where each level's state lies, behind the scalar states."""

    def __init__(self, levels: Levels, prior: Prior, more: Sequence[tuple[float, float]] = ()) -> None:
        """`more` adds scalar states, each with its mean and standard deviation."""
        scalars = [(0.0, _UNKNOWN), (TICK_S, _LATE_DEVIATION_S), (0.0, 0.0), *more]
        first, cores = len(scalars), len(levels.shares)
        self.size = first + len(prior.mean)
        self.core, self.uncore = slice(first, first + cores), slice(first + cores, self.size)
        self.shape = slice(first, self.size)
        self.x: Array = np.r_[[mean for mean, _ in scalars], prior.mean]
        self.shape_P: Array = np.pad(prior.covariance, (first, 0))
        self.P: Array = self.shape_P + np.diag(np.pad([sd**2 for _, sd in scalars], (0, len(prior.mean))))
        self.unit: Array = np.eye(self.size)
        self._rows: dict[Setting, Array] = {}

    def row(self, setting: Setting) -> Array:
        """What picks that setting's part of the shape out of the state."""
        if setting not in self._rows:
            self._rows[setting] = self.unit[self.core][setting.core] + self.unit[self.uncore][setting.uncore]
        return self._rows[setting]

    def mixed_row(self, core_weights: Array, uncore: int) -> Array:
        row: Array = self.unit[self.uncore][uncore].copy()
        row[self.core] = core_weights
        return row

    def grid(self, x: Array) -> Array:
        """The shape, as [core level, uncore level]."""
        grid: Array = x[self.core, None] + x[self.uncore]
        return grid

    def deviations(self, P: Array, against: Array) -> Array:
        """The standard deviation of each setting's difference from the row `against`, as in `grid`."""
        pull = P @ against
        own = P.diagonal() - 2 * pull
        variance = own[self.core, None] + own[self.uncore] + 2 * P[self.core, self.uncore] + pull @ against
        deviations: Array = np.sqrt(np.maximum(variance, 0.0))
        return deviations


class Curve:
    def __init__(
        self, levels: Levels, prior: Prior, more: Sequence[tuple[float, float]] = (), jitter: float = JITTER
    ) -> None:
        self.layout = Layout(levels, prior, more)
        self.x, self.P = self.layout.x.copy(), self.layout.P.copy()
        self.noise, self.ready = Noise(jitter), False
        self.calm_s = 0.0  # since the last surprise
        self._before: Array | None = None
        self._restless = 0.02  # the odds of a new phase against a cliff: small, until there has been one
        self._move, self._mistimed = np.zeros(len(self.x)), 0.0  # the latter is a variance
        self._unmoved = math.inf  # the innovation, had the last move not taken effect at all
        self._surprise, self._undrifted, self._since_move = 0.0, 0.0, 2

    def drift(self, seconds: float, shape_per_s: float = 0.0) -> None:
        """`shape_per_s` is the share of its prior covariance that the shape gains each second."""
        self.P[SCALE, SCALE] += self.noise.drift * seconds
        self._undrifted += (shape_per_s + 1 / SHAPE_MEMORY_S) * seconds
        # The whole matrix is touched only when that will make a difference.
        if self._undrifted > 1e-3:
            self.widen_shape(self._undrifted)
            self._undrifted = 0.0

    def widen_shape(self, share: float) -> None:
        """Never beyond the prior, which levels that are not visited would otherwise pass."""
        layout = self.layout
        room = 1 - self.P.diagonal()[layout.shape].sum() / max(layout.shape_P.trace(), 1e-12)
        self.P += max(min(share, room), 0.1 * min(share, 1.0)) * layout.shape_P

    def new_phase(self, share: float = 1.0) -> None:
        """That `share` of the workload has changed."""
        self.P[SCALE, SCALE] += share**2
        self.widen_shape(share**2)
        self.calm_s, self._since_move = 0.0, 2

    def note_move(self, move: Array) -> None:
        """The change of row since the last measurement. A surprise that follows a large one may be a cliff."""
        self._move, self._since_move = move, 0 if abs(move).max() > 0.5 else self._since_move + 1

    def blend(self, row: Array, seconds: float) -> tuple[Array, float]:
        """A step's H and predicted shape, given that it began under the setting before."""
        before, self._before = self._before, row
        if before is None or before is row:
            self._since_move, self._mistimed = self._since_move + 1, 0.0
            return row, float(row.dot(self.x))
        self.note_move(move := row - before)
        late, change = min(max(self.x[LATE] / seconds, 0.0), 1.0), float(move.dot(self.x))
        H = row - late * move
        predicted = float(H.dot(self.x))
        H[LATE], self._mistimed = (
            -change / seconds,
            LATE_SPREAD**2 * change**2 * (late**2 + self.P[LATE, LATE] / seconds**2),
        )
        self._unmoved = (late - 1) * change or math.inf
        return H, predicted

    def measure(self, log_value: float, row: Array, seconds: float, misfit: float = 0.0) -> bool:
        """One step's mean, which the row describes to that variance. Returns whether it showed a new phase."""
        H, shape = self.blend(row, seconds)
        self._mistimed += misfit
        return self.correct_scale(H + self.layout.unit[SCALE], log_value - self.x[SCALE] - shape, seconds)

    def correct_scale(self, H: Array, y: float, seconds: float) -> bool:
        """Takes in an innovation of the scale and shape, telling a cliff, a hiccup and a new phase apart."""
        R, PH = self.noise.jitter / seconds + self._mistimed, self.P.dot(H)
        S = float(PH.dot(H)) + R
        e, suspect, self._surprise = y / math.sqrt(S), self._surprise, 0.0
        self.calm_s += seconds
        if self.ready and self.P[SCALE, SCALE] < 0.1:
            self.noise.add(e)
        if abs(e) < SURPRISE:
            self.correct(PH, S, y)
            self.ready = True
            return False
        changed = False
        if not self._since_move and 0 < y / self._unmoved <= 1.1:
            # It lies between the two settings, so the limit may only have been later than usual.
            R = y * y
        elif self._since_move < 2:
            self._allow_cliff(y)
        elif suspect * e > 0:
            self.new_phase()
            changed, self._restless = True, 1.0
        else:
            self._surprise, self.calm_s = e, 0.0
            return False
        PH = self.P.dot(H)
        self.correct(PH, float(PH.dot(H)) + R, y)
        return changed

    def correct(self, PH: Array, S: float, y: float) -> None:
        # K = P Hᵀ / S;  x += K y;  P −= K S Kᵀ, in a form that stays symmetric.
        root = PH / math.sqrt(S)
        self.x += root * (y / math.sqrt(S))
        self.P -= root[:, None] * root

    def _allow_cliff(self, y: float) -> None:
        """A surprise that comes with a change of level is a jump between the two levels, or a new phase.

        The way back tells which. A jump cannot make the faster of two levels much the lower.
        """
        crossed = []
        for part in (self.layout.core, self.layout.uncore):
            for below, weight in enumerate(np.cumsum(self._move[part])[:-1].tolist(), part.start + 1):
                if abs(weight) > 0.25:
                    crossed.append(self.layout.unit[part.start : below].sum(axis=0))
        change = float(self._move.dot(self.x))
        size = abs(y) if change * y > 0 else min(abs(y), abs(change) + _MOST_DIP)
        for jump in crossed:
            self.P += np.outer(jump, jump) * size**2 / len(crossed)
        self.P[SCALE, SCALE] += y * y * self._restless

    def level_dips(self) -> None:
        """Where a level is believed far above a faster one, a phase was taken for a jump. Doubt it again."""
        core = self.layout.core
        lowest = np.minimum.accumulate(self.x[core][::-1])[::-1]
        excess = self.x[core] - lowest
        for level in np.flatnonzero(excess > _MOST_DIP).tolist():
            state = core.start + level
            self.x[state] = lowest[level]
            self.P[state, state] += excess[level] ** 2
