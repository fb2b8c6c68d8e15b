"""The clock that the host's own governor or hardware gives a busy CPU, as a share of the top step."""

import math

import numpy as np

from dvfsd.beliefs.balance import Samples
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import RECENT_S

# A clock is read to within a few per cent, so from this share of its ceiling it is taken to be held there.
_AT_CEILING = 0.97
# A governor that follows the average load, as schedutil does, runs this many times as fast as that needs.
KERNEL_HEADROOM = 1.25
# That average has a half-life of 32 ms, and is as noisy as a plain mean over 2 / ln 2 times as long.
KERNEL_WINDOW_S = 0.092


class HostClock:
    """Over busy time. Until it is measured, it is the top step."""

    def __init__(self) -> None:
        self.mean, self.deviation = 1.0, 0.0
        self._square, self._busy_s = 1.0, 0.0  # the mean square, and the weight of both means

    def update(self, samples: Samples, ceilings: Array) -> None:
        """A clock that sits at our ceiling would have gone higher, and is counted at the top."""
        clocks, busy = samples.clocks, samples.busy * (samples.seconds / len(samples.busy))
        busy_s = float(np.add.reduce(samples.mean_busy)) * samples.seconds
        wanted = np.where(clocks >= _AT_CEILING * ceilings, 1.0, clocks)
        self._busy_s = self._busy_s * math.exp(-samples.seconds / RECENT_S) + busy_s
        self.mean += (float(np.vdot(busy, wanted)) - busy_s * self.mean) / (self._busy_s + 1e-9)
        self._square += (float(np.vdot(busy, wanted * wanted)) - busy_s * self._square) / (self._busy_s + 1e-9)
        self.deviation = math.sqrt(max(self._square - self.mean**2, 0.0))
