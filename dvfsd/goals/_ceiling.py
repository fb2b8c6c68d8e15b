"""A ceiling that follows demand at a distance, with the kernel's governor at work beneath it."""

import math

import numpy as np

from dvfsd.backend import Array, Band
from dvfsd.goals._base import Context, Observation
from dvfsd.goals._plan import OPTIMISM, WRITES_PER_S
from dvfsd.models.service_watts import ServiceWatts

# A ceiling comes down only when it is this share of the top step too high, to save writes.
_HYSTERESIS = 0.015
# Once writes are this many seconds ahead of their allowance, a fall waits for the review.
_CREDIT_S = 60.0
# A ceiling binds when the clock averages this share of it.
_BINDING = 0.9
# Saturation hides how much more is needed, so the search widens with each step that it lasts.
# The factors are for 0, 1, 2, 3 and more steps. The last reaches the top even if the clock is misread.
_GROWTH = np.array([0.0, 1.1, 1.4, 2.5, 1000.0])


class Ceiling:
    """Rises at any step. Falls at a review, or as soon as a spell of saturation is over.

    A ceiling that saturation proved too low is avoided for about `memory_s`. No ceiling is used at which the
    meter shows the same work to draw more than at a higher one.
    """

    def __init__(self, context: Context, *, memory_s: float = 0.0) -> None:
        self._topology, self._levels, self._demand = context.topology, context.levels, context.demand
        self._watts = ServiceWatts(context.levels, context.topology, context.power)
        self._memory_s, self._was_lifted, self._faded_at = memory_s, False, -math.inf
        count = len(self._topology.policies)
        self._paid_at = -math.inf  # when the writes so far will have been earned
        self._band, self._policies = self._topology.open_band, np.arange(count)
        self._khz: Array = self._levels.khz[self._watts.worthwhile(0.0)]
        # Where the power table or firmware shows the slowest steps to be wasteful, the governor is kept off them.
        wasteful_below_khz = [
            max(context.power.efficient_khz(p), p.efficient_khz) for p in self._topology.policies
        ]
        self._floor_khz: Array = np.minimum(wasteful_below_khz, self._levels.khz[-1])
        self._khz = np.maximum(self._khz, self._floor_khz)
        self.shares: Array = np.full(count, np.inf)  # of the top step; infinite at the top
        self._proven: Array = np.zeros(count)
        self._margin: Array = np.ones(len(self._topology.cpus))
        self._least: Array | float = 0.0
        self._unmetered_s = self._joules = self._metered_s = 0.0
        self.measured = True  # false while the meter has yet to show what the host draws by itself

    def set_margin(self, margin: Array | float, least: Array | float = 0.0) -> None:
        """The room above each CPU's demand, and each policy's lowest ceiling, as shares of the top step."""
        # A ceiling on an idle CPU saves nothing, and would slow whatever moves there next.
        self._margin, self._least = self._demand.quiet + margin, least

    def meter(self, seen: Observation, band: Band, load: float, requests: float = math.inf) -> None:
        """At each step. At a review, `load` is the work done under `band` since the last."""
        self._unmetered_s += seen.sample.seconds
        if seen.watts > 0:
            self._joules += seen.watts * self._unmetered_s
            self._metered_s, self._unmetered_s = self._metered_s + self._unmetered_s, 0.0
        if not (seen.review and self._joules):
            return
        topology, demand, seconds, watts = (
            self._topology,
            self._demand,
            self._metered_s,
            self._joules / self._metered_s,
        )
        self._joules = self._metered_s = 0.0
        ceilings = topology.per_cpu(band.ceiling_khz / topology.top_khz)
        # While the governor chooses lower clocks by itself, the power says nothing about the ceiling.
        if np.vdot(demand.recent_busy, demand.recent_shares) < _BINDING * len(
            demand.recent_busy
        ) * demand.busy.dot(ceilings):
            self.measured = True
            return
        levels = self._levels.at(band.ceiling_khz) if seen.levels is None else seen.levels
        weights = np.bincount(topology.per_cpu(levels), demand.busy, len(self._levels.shares))
        if self._watts.add(seconds, watts, load, weights, requests=requests):
            self._khz = self._levels.khz[self._watts.worthwhile(OPTIMISM)]
        self.measured = self._watts.ready

    def band(self, now: float, *, may_fall: bool, lifted: Array | None = None) -> Band:
        """The policies in the mask `lifted` go to the top."""
        topology, saturation = self._topology, self._demand.saturation
        need = topology.highest(self._demand.level + self._margin)
        if saturation:
            boosted = topology.highest(saturation.share * _GROWTH.take(saturation.steps, mode="clip"))
            need = np.maximum(need, boosted)
            if self._memory_s:
                at_ceiling = topology.highest(saturation.share) >= 0.95 * self.shares
                self._proven = np.maximum(self._proven, np.minimum(boosted, 1.0) * at_ceiling)
        if lifted is not None:
            need = np.maximum(need, lifted)
        was_lifted, self._was_lifted = self._was_lifted, bool(saturation) or lifted is not None

        if may_fall or (was_lifted and not self._was_lifted and self._paid_at < now + _CREDIT_S):
            if self._memory_s:
                fading, self._faded_at = math.exp(min(self._faded_at - now, 0) / self._memory_s), now
                self._proven = self._proven * fading
                need = np.maximum(need, self._proven)
            need = np.maximum(np.maximum(need, self._least), np.minimum(self.shares, need + _HYSTERESIS))
        elif np.count_nonzero(need > self.shares):
            need = np.maximum(need, self.shares)
        else:
            return self._band

        ceiling_khz = self._khz[(self._khz[:-1] < need * topology.top_khz - 0.5).sum(axis=0), self._policies]
        written = np.count_nonzero(ceiling_khz != self._band.ceiling_khz) / len(ceiling_khz)
        self._paid_at = min(max(self._paid_at, now) + written / WRITES_PER_S, now + 2 * _CREDIT_S)
        # At the top there is nowhere to rise to.
        self.shares = np.where(ceiling_khz < self._khz[-1], ceiling_khz / topology.top_khz, np.inf)
        self._band = Band(np.minimum(self._floor_khz, ceiling_khz), ceiling_khz)
        return self._band
