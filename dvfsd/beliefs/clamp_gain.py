"""The clock that a clamp gives, from the clocks that the whole host delivered. It needs no thread's whereabouts.

x = [gain, other]: clamped work runs at gain · clamp, and all other work at `other`, in shares of the top step
F = I
Q = diag(_GAIN_DRIFT², _OTHER_DRIFT²) t
z = Σ busy · clock, over the CPUs
H = [Σ busy · clamp over the clamped programs, all other busy time]
R = (_CLOCK_ERROR · all busy time)² + _BUSY_ERROR_CPUS²
"""

import math

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.estimation._scalar import scalar_update

_GAIN, _OTHER = range(2)
# Kernels differ in their gain by a quarter, and a governor may run other work at any clock.
_GAIN_DEVIATION, _OTHER_DEVIATION = 0.25, 0.2
# In one second. The gain changes only with the kernel or the driver, and the other work's clock with its load.
_GAIN_DRIFT, _OTHER_DRIFT = 0.02, 0.03
_CLOCK_ERROR, _BUSY_ERROR_CPUS = 0.03, 0.03


class ClampGain:
    def __init__(self, expected: float) -> None:
        self.x: Array = np.array([expected, 1.0])
        self.P: Array = np.diag([_GAIN_DEVIATION**2, _OTHER_DEVIATION**2])

    @property
    def estimate(self) -> tuple[float, float]:
        """With its standard deviation."""
        return self.x.item(_GAIN), math.sqrt(self.P[_GAIN, _GAIN])

    def update(
        self, seconds: float, work_cpus: float, clamped_cpus: float, clamp: float, other_cpus: float
    ) -> None:
        """`work_cpus` is z, and `clamp` is the mean over the clamped work."""
        x, P, H = self.x, self.P, np.array([clamped_cpus * clamp, other_cpus])
        P += np.diag([_GAIN_DRIFT**2, _OTHER_DRIFT**2]) * seconds
        R = (_CLOCK_ERROR * (clamped_cpus + other_cpus)) ** 2 + _BUSY_ERROR_CPUS**2
        scalar_update(x, P, H, work_cpus - float(H.dot(x)), R)
        # Nothing runs above the top step, so what the other work cannot explain is put down to the gain.
        if x[_OTHER] > 1:
            scalar_update(x, P, np.array([0.0, 1.0]), 1 - x.item(_OTHER), _CLOCK_ERROR**2)
