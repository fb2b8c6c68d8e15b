"""The guard: the one check that runs at every step. It says which goals must take a turn.

It holds one entry for each goal in each array, so 250 goals cost the same few numpy calls as one.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dvfsd.core.horizons import REVIEW_S
from dvfsd.core.program import PlaceKey
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Wake

# More turns than this wait for the next step, the longest overdue first, so that no step outlasts its interval.
_MOST_TURNS_PER_S = 640
# A job that keeps one CPU busy has changed when that moves by this much. With more CPUs, chance moves it further.
_NEW_WORK_CPUS = 0.3


class Guard:
    def __init__(self, workloads: Sequence[Workload], rows: Mapping[PlaceKey, int], interval_s: float) -> None:
        """`rows` has each program's in a Presence."""
        count, self._slack_s = len(workloads), interval_s / 4
        self._parties = np.array(
            [rows[each.place.key] if each.place else len(rows) for each in workloads], dtype=int
        )
        self._cpu_masks = np.array([workload.cpu_mask for workload in workloads], dtype=float)
        self._due_at = np.full(count, -math.inf)
        self._latest_at = np.full(count, -math.inf)  # the same, or a second later if it waits for the counters
        self._review_at = np.full(count, math.inf)  # from when a turn would be a review
        self._smoothed, self._gain = np.zeros((2, count))  # of its load, as its own filter would have it
        self._wakes = np.full((6, count), math.inf)
        (
            self._check_every_s,
            self._most_load,
            self._most_jump,
            self._most_busy,
            self._least_load,
            self._busy_cpus,
        ) = self._wakes
        self.next_due_at = self.check_every_s = math.inf

    def set(
        self, row: int, due_at: float, latest_at: float, review_at: float, wake: Wake, load: float, gain: float
    ) -> None:
        """After a goal's turn."""
        self._due_at[row], self._latest_at[row], self._review_at[row] = due_at, latest_at, review_at
        self._smoothed[row], self._gain[row] = load, gain
        self._wakes[:, row] = (
            wake.check_every_s,
            wake.most_load,
            wake.most_jump,
            wake.most_busy,
            wake.least_load,
            wake.busy_cpus,
        )

    def refresh(self) -> None:
        """Works out the least of each array again, after the last `set` of a step."""
        if len(self._due_at):
            self.next_due_at, self.check_every_s, self._least_busy, self._first_review_at = (
                each.item(each.argmin())
                for each in (self._due_at, self._check_every_s, self._most_busy, self._review_at)
            )
            self._watches_busy_cpus = bool(np.count_nonzero(np.isfinite(self._busy_cpus)))

    def load(self, row: int) -> float:
        """Smoothed, and up to date if the guard looks at it."""
        return self._smoothed.item(row)

    def is_due(self, now: float, deadline: float | None = None) -> bool:
        """Whether that deadline has come, or else any goal's."""
        return now + self._slack_s >= (self.next_due_at if deadline is None else deadline)

    def due(self, seen: Seen) -> list[int]:
        """The rows of the goals that take a turn in this step."""
        now = seen.sample.now
        rows = beyond = self._beyond_limits(seen) if self.check_every_s < math.inf else []
        if self.is_due(now):
            due = (self._latest_at <= now + self._slack_s) | (self._due_at <= seen.counted.read_at + self._slack_s)
            rows = list(dict.fromkeys(rows + due.nonzero()[0].tolist()))
        if len(rows) > (most := math.ceil(_MOST_TURNS_PER_S * seen.sample.seconds)):
            # A load beyond its limit counts as a review overdue, so that it neither waits long nor starves others.
            urgent = set(beyond)
            rows = sorted(rows, key=lambda row: min(self._due_at[row], now - REVIEW_S if row in urgent else now))[
                :most
            ]
        return rows

    def _beyond_limits(self, seen: Seen) -> list[int]:
        if presence := seen.presence:
            busy = presence.shares.take(self._parties, axis=0)
            busy *= self._cpu_masks
        else:
            busy = self._cpu_masks * seen.sample.busy
        if seen.party_clocks is seen.clocks:
            jump = busy.dot(seen.clocks) - self._smoothed
        else:
            jump = np.add.reduce(busy * seen.party_clocks.take(self._parties, axis=0), axis=1) - self._smoothed
        self._smoothed += self._gain * jump
        beyond = (self._smoothed >= self._most_load) | (abs(jump) >= self._most_jump)
        if seen.sample.now >= self._first_review_at:
            beyond |= (self._smoothed < self._least_load) & (self._review_at <= seen.sample.now)
        if busy.item(busy.argmax()) >= self._least_busy:
            beyond |= np.maximum.reduce(busy, axis=1) >= self._most_busy
        if self._watches_busy_cpus:
            cpus = np.add.reduce(busy, axis=1)
            beyond |= abs(cpus - self._busy_cpus) > _NEW_WORK_CPUS * np.sqrt(np.maximum(cpus, 1.0))
        if presence and presence.throttled:
            # A program that its quota stops counts as fully busy.
            beyond |= np.isin(self._parties, presence.throttled) & (self._most_busy <= 1)
        rows: list[int] = beyond.nonzero()[0].tolist()
        return rows
