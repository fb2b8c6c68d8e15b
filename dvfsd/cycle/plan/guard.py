"""The guard: the one check that runs at every step. It says which goals must take a turn.

It holds one entry for each goal in each array, so 250 goals cost the same few numpy calls as one.
"""

import math
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Wake

# More turns than this wait for the next step, the longest overdue first, so that no step outlasts its interval.
_MOST_TURNS_PER_S = 640


class Guard:
    def __init__(self, workloads: Sequence[Workload], interval_s: float) -> None:
        count = len(workloads)
        self._workloads, self._slack_s = workloads, interval_s / 4
        self._cpu_masks = np.array([workload.cpu_mask for workload in workloads], dtype=float)
        self._due_at = np.full(count, -math.inf)
        self._latest_at = np.full(count, -math.inf)  # later than that, if it waits for the hardware counters
        self._look_s = np.full(count, math.inf)
        self._smoothed, self._gain = np.zeros((2, count))  # of its load, as its own filter would have it
        self._limits = np.full((3, count), math.inf)  # for the smoothed load, its jump, and the busiest CPU
        self.next_due_at, self.look_s, self._has_limits = math.inf, math.inf, False

    def set(self, row: int, due_at: float, latest_at: float, wake: Wake, load: float, gain: float) -> None:
        """After a goal's turn."""
        self._due_at[row], self._latest_at[row], self._look_s[row] = due_at, latest_at, wake.look_s
        self._smoothed[row], self._gain[row] = load, gain
        self._limits[:, row] = wake.most_load, wake.most_jump, wake.most_busy

    def arm(self) -> None:
        """After the last `set` of a step."""
        if len(self._due_at):
            self.next_due_at, self.look_s = (each.item(each.argmin()) for each in (self._due_at, self._look_s))
            self._has_limits = self._limits.item(self._limits.argmin()) < math.inf

    def is_due(self, now: float) -> bool:
        """Whether some goal's deadline has come."""
        return now + self._slack_s >= self.next_due_at

    def due(self, seen: Seen) -> list[int]:
        """The rows of the goals that take a turn in this step."""
        now, rows = seen.sample.now, self._over_limits(seen) if self._has_limits else []
        if self.is_due(now):
            due = (self._latest_at <= now + self._slack_s) | (self._due_at <= seen.counted.read_at + self._slack_s)
            waiting = due.nonzero()[0]
            rows = list(dict.fromkeys(rows + waiting[self._due_at[waiting].argsort(kind="stable")].tolist()))
        return rows[: math.ceil(_MOST_TURNS_PER_S * seen.sample.seconds)]

    def _over_limits(self, seen: Seen) -> list[int]:
        throttled = []
        if presence := seen.presence:
            parties = [presence.rows[each.place.key] if each.place else -1 for each in self._workloads]
            throttled = [
                row for row, party in enumerate(parties) if party >= 0 and presence.usages[party].throttled
            ]
            busy = presence.shares.take(parties, axis=0)
            busy *= self._cpu_masks
        else:
            busy = self._cpu_masks * seen.sample.busy
        jump = busy.dot(seen.clocks) - self._smoothed
        self._smoothed += self._gain * jump
        busiest = np.maximum.reduce(busy, axis=1)
        if throttled:
            busiest[throttled] = 1.0
        over: Array = np.array([self._smoothed, jump, busiest]) >= self._limits
        return sorted(set(over.nonzero()[1].tolist()))
