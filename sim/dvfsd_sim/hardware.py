"""A simulated frequency domain."""

import math
from bisect import bisect_left, bisect_right

from dvfsd.inputs.surface import Surface
from dvfsd_sim.scenario import Cluster, Phase

# Deliberately not the daemon's model: computing overlaps with waiting for memory (an exponent of 1
# would be the daemon's sum), and each step is off the curve by up to a per cent, as measured ones are.
_OVERLAP, _RIPPLE = 1.3, 0.01
# A stalled CPU draws this share of what a computing one adds to idle.
_STALLED_POWER = 0.6
# Waiting for memory lengthens as this power of the uncore's period, and computing as the second.
_UNCORE_STALL, _UNCORE_COMPUTE = 0.35, 0.04


class Domain:
    """CPUs that share a clock. Levels are indices into `khz`."""

    def __init__(self, cluster: Cluster, cpus: range) -> None:
        self.cpus, self.capacity, self.switch_s = cpus, cluster.capacity, cluster.switch_s
        self._cluster_cpus = cluster.cpus
        self.khz = [int(khz) for khz in cluster.table.khz]
        self.top = self.level = len(self.khz) - 1
        self.idle_watts = [watts / cluster.cpus for watts in cluster.table.idle_watts]  # for each CPU
        self.busy_watts = [watts / cluster.cpus for watts in cluster.table.busy_watts]
        self.phase: Phase = 0.0
        self.uncore_share = 1.0
        self.run(0.0, 1.0)

    def run(self, phase: Phase, uncore_share: float) -> None:
        self.phase, self.uncore_share = phase, uncore_share
        self.speeds, self.active_watts = self.curves(uncore_share)

    def curves(self, uncore_share: float) -> tuple[list[float], list[float]]:
        """At each level, a busy CPU's speed against the fastest at its top step, and the watts it adds."""
        if isinstance(self.phase, Surface):
            return self._measured(self.phase, uncore_share)
        stall, times = self.phase, []
        for khz, uncore in [*((khz, uncore_share) for khz in self.khz), (self.khz[-1], 1.0)]:
            computing, waiting = (
                (1 - stall) * self.khz[-1] / khz / uncore**_UNCORE_COMPUTE,
                stall / uncore**_UNCORE_STALL,
            )
            times.append((computing**_OVERLAP + waiting**_OVERLAP) ** (1 / _OVERLAP))
        top_s, activity = times.pop(), 1 - (1 - _STALLED_POWER) * stall
        ripples = [1 + _RIPPLE * math.sin(2.4 * (self.top - level)) * (1 - stall) for level in range(self.top + 1)]
        return (
            [self.capacity * top_s / seconds * ripple for seconds, ripple in zip(times, ripples, strict=True)],
            [(busy - idle) * activity for busy, idle in zip(self.busy_watts, self.idle_watts, strict=True)],
        )

    def _measured(self, surface: Surface, uncore_share: float) -> tuple[list[float], list[float]]:
        row = bisect_left(surface.uncore_khz, (uncore_share - 1e-9) * surface.uncore_khz[-1])
        watts = zip(surface.watts[row], self.idle_watts, strict=True)
        return list(surface.speeds[row]), [whole / self._cluster_cpus - idle for whole, idle in watts]

    def at_or_above(self, khz: float) -> int:
        return min(bisect_left(self.khz, khz), self.top)

    def at_or_below(self, khz: float) -> int:
        return max(bisect_right(self.khz, khz) - 1, 0)

    def closest(self, khz: float) -> int:
        low, high = self.at_or_below(khz), self.at_or_above(khz)
        # A tie goes up, as in the descending tables of most drivers.
        return low if khz - self.khz[low] < self.khz[high] - khz else high
