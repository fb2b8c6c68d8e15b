"""The state of a curve: a few scalars, and then the shape, which has a log for each core and each uncore level."""

from collections.abc import Mapping, Sequence

import numpy as np

from dvfsd.beliefs.levels import Levels, Setting
from dvfsd.beliefs.priors import Prior
from dvfsd.core.arrays import Array

# SCALE is the log of the quantity at the top setting. DELAY is how many seconds a new limit takes to act.
# CREDIT is a running sum over the shape: as a state, it is put right whenever the shape is.
SCALE, DELAY, CREDIT, FIRST_FREE = range(4)
# The deviation of a log about which nothing is known.
_UNKNOWN = 100.0
# A limit acts at the next scheduler tick, or some ticks later on a CPU that has none.
USUAL_DELAY_S, _DELAY_DEVIATION_S = 0.01, 0.03


class Layout:
    def __init__(self, levels: Levels, prior: Prior, more: Sequence[tuple[float, float]] = ()) -> None:
        """`more` adds scalar states, each with its mean and standard deviation."""
        scalars = [(0.0, _UNKNOWN), (USUAL_DELAY_S, _DELAY_DEVIATION_S), (0.0, 0.0), *more]
        first, cores = len(scalars), len(levels.shares)
        self.size = first + len(prior.mean)
        self.core, self.uncore = slice(first, first + cores), slice(first + cores, self.size)
        self.shape = slice(first, self.size)
        self.prior_x: Array = np.r_[[mean for mean, _ in scalars], prior.mean]
        self.shape_P: Array = np.pad(prior.covariance, (first, 0))  # the shape's part of the prior
        self.prior_P: Array = self.shape_P + np.diag(np.pad([sd**2 for _, sd in scalars], (0, len(prior.mean))))
        self.shape_variance = max(float(self.shape_P.trace()), 1e-12)
        self.unit: Array = np.eye(self.size)

    def row(self, setting: Setting) -> Array:
        """What picks that setting's part of the shape out of the state."""
        row: Array = self.unit[self.core.start + setting.core] + self.unit[self.uncore.start + setting.uncore]
        return row

    def mean_row(self, settings: Mapping[Setting, float]) -> Array:
        """For settings that each had a share of the time."""
        row = np.zeros(self.size)
        for setting, share in settings.items():
            row[self.core.start + setting.core] += share
            row[self.uncore.start + setting.uncore] += share
        return row

    def mixed_row(self, core_shares: Array, uncore: int) -> Array:
        """For core levels that each had a share of the work."""
        row: Array = self.unit[self.uncore.start + uncore].copy()
        row[self.core] = core_shares
        return row

    def grid(self, x: Array) -> Array:
        """The shape, as [core level, uncore level]."""
        grid: Array = x[self.core, None] + x[self.uncore]
        return grid

    def deviations(self, P: Array, against: Array) -> Array:
        """The standard deviation of each setting's difference from the row `against`, as in `grid`."""
        pull = P.dot(against)
        own = P.diagonal() - 2 * pull
        variance = own[self.core, None] + (own[self.uncore] + pull.dot(against)) + 2 * P[self.core, self.uncore]
        deviations: Array = np.sqrt(np.maximum(variance, 0.0))
        return deviations
