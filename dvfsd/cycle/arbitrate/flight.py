"""Whether a party's threads leave the clocks that are lowered for them.

Linux takes a lowered ceiling for lost capacity (cpufreq pressure), and its load balancer then moves a lone thread
to an idle CPU with more. Not every kernel does, so it is measured. If one flees, the idle clocks go down too.
"""

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.horizons import RECENT_S
from dvfsd.cycle.arbitrate.footprints import carried

# The balancer's imbalance_pct, among the threads of a core and among the cores of a cache.
_WORTH_A_MOVE = 1.1
# A party flees if it takes this share of its chances, counting so many more that it let pass.
_TAKEN, _PRIOR_CHANCES = 0.1, 20.0
# With no idle clock left to tempt it, the evidence fades over this long, and so is tested again.
_RETEST_S = 100.0


class Flight:
    def __init__(self) -> None:
        self._chances: Array = np.zeros(0)
        self._taken: Array = np.zeros(0)

    def regroup(self, rows: Array) -> None:
        self._chances, self._taken = carried(self._chances, rows, 0.0), carried(self._taken, rows, 0.0)
        self._faster: Array | None = None  # a mask of the idle clocks that tempt each, as [party, policy]
        self.fleeing: Array = np.zeros(len(rows), dtype=bool)  # the same object while it is unchanged
        self._unbooked, self._seconds = np.zeros(len(rows)), 0.0  # the chances since the last booking

    def note(self, own_khz: Array, idle_khz: Array) -> None:
        """Both are ceilings: each party's own, and those of the idle clocks that it could move to."""
        faster = idle_khz > _WORTH_A_MOVE * own_khz
        self._faster = faster if np.count_nonzero(faster) else None

    def update(self, shares: Array, totals: Array, seconds: float, *, review: bool) -> None:
        self._seconds, faster = self._seconds + seconds, self._faster
        if faster is not None:
            self._unbooked += faster.any(axis=1)
        if not (review or (faster is not None and np.vdot(shares, faster))):
            return
        room = np.zeros(len(totals)) if faster is None else np.minimum(faster.sum(axis=1), totals)
        chances = self._unbooked * (totals > 1e-6)
        keep = np.exp(-self._seconds / np.where(chances, RECENT_S, _RETEST_S))
        self._chances = keep * self._chances + chances
        self._taken = keep * self._taken + (
            0.0 if faster is None else (shares * faster).sum(axis=1) / (room + 1e-6)
        )
        self._unbooked[:], self._seconds = 0.0, 0.0
        if ((fleeing := self._taken > _TAKEN * (self._chances + _PRIOR_CHANCES)) != self.fleeing).any():
            self.fleeing = fleeing
