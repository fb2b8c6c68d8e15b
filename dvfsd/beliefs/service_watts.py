"""What a service draws at each level:  watts = idle + awake · √(busy CPUs) + Σ work[k] · energy[k].

The second term is for the parts of a package that wake with its first busy cores. `work[k]` is the busy time at
level k, times that clock. The model is linear in its states, so the order of visits to the levels matters little.

    x = [idle, awake, energy[…]], in units of the first reading's watts
    F = I
    Q = a drift of `idle`, a share of each change in other programs' watts, and as much as returns the energies'
        shape to its prior in LASTING_S
    z = the watts between two reviews
    H = [1, √busy, work[…]]
    R = (_METER_ERROR² · z² + _MISFIT² · (z − idle)²) / t
"""

import math

import numpy as np

from dvfsd.beliefs.balance import Samples
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.beliefs.power import PowerModel
from dvfsd.beliefs.priors import energy_prior
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S, RECENT_S
from dvfsd.core.readings import NEGLIGIBLE_LOAD
from dvfsd.estimation._scalar import innovation_variance, scalar_update

_IDLE, _AWAKE, _ENERGIES = 0, 1, slice(2, None)
# Over one second. The misfit is from the mix of requests, and from the rounding of busy time.
_METER_ERROR, _MISFIT = 0.01, 0.04
# In one second, as a share of the first reading. Leakage follows the temperature.
_IDLE_DRIFT = 0.001
# Before they are measured, `idle` and the size of the energies are wrong by about as much as the model has them,
# and `awake` is within this share of the energy at the top step.
_AWAKE_DEVIATION = 0.15
# Other programs' watts are taken out by the power model, which is wrong by about this share of a change in them.
_OTHERS_ERROR = 0.5


class ServiceWatts:
    def __init__(self, levels: Levels, power: PowerModel) -> None:
        self._shares, count = levels.shares, len(levels.shares)
        self._between_levels = (levels.shares[1:] + levels.shares[:-1]) / 2
        self._idle_watts, full_watts = (float(power.curve(levels, busy)[-1]) for busy in (0.0, 1.0))
        self._watts_per_cpu = (full_watts - self._idle_watts) / len(levels.topology.cpus)
        prior = energy_prior(levels, power)
        shape = np.exp(prior.mean[:count])
        self.x: Array = np.r_[0.0, 0.0, shape]
        self.P: Array = np.zeros((count + 2, count + 2))
        self._shape_P: Array = prior.covariance[:count, :count] * np.outer(shape, shape)
        self.ready = False  # until it has been measured
        self._first_watts = self._others_watts = self._last_surprise = self._age_s = 0.0
        self._work: Array = np.eye(count)[-1]  # at each level, when it was last measured

    def update(self, samples: Samples, watts: float, others_watts: float = 0.0) -> None:
        levels, seconds = self._between_levels.searchsorted(samples.clocks.ravel()), samples.seconds
        work = np.bincount(levels, (samples.busy * samples.clocks).ravel(), len(self._shares)) / len(samples.busy)
        H = np.concatenate([[1.0, math.sqrt(float(np.add.reduce(samples.mean_busy)))], work])
        if not self.ready:
            self._begin(watts, float(work.dot(self.x[_ENERGIES])))
            self._others_watts = others_watts
        x, P, z = self.x, self.P, watts / self._first_watts
        change, self._others_watts = (others_watts - self._others_watts) / self._first_watts, others_watts
        # What the power model gets wrong of others shows as a step in `idle`, and is not put down to the clock.
        P[_IDLE, _IDLE] += _IDLE_DRIFT**2 * seconds + (_OTHERS_ERROR * change) ** 2
        # The shape's doubt is in proportion to the energies, so it is let in only as their size becomes known.
        shape_P, self._age_s = self._shape_P * x.item(-1) ** 2, self._age_s + seconds
        P[_ENERGIES, _ENERGIES] += shape_P * (seconds / (RECENT_S if self._age_s < RECENT_S else LASTING_S))
        y = z - float(H.dot(x))
        R = ((_METER_ERROR * z) ** 2 + (_MISFIT * (z - x.item(_IDLE))) ** 2) / seconds
        normalised = y / math.sqrt(innovation_variance(P, H, R))
        last_surprise, self._last_surprise = self._last_surprise, 0.0
        if abs(normalised) > SURPRISE:
            self._last_surprise = normalised
            if last_surprise * normalised <= 0:
                return
            # Twice alike: the requests have changed, or power has a cliff here.
            P[_IDLE, _IDLE] += y * y
            P[_ENERGIES, _ENERGIES] += shape_P
        scalar_update(x, P, H, y, R)
        if np.add.reduce(work) > NEGLIGIBLE_LOAD:
            self._work = work

    def energies(self, optimism: float, gamma: float) -> Array:
        """For the last reading's requests at each level, against the top.

        Each is lowered by `optimism` standard deviations of its difference from the levels that were in use.
        A request's time goes as the clock to the power −`gamma`, so below 1 a lower clock takes fewer cycles.
        """
        shares, cycles = self._shares, self._shares ** (1 - gamma)
        work = cycles * float(self._work.dot(1 / cycles))
        rows = np.column_stack([np.zeros(len(shares)), np.sqrt(work / shares), np.diag(work)])
        watts = rows.dot(self.x)
        apart = rows - (self._work / np.add.reduce(self._work)).dot(rows)
        deviations = np.sqrt(np.maximum(np.add.reduce(apart.dot(self.P) * apart, axis=1), 0.0))
        relative: Array = (watts - optimism * deviations) / max(watts.item(-1), deviations.max(), 1e-9)
        return relative

    def _begin(self, watts: float, work: float) -> None:
        """The power model says how the first reading divides."""
        self._first_watts, self.ready = watts, True
        energy = self._watts_per_cpu / (self._idle_watts + self._watts_per_cpu * work)
        self.x[_ENERGIES] *= energy
        self.x[_IDLE] = 1 - energy * work
        self.P[_IDLE, _IDLE], self.P[_AWAKE, _AWAKE] = 0.25, (_AWAKE_DEVIATION * energy) ** 2
        self.P[_ENERGIES, _ENERGIES] = np.outer(self.x[_ENERGIES], self.x[_ENERGIES]) / 4
