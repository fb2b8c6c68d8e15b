"""When the next step is due, and whether it is a review."""

import math
from collections.abc import Sequence

from dvfsd.cycle.workload import Workload

# Whatever need not happen at every step waits for a review.
_REVIEW_S = 1.0
# The workloads fall idle when none has a CPU busier than the first, and wake when one is busier than the second.
_IDLE_BELOW, _AWAKE_ABOVE = 0.04, 0.07
# The longer sleep leaves room for the wake-ups that polling a URL costs.
_IDLE_S, _IDLE_WITH_URL_S = 1.0, 1.5
# Utilisation over less than one tick of /proc/stat means nothing.
_SHORTEST_STEP_S = 0.01
# While the host has its own settings, dvfsd all but sleeps, so that its own cost counts against it.
_RELEASED_S = 3.5


class Pace:
    def __init__(self) -> None:
        self.now = self._review_at = -math.inf
        self.steps, self.idle, self.review, self.went_back = 0, False, False, False

    def enlist(self, workloads: Sequence[Workload], interval_s: float) -> None:
        self._workloads, self.interval_s = workloads, interval_s
        polls_urls = any(workload.view.feed and workload.view.feed.off_loop for workload in workloads)
        self._idle_s, self.idle = max(_IDLE_WITH_URL_S if polls_urls else _IDLE_S, interval_s), False

    def begin(self, now: float) -> bool:
        """False if it is too soon for another step."""
        if 0 <= now - self.now < _SHORTEST_STEP_S * 0.999:
            return False
        self.went_back, self.now, self.steps = now < self.now, now, self.steps + 1
        self.review = now >= self._review_at or self.went_back
        if self.review:
            self._review_at = now + _REVIEW_S - self.interval_s / 2
        return True

    def follow_load(self) -> None:
        """At a review."""
        # A program's work may be spread thinly over many CPUs.
        loads = (w.load.busy.sum() if w.place else w.load.busy.max() for w in self._workloads)
        busiest = float(max(loads, default=0.0))
        # A gap between a few long requests is no lull.
        usual = max((w.load.level / w.load.servers for w in self._workloads if w.goal.serves), default=0.0)
        self.idle = busiest < _AWAKE_ABOVE if self.idle else max(busiest, usual) < _IDLE_BELOW

    def steering(self, longest_s: float) -> float:
        if self.idle:
            return self.now + self._idle_s
        asked_s = min(
            [workload.goal.next_s or self.interval_s for workload in self._workloads] or [self.interval_s]
        )
        return self.now + min(asked_s, longest_s)

    def resting(self, until: float) -> float:
        return max(min(self.now + _RELEASED_S, until), self.now + self.interval_s)
