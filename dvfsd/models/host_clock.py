"""The clock that the host's own governor or hardware gives a busy CPU, as a share of the top step."""

import numpy as np

from dvfsd.backend import Array, Topology
from dvfsd.models.demand import DemandModel

_MEMORY_S, _AT_CEILING = 10.0, 0.97
# A governor that follows the average load, as schedutil does, leaves this much room above it.
KERNEL_HEADROOM = 0.25
# Under such a patient governor, requests are slowest while the clock is still rising. Under an eager one, they are
# slowest in a queue, when it is at its highest. This is that clock, in standard deviations from the mean.
_PATIENT_DEVIATIONS, _EAGER_DEVIATIONS = -1.0, 2.5
# One that is not known to be eager is judged by how far it runs above that room, in shares of the top step.
_PATIENT_EXCESS, _EAGER_EXCESS = 0.1, 0.2


class HostClock:
    """Until it is measured, it is the top step."""

    def __init__(self, topology: Topology) -> None:
        self._bottom = topology.per_cpu(topology.bottom_khz / topology.top_khz)
        self._least = topology.per_cpu(np.array([1.0 if policy.eager else 0.01 for policy in topology.policies]))
        # Means over busy time: of the clock, of its square, and of that excess.
        self._means: Array = np.ones((3, len(topology.cpus)))
        self._weight: Array = np.zeros(len(topology.cpus))

    @property
    def mean(self) -> Array:
        mean: Array = self._means[0]
        return mean

    @property
    def in_the_tail(self) -> Array:
        """The clock at which the slowest requests are served."""
        mean, squared, excess = self._means
        deviations = np.interp(excess, (_PATIENT_EXCESS, _EAGER_EXCESS), (_PATIENT_DEVIATIONS, _EAGER_DEVIATIONS))
        clock = mean + deviations * np.sqrt(np.maximum(squared - mean**2, 0.0))
        bounded: Array = np.minimum(np.maximum(clock, self._least), 1.0)
        return bounded

    def review(self, demand: DemandModel, ceilings: Array) -> None:
        """A clock that sits at our ceiling would have gone higher, and is counted at the top."""
        shares, busy = demand.recent_shares, demand.recent_busy
        wanted = np.where(shares >= _AT_CEILING * np.minimum(ceilings, 1.0), 1.0, shares)
        patient = np.maximum(np.minimum((1 + KERNEL_HEADROOM) * busy, 1.0) * shares, self._bottom)
        seen = np.array((wanted, wanted * wanted, shares - patient))
        weight = np.add.reduce(busy)
        self._weight = self._weight * (1 - 1 / _MEMORY_S) + weight
        self._means += (np.add.reduce(busy * seen, axis=1) - weight * self._means) / (self._weight + 1e-9)
