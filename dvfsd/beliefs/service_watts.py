"""What a service would draw under each ceiling:  watts = idle + exp(scale + β log work + core[k])."""

import math

import numpy as np

from dvfsd.beliefs.curve import FIRST_FREE, SCALE, Curve
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.power import PowerModel
from dvfsd.beliefs.priors import energy_prior
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S

_IDLE, _BETA = range(FIRST_FREE, FIRST_FREE + 2)
# Parts of a package wake with its first busy core, so power is not quite in proportion to the work.
_BETA_DEVIATION = 0.2
# A block lasts until its count of requests is good to a sixth, and its watts are first taken to be no better.
_FEWEST_REQUESTS, _JITTER = 40, 3e-3


class ServiceWatts(Curve):
    def __init__(self, levels: Levels, power: PowerModel) -> None:
        super().__init__(levels, energy_prior(levels, power), [(0.0, 1.0), (1.0, _BETA_DEVIATION)], _JITTER)
        self._row, self._cpus = self.layout.row(levels.top), len(levels.topology.cpus)
        self._idle_watts, self._full_watts = (float(power.curve(levels, busy)[-1]) for busy in (0.0, 1.0))
        self._first = 0.0, 0.0  # watts and work, against which all others are taken
        self._begin_block()

    def _begin_block(self) -> None:
        self._seconds = self._joules = self._work = self._requests = self._parts = 0.0
        self._busy_s: Array = np.zeros(1)

    def add(self, seconds: float, watts: float, work: float, busy: Array, requests: float = math.inf) -> bool:
        """`work` is in any fixed unit, and `busy` is the CPUs at each level. Returns whether a block ended."""
        self._seconds, self._joules = self._seconds + seconds, self._joules + watts * seconds
        self._work, self._requests, self._parts = self._work + work, self._requests + requests, self._parts + 1
        self._busy_s = self._busy_s + busy * seconds
        seconds, busy_s = self._seconds, float(self._busy_s.sum())
        # A page trails the meter, by too much for one review to be a block.
        if self._parts < 2 or self._requests < _FEWEST_REQUESTS or not min(self._work, busy_s):
            return False
        x, watts, work = self.x, self._joules / seconds, self._work / seconds
        self._row = self.layout.mixed_row(self._busy_s / busy_s, 0)
        if not self._first[0]:
            self._first, active = (
                (watts, work),
                (self._full_watts - self._idle_watts) * busy_s / seconds / self._cpus,
            )
            share = min(max(active / (active + self._idle_watts), 1e-6), 1 - 1e-6)
            x[_IDLE], x[SCALE] = math.log(1 - share), math.log(share) - self._row.dot(x)
            self.P[SCALE, SCALE] = 1.0
        H = self._row + self.layout.unit[SCALE]
        H[_BETA] = math.log(work / self._first[1])
        active, idle = math.exp(H.dot(x)), math.exp(x[_IDLE])
        H *= active / (active + idle)
        H[_IDLE] = idle / (active + idle)
        self.drift(seconds, 1 / LASTING_S)
        self.correct_scale(H, math.log(watts / self._first[0] / (active + idle)), seconds)
        self._begin_block()
        return True

    def energies(self, optimism: float) -> Array:
        """For the same work at each level, against the top. Each is given `optimism` deviations of hope."""
        doubt = self.ready * self.layout.deviations(self.P, self._row)
        energies: Array = np.exp(self.layout.grid(self.x) - optimism * doubt)[:, 0]
        return energies
