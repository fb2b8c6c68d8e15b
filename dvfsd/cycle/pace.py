"""When the next step is due, whether it is a review, and whether the host is idle."""

import math

from dvfsd.core.horizons import MINUTE_S, REVIEW_S
from dvfsd.core.readings import STAT_TICK_S

# The host falls idle when no workload keeps the first share of a CPU busy, and wakes when one keeps the second.
_IDLE_BELOW, _AWAKE_ABOVE = 0.04, 0.07
# The longer sleep leaves room for the wake-ups that polling a URL costs.
_IDLE_S, _IDLE_WITH_URL_S = 1.0, 1.5
# While the host has its own settings, dvfsd all but sleeps, so that its own cost counts against it.
_RELEASED_S = 3.5


class Pace:
    def __init__(self) -> None:
        self.now = self._review_at = -math.inf
        self.offset_s = 0.0  # added to the caller's time, so that `now` never goes back
        self.steps = 0
        self.idle = self.review = self.went_back = False
        self._in_lull = False
        self._bursts_at = (-math.inf, -math.inf)  # when a service's last two lulls ended

    def begin(self, now: float, interval_s: float) -> bool:
        """False if it is too soon for another step, since utilisation over less than one tick means nothing."""
        if 0 <= now + self.offset_s - self.now < STAT_TICK_S * 0.999:
            return False
        self.went_back = now + self.offset_s < self.now
        if self.went_back:
            self.offset_s = self.now + interval_s - now
        self.now = now = now + self.offset_s
        self.steps += 1
        self.review = now >= self._review_at or self.went_back
        if self.review:
            self._review_at = now + REVIEW_S - interval_s / 2
        return True

    def follow_load(self, busiest: float, usual: float) -> None:
        """`busiest` is the most CPUs that any workload kept busy in its last review.

        `usual` is the highest smoothed load on a CPU of any service. It prevents idling between requests.
        """
        if self._in_lull and usual >= _AWAKE_ABOVE:
            self._in_lull, self._bursts_at = False, (self._bursts_at[1], self.now)
        self._in_lull |= usual < _IDLE_BELOW
        if 0 <= self.now - self._bursts_at[0] < MINUTE_S:
            # Another burst is likely, and would be half over before an idle host's next step.
            self.idle = False
        else:
            self.idle = busiest < _AWAKE_ABOVE if self.idle else max(busiest, usual) < _IDLE_BELOW

    def when_idle(self, interval_s: float, *, polls_urls: bool) -> float:
        return self.now + max(_IDLE_WITH_URL_S if polls_urls else _IDLE_S, interval_s)

    def when_released(self, interval_s: float, until: float) -> float:
        return max(min(self.now + _RELEASED_S, until), self.now + interval_s)
