"""Where each party is, or may be again before the next step. A party is a named program, or all the rest."""

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.horizons import RECENT_S
from dvfsd.cycle.observe.presence import ROUNDING_S, Presence

# Less work than this, in CPUs, is housekeeping, and is promised nothing. It may come in bursts of the second size.
HOUSEKEEPING_CPUS, _BURST_S = 0.1, 0.15
# A party is not on a clock where it does less than this share of what it does on its busiest, and has left one
# when so long an absence would have this chance if it had not.
_NEGLIGIBLE = 0.05


class _Bucket:
    """Fills with work, and leaks what housekeeping may do."""

    def __init__(self) -> None:
        self._work_s = 0.0

    def overflows(self, cpus: float, seconds: float) -> bool:
        filled_s = self._work_s + (cpus - HOUSEKEEPING_CPUS) * seconds
        self._work_s = min(max(filled_s, 0.0), HOUSEKEEPING_CPUS * RECENT_S)
        return self._work_s > _BURST_S


class Bystanders:
    """The work that no named program did, less housekeeping."""

    def __init__(self) -> None:
        self._all, self._scattered = _Bucket(), _Bucket()

    def shares(self, presence: Presence, seconds: float, known: Array) -> Array:
        """`known` is a mask of the CPUs that they are known to be on."""
        others, total = presence.others, float(np.add.reduce(presence.others))
        if not self._all.overflows(total, seconds):
            return others * 0.0 if total else others
        # Housekeeping goes on beside a real bystander too, and shows as crumbs on CPUs that it is not on.
        crumbs = np.minimum(presence.rest, others) < max(ROUNDING_S / seconds, 2.5 * HOUSEKEEPING_CPUS)
        if self._scattered.overflows(float(others.dot(crumbs)), seconds):
            return others
        kept: Array = others * (known | ~crumbs)
        return kept


class Footprints:
    """Arrays are [party, policy].

    Each party misses a clock that it uses, in one step, with a chance q that is measured. After k steps away it is
    still there with the chance qᵏ. So a job's thread has left at once. A service keeps a clock until another
    party takes it.
    """

    def __init__(self, policies: int) -> None:
        self._chances: Array = np.zeros((0, policies))
        self._unseen: Array = np.ones((0, policies))
        self.here: Array = np.zeros((0, policies), dtype=bool)  # the same object while it is unchanged
        self.strays: Array = np.zeros(0)  # q: the share of its work that is where it was not a step before
        self._settled = b""  # `here`, if everyone was just there. While they stay, there is nothing to work out
        self._serves: Array = np.zeros(0, dtype=bool)

    def regroup(self, rows: Array, serves: Array) -> None:
        """`rows` has each party's old row, or -1 for a new one."""
        self._settled = b""
        self._chances, self._unseen = carried(self._chances, rows, 0.0), carried(self._unseen, rows, 0.0)
        self.strays, self.here, self._serves = carried(self.strays, rows, 0.0), self._chances > _NEGLIGIBLE, serves

    def update(self, shares: Array, peaks: Array, totals: Array, seconds: float) -> None:
        seen = shares > _NEGLIGIBLE * peaks[:, None]
        if (pattern := seen.tobytes()) == self._settled:
            self.strays = self.strays * (1 - min(seconds / RECENT_S, 1.0))
            return
        missed = np.add.reduce(shares * self._unseen, axis=1) / totals
        self.strays = self.strays + min(seconds / RECENT_S, 1.0) * (missed - self.strays) * (peaks > 0)
        # Nobody is waited for beyond the memory, and a service always that long, since a wake-up may go anywhere.
        longest = _NEGLIGIBLE ** (seconds / RECENT_S)
        stays = np.where(self._serves, longest, self.strays)
        free = np.maximum(1 - np.add.reduce(shares), 0.0)
        self._chances, self._unseen = np.maximum(self._chances * stays[:, None] * free, seen), ~seen
        if (here := self._chances > _NEGLIGIBLE).tobytes() != self.here.tobytes():
            self.here = here
        self._settled = pattern if self.here.tobytes() == pattern else b""


def carried(values: Array, rows: Array, new: float) -> Array:
    """Each party's old row, or `new` where its row is -1."""
    padded: Array = np.concatenate([values, np.full((1, *values.shape[1:]), new)])[rows]
    return padded
