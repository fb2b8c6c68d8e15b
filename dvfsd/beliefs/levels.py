"""A workload's P-states, in step across its policies, and the uncore's beside them."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.plan import Plan
from dvfsd.core.topology import Band, Steps, Topology

# A belief has one state for each level, and time-sharing reaches whatever lies between two.
_MOST_LEVELS, _MOST_UNCORE_LEVELS = 32, 16
# As a level: no opinion.
ANY = -1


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
        self.topology, steps = topology, topology.steps
        highest_khz = steps.round_down(max_khz)
        lowest_khz = np.minimum(steps.round_up(min_khz), highest_khz)
        tables = {policy.steps_khz for policy in topology.policies}
        shares = _thinned(np.unique([khz / table[-1] for table in tables for khz in table]), _MOST_LEVELS)
        rows = [steps.round_up(share * topology.top_khz - 0.5).clip(lowest_khz, highest_khz) for share in shares]
        self.uncore_khz: Array = _thinned(np.array(uncore_steps_khz or (1,), dtype=float), _MOST_UNCORE_LEVELS)
        self.uncore_shares: Array = self.uncore_khz / self.uncore_khz[-1]
        self.use(np.unique(rows, axis=0)[:, None])
        self.open_band = Band(self.khz[0], self.khz[-1])
        efficient_khz = np.minimum([policy.efficient_khz for policy in topology.policies], highest_khz)
        # Firmware says that below this level, each unit of work costs more.
        self.lowest_efficient = int((self.khz >= efficient_khz).all(axis=1).argmax())
        self._as_steps = Steps(self.khz.T.tolist())
        self.has_repeats = bool((np.diff(self.khz, axis=0) == 0).any())  # some policy has one clock at two levels

    def use(self, khz_by_rank: Array) -> None:
        # As [level, rank, policy]. A level of a power cap has a clock for each priority, and any other has one.
        self.khz_by_rank, sizes = khz_by_rank, self.topology.sizes
        self.khz: Array = khz_by_rank.mean(axis=1)
        self.shares: Array = (self.khz / self.khz[-1]) @ sizes / sizes.sum()
        self.shares[-1] = 1.0
        self.top = Setting(len(self.khz) - 1, len(self.uncore_khz) - 1)

    def plan(self, setting: Setting, floor: int = 0) -> Plan:
        """The speeds of those levels."""
        floor_speed = self.shares.item(floor) if floor else 0.0
        return Plan(self.shares.item(setting.core), floor_speed, self.uncore_shares.item(setting.uncore))

    def setting(self, plan: Plan) -> Setting:
        """The lowest levels that give its speeds."""
        return Setting(int(self.reaching(plan.speed)), int(self.uncore_shares[:-1].searchsorted(plan.uncore)))

    def reaching(self, speed: Array | float) -> Array:
        """The lowest level that gives each speed."""
        return np.asarray(self.shares[:-1].searchsorted(speed))

    def within(self, ceiling_khz: Array) -> Array:
        """Each CPU's highest level that is within its policy's ceiling."""
        return self.topology.per_cpu(self._as_steps.index_down(ceiling_khz))


def _thinned(values: Array, most: int) -> Array:
    """Most goals work near the top, so it is the slow end that is thinned."""
    if len(values) <= most:
        return values
    back = np.arange(most)
    back += ((len(values) - most) * (back / (most - 1)) ** 3).round().astype(int)
    thinned: Array = values[::-1][back[::-1]]
    return thinned
