"""A service's CPU time for each request, at each clock:  time = work · clock^(−γ).

x = [log work, γ]
F = I
Q = diag(_WORK_DRIFT² t / MINUTE_S, as much as returns γ to its prior in LASTING_S)
z = log (busy time / requests)
H = [1, −log clock]
R = 1 / requests + _MISFIT² / t
"""

import math

import numpy as np

from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import LASTING_S, MINUTE_S
from dvfsd.estimation._scalar import innovation_variance, scalar_update

_LOG_WORK, _GAMMA = range(2)
# γ is 1 for work that never waits for memory. Measured services lie about this far from this mean.
USUAL_GAMMA, _GAMMA_DEVIATION = 0.85, 0.25
# The mix of requests changes the work by about this share in a minute.
_WORK_DRIFT = 0.25
# A page trails the busy time, which puts one second's measurement off by this share however much is counted.
_MISFIT = 0.25


class RequestTime:
    def __init__(self) -> None:
        self.x: Array = np.array([0.0, USUAL_GAMMA])
        self.P: Array = np.diag([0.0, _GAMMA_DEVIATION**2])

    @property
    def estimate(self) -> tuple[float, float]:
        """In seconds at the top step, and its standard deviation."""
        seconds = math.exp(self.x[_LOG_WORK])
        return seconds, seconds * math.sqrt(self.P[_LOG_WORK, _LOG_WORK])

    @property
    def gamma(self) -> float:
        return float(self.x[_GAMMA])

    def seconds(self, clocks: Array | float) -> Array:
        seconds: Array = math.exp(self.x[_LOG_WORK]) * np.power(clocks, -self.x[_GAMMA])
        return seconds

    def update(self, seconds: float, requests: float, busy_s: float, clock: float) -> None:
        x, P, H = self.x, self.P, np.array([1.0, -math.log(clock)])
        y, R = math.log(busy_s / requests) - float(H.dot(x)), 1 / requests + _MISFIT**2 / seconds
        # The first reading, or another mix of requests, says nothing about γ.
        if not P[_LOG_WORK, _LOG_WORK] or y * y > SURPRISE**2 * innovation_variance(P, H, R):
            x[_LOG_WORK] += y
            P[_LOG_WORK, _LOG_WORK] += 1.0
            y = 0.0
        P[_LOG_WORK, _LOG_WORK] += _WORK_DRIFT**2 * seconds / MINUTE_S
        P[_GAMMA, _GAMMA] += (_GAMMA_DEVIATION**2 - P[_GAMMA, _GAMMA]) * min(seconds / LASTING_S, 1.0)
        scalar_update(x, P, H, y, R)
        x[_GAMMA] = clamp(x[_GAMMA], 0.0, 1.0)
