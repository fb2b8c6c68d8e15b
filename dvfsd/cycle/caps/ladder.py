"""A power cap's levels. Going down them, the lowest priority gives all its speed before the next gives any."""

import copy

import numpy as np

from dvfsd.beliefs.levels import Levels
from dvfsd.core.arrays import Array

# A belief has one state for each rung.
_MOST_RUNGS = 96


class Ladder:
    """A rung has a level for each rank. Rank 0 is the highest priority."""

    def __init__(self, base: Levels, ranks: int) -> None:
        self._base, top = base, base.top.core
        climb = np.linspace(0, top, 1 + min(top, max(_MOST_RUNGS // ranks, 1))).round().astype(int)[1:]
        rows = [[top] * rank + [level] + [0] * (ranks - rank - 1) for rank in range(ranks) for level in climb]
        self._by_rank = np.array([[0] * ranks, *rows])  # [rung, rank]
        # To the cap's beliefs, a rung is a level like any other.
        self.levels = copy.copy(base)
        self.levels.use(base.khz[self._by_rank])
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

    def highest_within(self, khz: Array) -> int:
        """The highest rung that gives no rank more than its entry of `khz`."""
        return max(int((self._base.khz[self._by_rank].max(axis=2) <= khz).all(axis=1).sum()) - 1, 0)

    def next_for(self, rung: int, ranks: Array) -> int:
        """The lowest rung above that one which gives any of those ranks more, or else the highest."""
        levels = self._by_rank[:, np.unique(ranks)]
        return min(int((levels <= levels[rung]).all(axis=1).sum()), len(levels) - 1)
