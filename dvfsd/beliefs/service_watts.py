"""What a service would draw under each ceiling:  watts = idle + exp(scale + β log work + core[k]).

It is a curve, as in curve.py, with two more states. Watts and work are taken against those of the first block.

    x = [scale, …, log idle, β, shape]
    F = I
    Q = the curve's, with a shape that returns to its prior in LASTING_S, and a share of each change in other work
    z = log watts, over a block of some seconds
    H = the gradient of the model's log
    R = the curve's
"""

import math
from dataclasses import dataclass

import numpy as np

from dvfsd.beliefs.curve import Curve
from dvfsd.beliefs.layout import FIRST_FREE, SCALE, Layout
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.power import PowerModel
from dvfsd.beliefs.priors import energy_prior
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import LASTING_S

_IDLE, _BETA = range(FIRST_FREE, FIRST_FREE + 2)
# Parts of a package wake with its first busy core, so power is not quite in proportion to the work.
_BETA_DEVIATION = 0.2
# A block lasts until its count of requests is good to a sixth, and its watts are first taken to be no better.
_FEWEST_REQUESTS, _JITTER = 40, 3e-3
# A page trails the meter, by too much for one second to be a block.
_SHORTEST_BLOCK_S = 1.5
# Other programs' watts are taken out by the power model, which is wrong by about this share of a change in them.
_OTHERS_ERROR = 0.5


@dataclass
class _Block:
    seconds: float = 0.0
    joules: float = 0.0
    others_joules: float = 0.0
    work: float = 0.0
    requests: float = 0.0
    busy_s: Array | float = 0.0  # at each level


class ServiceWatts(Curve):
    def __init__(self, levels: Levels, power: PowerModel) -> None:
        more = [(0.0, 1.0), (1.0, _BETA_DEVIATION)]
        super().__init__(Layout(levels, energy_prior(levels, power), more), _JITTER)
        self._row, self._cpus = self.layout.row(levels.top), len(levels.topology.cpus)
        self._idle_watts, self._full_watts = (float(power.curve(levels, busy)[-1]) for busy in (0.0, 1.0))
        self._first_watts = self._first_work = self._others_watts = 0.0
        self._block = _Block()

    def add(
        self,
        seconds: float,
        watts: float,
        work: float,
        busy: Array,
        requests: float = math.inf,
        others_watts: float = 0.0,
    ) -> bool:
        """`work` is in any fixed unit, and `busy` is the CPUs at each level. Returns whether a block ended."""
        block = self._block
        block.seconds += seconds
        block.joules += watts * seconds
        block.others_joules += others_watts * seconds
        block.work += work
        block.requests += requests
        block.busy_s = by_level_s = block.busy_s + busy * seconds
        seconds, busy_s = block.seconds, float(np.add.reduce(by_level_s))
        if seconds < _SHORTEST_BLOCK_S or block.requests < _FEWEST_REQUESTS or not min(block.work, busy_s):
            return False
        x, watts, work = self.x, block.joules / seconds, block.work / seconds
        self._row, self._block = self.layout.mixed_row(by_level_s / busy_s, 0), _Block()
        others_before, self._others_watts = self._others_watts, block.others_joules / seconds
        if self._first_watts:
            # What the model gets wrong shows as a step in the idle power, and must not be put down to the clock.
            error = _OTHERS_ERROR * (self._others_watts - others_before) / self._first_watts
            self.P[_IDLE, _IDLE] += min(abs(error) / math.exp(x[_IDLE]), 1.0) ** 2
        else:
            self._first_watts, self._first_work = watts, work
            active = (self._full_watts - self._idle_watts) * busy_s / seconds / self._cpus
            share = clamp(active / (active + self._idle_watts), 1e-6, 1 - 1e-6)
            x[_IDLE], x[SCALE] = math.log(1 - share), math.log(share) - self._row.dot(x)
            self.P[SCALE, SCALE] = 1.0
        H = self._row + self.layout.unit[SCALE]
        H[_BETA] = math.log(work / self._first_work)
        active, idle = math.exp(H.dot(x)), math.exp(x[_IDLE])
        H *= active / (active + idle)
        H[_IDLE] = idle / (active + idle)
        self.predict(seconds, 1 / LASTING_S)
        self.correct(H, math.log(watts / self._first_watts / (active + idle)), seconds)
        return True

    def energies(self, optimism: float) -> Array:
        """For the same work at each level, against the top. Each is lowered by `optimism` standard deviations."""
        logs = self.layout.grid(self.x)
        if self.ready:
            logs -= optimism * self.layout.deviations(self.P, self._row)
        energies: Array = np.exp(logs[:, 0])
        return energies
