"""Whether hardware delivers the clock that the band allows."""

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import SATURATED, Restraint, Sample
from dvfsd.core.topology import Band
from dvfsd.core.units import FREQUENCY_KHZ, show_cpus

# One reading may catch a limit on its way. This many reviews running do not.
_REVIEWS = 5
# Beyond a step's rounding and the readings' noise.
_ABOVE = 1.1
# With less work than this in a step, no tick may have sampled the clock.
_LEAST_BUSY = 0.05
# All-core turbo can be well under the top step. Below this share of it, and below the base clock, is throttling.
_THROTTLED = 0.6


class Delivery:
    def __init__(self, backend: Backend) -> None:
        self._backend, self._topology = backend, backend.topology
        base_khz = np.array([policy.base_khz or np.inf for policy in self._topology.policies])
        self._sustained_khz = base_khz / _ABOVE
        self._above, self._below = np.zeros((2, len(base_khz)), dtype=int)
        self._counting = False  # either of those is above 0 somewhere
        self._reported = b""  # which policies were ignoring their ceiling
        self._khz: Array = self._topology.top_khz
        backend.problems.clear("hardware", "ceiling")

    @property
    def ignored(self) -> Array:
        """A mask of the policies that run above their ceiling."""
        return self._above >= _REVIEWS

    def restraints(self) -> dict[int, Restraint]:
        """Those that the backend knows, and throttling that no file owns up to. By policy number."""
        policies = self._topology.policies
        throttled = {
            policies[index].number: Restraint(float(self._khz[index]), "throttling in hardware or firmware")
            for index in np.flatnonzero(self._below >= _REVIEWS).tolist()
        }
        return throttled | self._backend.restraints()

    def review(self, sample: Sample, band: Band, *, steered: bool) -> None:
        """`band` is the one that was in force during `sample`."""
        self._khz, ceiling_khz = sample.khz, band.ceiling_khz
        above = sample.khz > _ABOVE * ceiling_khz
        slow = sample.khz < np.minimum(_THROTTLED * ceiling_khz, self._sustained_khz)
        if not (self._counting or np.count_nonzero(above | slow)):
            return
        busy, above = self._topology.highest(sample.busy), above & (ceiling_khz < self._topology.top_khz) & steered
        # An idle CPU's reading may be an old one, so it only lets the count fade.
        fading = np.maximum(np.minimum(self._above, 2 * _REVIEWS) - 1, 0)
        self._above = np.where(busy > _LEAST_BUSY, np.where(above, self._above + 1, 0), fading)
        self._below = np.where(slow & (busy >= SATURATED), self._below + 1, 0)
        self._counting = bool(np.count_nonzero(self._above + self._below))
        ignored = self.ignored.nonzero()[0]
        reported, self._reported = self._reported, ignored.tobytes()
        if not len(ignored):
            self._backend.problems.clear("hardware", "ceiling")
            return
        if ignored.tobytes() == reported:
            return
        first, show = int(ignored[0]), FREQUENCY_KHZ.show
        numbers = show_cpus(self._topology.policies[index].number for index in ignored)
        self._backend.problems.report(
            "hardware",
            "ceiling",
            f"policy {numbers} runs at {show(sample.khz[first])} under a ceiling of "
            f"{show(band.ceiling_khz[first])}: {self._backend.why_above_ceiling(first)}",
        )
