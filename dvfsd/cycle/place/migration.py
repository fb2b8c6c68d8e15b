"""Whether a party's threads leave the clocks that are lowered for them.

Linux takes a lowered ceiling for lost capacity (cpufreq pressure), and its load balancer then moves a lone thread
to an idle CPU with more. Not every kernel does, so it is measured. If a party migrates like that,
the idle clocks are lowered too.
"""

import numpy as np

from dvfsd.core.arrays import Array, carried
from dvfsd.core.horizons import RECENT_S

# The balancer's imbalance_pct, among the threads of a core and among the cores of a cache.
_WORTH_A_MOVE = 1.1
# A party is migrating if its moves exceed _TAKEN × (its chances to move + _PRIOR_CHANCES).
_TAKEN, _PRIOR_CHANCES = 0.1, 20.0
# With no faster idle clock left, the evidence fades over this long, and so is tested again.
_RETEST_S = 100.0


class Migration:
    def __init__(self, parties: int) -> None:
        self.migrating: Array = np.zeros(parties, dtype=bool)
        self._chances: Array = np.zeros(parties)  # the steps in which each had a faster idle clock to go to
        self._taken: Array = np.zeros(parties)
        self._new_chances, self._seconds = np.zeros(parties), 0.0  # since those two were last brought up to date
        self._faster: Array | None = None  # a mask of those clocks, as [party, policy], if there are any

    def take_over(self, old: "Migration", rows: Array) -> None:
        self._chances, self._taken = carried(old._chances, rows), carried(old._taken, rows)
        self.migrating = carried(old.migrating, rows)

    def note(self, ceiling_khz: Array, here: Array, needs_khz: Array, idle: Array) -> None:
        """The clocks of the step that begins. `idle` is a mask of those that each party could move to."""
        own_khz = np.minimum.reduce(np.broadcast_to(ceiling_khz, here.shape), axis=1, where=here, initial=np.inf)
        worth_khz = ceiling_khz / _WORTH_A_MOVE
        faster = idle & (own_khz[:, None] < worth_khz) & (needs_khz < worth_khz)
        self._faster = faster if np.count_nonzero(faster) else None

    def update(self, shares: Array, totals: Array, seconds: float, *, review: bool) -> bool:
        """Returns whether `migrating` has changed."""
        self._seconds += seconds
        faster, taken = self._faster, None
        if faster is not None:
            self._new_chances[faster.any(axis=1)] += 1
            if np.count_nonzero(moved := np.add.reduce(shares, axis=1, where=faster)):
                taken = moved / (np.minimum(faster.sum(axis=1), totals) + 1e-6)
        if taken is None and not review:
            return False
        chances = np.where(totals > 1e-6, self._new_chances, 0.0)
        keep = np.exp(-self._seconds / np.where(chances, RECENT_S, _RETEST_S))
        self._chances = keep * self._chances + chances
        self._taken = keep * self._taken + (0.0 if taken is None else taken)
        self._new_chances[:], self._seconds = 0.0, 0.0
        before, self.migrating = self.migrating, self._taken > _TAKEN * (self._chances + _PRIOR_CHANCES)
        return bool(np.count_nonzero(before != self.migrating))
