"""A workload's P-states, in step across its policies, and the uncore's beside them."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.backend import Array, Band, Topology

# A belief has one state for each level, and time-sharing reaches whatever lies between two.
_MOST_LEVELS, _MOST_UNCORE_LEVELS = 32, 16


class Setting(NamedTuple):
    """A level of the cores, and one of the uncore."""

    core: int
    uncore: int


class Levels:
    """At each level, every policy is at about the same share of its top step. Level 0 is the slowest."""

    def __init__(
        self,
        topology: Topology,
        uncore_steps_khz: tuple[int, ...] = (),
        min_khz: float = 0.0,
        max_khz: float = math.inf,
    ) -> None:
        self._topology, steps = topology, topology.steps
        highest_khz = steps.round_down(max_khz)
        lowest_khz = np.minimum(steps.round_up(min_khz), highest_khz)
        tables = {policy.steps_khz for policy in topology.policies}
        shares = _thinned(np.unique([khz / table[-1] for table in tables for khz in table]), _MOST_LEVELS)
        rows = [steps.round_up(share * topology.top_khz - 0.5).clip(lowest_khz, highest_khz) for share in shares]
        self.khz: Array = np.unique(rows, axis=0)  # [level, policy]
        self.shares: Array = (self.khz / highest_khz) @ topology.sizes / topology.sizes.sum()
        self.uncore_khz: Array = _thinned(np.array(uncore_steps_khz or (1,), dtype=float), _MOST_UNCORE_LEVELS)
        self.uncore_shares: Array = self.uncore_khz / self.uncore_khz[-1]
        self.top = Setting(len(self.khz) - 1, len(self.uncore_khz) - 1)
        efficient_khz = np.minimum([policy.efficient_khz for policy in topology.policies], highest_khz)
        # Firmware says that below this level, each unit of work costs more.
        self.lowest_efficient = int((self.khz >= efficient_khz).all(axis=1).argmax())
        self.ceilings = [Band(topology.bottom_khz, khz) for khz in self.khz]
        self.pins = [Band(khz, khz) for khz in self.khz]
        self._policies = np.arange(len(topology.policies))

    def band(self, by_policy: Array) -> Band:
        return Band(self._topology.bottom_khz, self.khz[by_policy, self._policies])

    def at(self, ceiling_khz: Array) -> Array:
        """Each policy's highest level that is within its ceiling."""
        levels: Array = np.maximum((self.khz <= ceiling_khz).sum(axis=0) - 1, 0)
        return levels


def _thinned(values: Array, most: int) -> Array:
    """Most goals work near the top, so it is the slow end that is thinned."""
    if len(values) <= most:
        return values
    back = np.arange(most)
    back += ((len(values) - most) * (back / (most - 1)) ** 3).round().astype(int)
    thinned: Array = values[::-1][back[::-1]]
    return thinned
