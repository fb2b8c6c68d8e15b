"""Where each party is, or may be again before the next step. A party is a named program, or all the rest."""

import numpy as np

from dvfsd.core.arrays import Array, carried
from dvfsd.core.horizons import RECENT_S
from dvfsd.cycle.observe.presence import ROUNDING_S, Presence

# Less work than this, in CPUs, is housekeeping, and is promised nothing. It may come in bursts of the second size.
_HOUSEKEEPING_CPUS, _BURST_S = 0.1, 0.15
# Beside a real bystander, a share of a CPU below this may be housekeeping.
_MOST_TRACE = 0.25
# A party is seen on a clock where it does at least this share of what it does on its busiest.
_LEAST_SHARE = 0.05
# It has left a clock once the chance that it is still there falls below this.
_LEAST_CHANCE = 0.05


class _LeakyBucket:
    """Fills with work, and leaks what housekeeping may do."""

    def __init__(self) -> None:
        self._work_s = 0.0

    def overflows(self, cpus: float, seconds: float) -> bool:
        filled_s = self._work_s + (cpus - _HOUSEKEEPING_CPUS) * seconds
        self._work_s = min(max(filled_s, 0.0), _HOUSEKEEPING_CPUS * RECENT_S)
        return self._work_s > _BURST_S


class Housekeeping:
    """The little work that every host does, which must not keep a clock from being lowered."""

    def __init__(self) -> None:
        self._all, self._scattered = _LeakyBucket(), _LeakyBucket()

    def removed(self, presence: Presence, seconds: float, known: Array) -> Array:
        """The bystanders' share of each CPU, less housekeeping. They are `known` to be on the CPUs of a mask."""
        others: Array = presence.shares[-1]
        if not self._all.overflows(presence.cpus.item(-1), seconds):
            return np.zeros(len(others))
        # Housekeeping goes on beside a real bystander too, and shows as traces on CPUs that it is not on.
        traces = np.minimum(presence.rest, others) < max(ROUNDING_S / seconds, _MOST_TRACE)
        if self._scattered.overflows(float(others.dot(traces)), seconds):
            return others
        return np.where(known | ~traces, others, 0.0)


class Footprints:
    """Arrays are [party, policy].

    Each party misses a clock that it uses, in one step, with a chance q that is measured. After k steps away it is
    still there with the chance qᵏ. So a job's thread has left at once. A service keeps a clock until another
    party takes it.
    """

    def __init__(self, serves: Array, policies: int) -> None:
        self._serves = serves
        self._chances: Array = np.zeros((len(serves), policies))
        self._seen: Array = np.ones((len(serves), policies), dtype=bool)  # in the last step
        self.here: Array = ~self._seen
        self.strays: Array = np.zeros(
            len(serves)
        )  # q: the share of its work that is where it was not a step before
        self._settled = False  # everyone was just seen wherever they are taken to be

    def take_over(self, old: "Footprints", rows: Array) -> None:
        self._chances, self._seen = carried(old._chances, rows), ~carried(~old._seen, rows)
        self.here, self.strays = carried(old.here, rows), carried(old.strays, rows)

    def expect(self, party: int, policies: Array) -> None:
        """As if it had just been seen on the policies of that mask."""
        self._chances[party, policies], self._settled = 1.0, False
        self.here = self._chances > _LEAST_CHANCE

    def update(self, shares: Array, peaks: Array, totals: Array, seconds: float) -> bool:
        """Returns whether `here` has changed."""
        seen, weight = shares > _LEAST_SHARE * peaks[:, None], min(seconds / RECENT_S, 1.0)
        if self._settled and seen.tobytes() == self._seen.tobytes():
            self.strays *= 1 - weight
            return False
        missed = np.add.reduce(shares, axis=1, where=~self._seen) / totals
        self.strays = np.where(peaks > 0, self.strays + weight * (missed - self.strays), self.strays)
        # Nobody is waited for beyond the memory, and a service always that long, since a wake-up may go anywhere.
        stays = np.where(self._serves, _LEAST_CHANCE ** (seconds / RECENT_S), self.strays)
        self._chances *= stays[:, None]
        self._chances *= np.maximum(1 - np.add.reduce(shares), 0.0)
        self._chances[seen] = 1.0
        before, self.here, self._seen = self.here, self._chances > _LEAST_CHANCE, seen
        self._settled = self.here.tobytes() == seen.tobytes()
        return self.here.tobytes() != before.tobytes()
