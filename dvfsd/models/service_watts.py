"""What a service would draw under each ceiling:  log watts = scale + β log load + γ log² load + core[k]."""

import math

import numpy as np

from dvfsd.backend import Array, Topology
from dvfsd.models.curve import SCALE, Curve
from dvfsd.models.levels import Levels
from dvfsd.models.power import PowerModel
from dvfsd.models.priors import model_watts, watts_prior

# The states that hold β, the share of the power that follows the load, and γ, by which that share grows with it.
_LOAD, _BEND, _LOAD_PRIORS = 3, 4, [(0.5, 0.3), (0.08, 0.08)]
# The prior is worked out for this share of what the top step can do.
_TYPICAL_LOAD = 0.3
_JITTER = 3e-3
# A level that was passed over is doubted again after about this long.
_MEMORY_S = 600.0

# A block lasts until the count of its requests is good to about a sixth.
_FEWEST_REQUESTS, _SHORTEST_BLOCK_S = 40, 1.9
# A level is passed over only if a faster one is cheaper by more than a table's usual error.
_WORTH_RACING = 0.005
_STEADY = 0.05  # in log load, from one block to the next


class ServiceWatts(Curve):
    def __init__(self, levels: Levels, topology: Topology, power: PowerModel) -> None:
        watts, doubt = model_watts(levels, topology, power, _TYPICAL_LOAD / levels.shares)
        super().__init__(levels, watts_prior(levels, watts, doubt), _JITTER, _LOAD_PRIORS)
        self._lowest, self._row = levels.lowest_efficient, self.layout.row(levels.top)
        self._log_usual = self._log_last = math.nan
        self._cpus = len(topology.cpus)
        self._seconds = self._joules = self._load = self._requests = 0.0
        self._weights: Array = np.zeros(1)

    def add(
        self, seconds: float, watts: float, load: float, level_weights: Array, *, requests: float = math.inf
    ) -> bool:
        """`load` is the work done, in any fixed unit. Returns whether that ended a block."""
        if not watts > 0:
            self._begin_block()
            return False
        self._seconds, self._joules = self._seconds + seconds, self._joules + watts * seconds
        self._load, self._requests = self._load + load, self._requests + requests
        self._weights = self._weights + level_weights * seconds
        if (
            self._seconds < _SHORTEST_BLOCK_S
            or self._requests < _FEWEST_REQUESTS
            or not min(self._load, self._weights.sum())
        ):
            return False
        log_load = math.log(self._load / self._seconds)
        self._log_usual = log_load if math.isnan(self._log_usual) else self._log_usual
        before, self._row = self._row, self.layout.mixed_row(self._weights / self._weights.sum(), 0)
        # Ceilings move with the load, so a surprise is blamed on their move only if the load has stayed as it was.
        steady, self._log_last = abs(log_load - self._log_last) < _STEADY, log_load
        self.note_move((self._row - before) * steady)
        # The lighter the load, the less of the power has anything to do with the ceiling.
        row = self._row * min(self._weights.sum() / self._seconds / (_TYPICAL_LOAD * self._cpus), 1.0) ** 0.5
        H, log_load = row + self.layout.unit[SCALE], log_load - self._log_usual
        H[_LOAD], H[_BEND] = log_load, log_load**2
        self.drift(self._seconds, 1 / _MEMORY_S)
        self.correct_scale(H, math.log(self._joules / self._seconds) - float(H @ self.x), self._seconds)
        self._begin_block()
        return True

    def worthwhile(self, optimism: float) -> Array:
        """The levels that no faster one beats. Each is given `optimism` deviations until it has been tried."""
        hoped = (self.layout.grid(self.x) - optimism * self.ready * self.layout.deviations(self.P, self._row))[
            :, 0
        ]
        worth = hoped - _WORTH_RACING <= np.minimum.accumulate(hoped[::-1])[::-1]
        worth[: self._lowest] = False
        return np.flatnonzero(worth)

    def _begin_block(self) -> None:
        self._seconds = self._joules = self._load = self._requests = 0.0
        self._weights = np.zeros(1)
