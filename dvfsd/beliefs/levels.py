"""A workload's P-states, in step across its policies, and the uncore's beside them."""

import copy
import math
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band, Topology

# A belief has one state for each level, and time-sharing reaches whatever lies between two.
_MOST_LEVELS = 32
# As a level: no opinion. As an index, it is also the top one.
ANY = -1


class Setting(NamedTuple):
    """A level of the cores, and one of the uncore."""

    core: int
    uncore: int


class Need(NamedTuple):
    """The levels that a workload asks for. Never changed in place, so the same object is the same need."""

    ceiling: int | Array  # for wherever it runs, or else for each of its CPUs
    floor: int = 0
    uncore: int = ANY
    otherwise: int = ANY  # the ceiling of a clock whose CPUs all have ANY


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
        self.uncore_khz: Array = _thinned(np.array(uncore_steps_khz or (1,), dtype=float), _MOST_LEVELS // 2)
        self.uncore_shares: Array = self.uncore_khz / self.uncore_khz[-1]
        self._use(np.unique(rows, axis=0)[:, None])
        efficient_khz = np.minimum([policy.efficient_khz for policy in topology.policies], highest_khz)
        # Firmware says that below this level, each unit of work costs more.
        self.lowest_efficient = int((self.khz >= efficient_khz).all(axis=1).argmax())
        self._policies = np.arange(len(topology.policies))
        self._last_at: tuple[Array | None, Array] = None, self._policies

    def _use(self, ranked_khz: Array) -> None:
        self.ranked_khz, sizes = ranked_khz, self.topology.sizes  # [level, rank, policy]. Only a cap has ranks
        self.khz = khz = ranked_khz.mean(axis=1)
        self.shares: Array = (khz / khz[-1]) @ sizes / sizes.sum()
        self.top = Setting(len(khz) - 1, len(self.uncore_khz) - 1)
        self._needs: dict[tuple[Setting, bool], Need] = {}
        self.open = self.need(self.top)
        self.open_band = Band(khz[0], khz[-1])

    def need(self, setting: Setting, *, pinned: bool = False) -> Need:
        if (key := (setting, pinned)) not in self._needs:
            self._needs[key] = Need(setting.core, setting.core * pinned, setting.uncore)
        return self._needs[key]

    def band(self, need: Need) -> Band:
        """An idle CPU has no say, so it does not hold up a clock that it shares."""
        if need is self.open:
            return self.open_band
        if isinstance(need.ceiling, int):
            ceiling_khz = self.khz[need.ceiling]
        else:
            levels = self.topology.tied(self.topology.highest(need.ceiling))
            levels = levels if need.otherwise == ANY else np.where(levels == ANY, need.otherwise, levels)
            ceiling_khz = self.khz[levels, self._policies]
        return Band(
            np.minimum(self.khz[need.floor], ceiling_khz) if need.floor else self.open_band[0], ceiling_khz
        )

    def at(self, ceiling_khz: Array) -> Array:
        """Each CPU's highest level that is within its policy's ceiling."""
        if ceiling_khz is not self._last_at[0]:
            levels = np.maximum((self.khz <= ceiling_khz).sum(axis=0) - 1, 0)
            self._last_at = ceiling_khz, self.topology.per_cpu(levels)
        return self._last_at[1]


class Ladder:
    """A power cap's levels. Going down them, the lowest priority gives all its speed before the next gives any."""

    def __init__(self, base: Levels, ranks: int) -> None:
        """Rank 0 is the highest priority."""
        self._base, top = base, base.top.core
        climb = np.linspace(0, top, 1 + min(top, max(3 * _MOST_LEVELS // ranks, 1))).round().astype(int)[1:]
        rows = [[top] * rank + [level] + [0] * (ranks - rank - 1) for rank in range(ranks) for level in climb]
        self._by_rank = np.array([[0] * ranks, *rows])  # [rung, rank]
        # To its goal, a rung is a level like any other.
        self.levels = copy.copy(base)
        self.levels._use(base.khz[self._by_rank])
        self.rungs_in_a_rank = max(len(climb), 1)

    def ceilings_khz(self, rung: int) -> Array:
        """As [rank, policy]."""
        khz: Array = self._base.khz[self._by_rank[rung]]
        return khz

    def in_force(self, asked: int, levels: Array, ranks: Array) -> int:
        """`asked`, if it is what holds a busy CPU, and else the lowest rung that would leave them their levels."""
        allowed = self._by_rank[:, ranks]
        lowest = int((allowed >= levels).all(axis=1).argmax())
        holds = ((allowed[asked] == levels) & (levels < self._base.top.core)).any()
        return max(lowest, asked) if holds else lowest

    def highest_within(self, other_khz: Array) -> int:
        """The highest rung that gives the first and the last rank no more than another ladder's ceilings did."""
        ends_khz = self._base.khz[self._by_rank[:, [0, -1]]].max(axis=2)
        return max(int((ends_khz <= other_khz[[0, -1]].max(axis=1)).all(axis=1).sum()) - 1, 0)


def _thinned(values: Array, most: int) -> Array:
    """Most goals work near the top, so it is the slow end that is thinned."""
    if len(values) <= most:
        return values
    back = np.arange(most)
    back += ((len(values) - most) * (back / (most - 1)) ** 3).round().astype(int)
    thinned: Array = values[::-1][back[::-1]]
    return thinned
