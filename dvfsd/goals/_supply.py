"""Whether a low rate comes from a lack of work or a lack of speed."""

import math
from collections import deque

from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.horizons import Average
from dvfsd.core.readings import TOLERANCE, Reading
from dvfsd.core.timing import Backoff

# With its busiest CPU below this, a workload is taken to be waiting for work.
_WAITING = 0.88
# It has enough work again from this, which is above SATURATED so that the two states do not alternate.
_FULLY_BUSY = 0.97
# Utilisation is averaged over this long, and is judged once the average has most of its weight.
_BUSY_MEMORY_S, _LEAST_WEIGHT_S = 0.5, 0.4
# One that gained from a test has enough work while it keeps this share of the load that it had then.
_ENOUGH_SHARE = 0.75
# Below this, too little of its time is spent computing for a faster clock to be worth a test.
_WORTH_TESTING = 0.4
# A test lasts this long, and must raise the rate by this factor, which is beyond a rate's usual wander.
_TEST_S, _WORTHWHILE_GAIN = 2.0, 1.15


class Supply:
    """A workload that pauses for locks or I/O is never fully busy, yet speeds up with the clock.

    So a starved one is tested at the top step, ever more rarely. If its rate rises, its utilisation
    there becomes the new mark of having enough work.
    """

    def __init__(self, target: float) -> None:
        self.target = target
        self.starved = self.testing = False
        self._enough_load = math.inf
        self._busy, self._load, self._rate = Average(_BUSY_MEMORY_S), Average(_BUSY_MEMORY_S), Average(_TEST_S)
        self._recent: deque[float] = deque(maxlen=3)
        self._retest = Backoff(30.0, 900.0)
        self._rate_before_test = 0.0
        self._count = self._counted_s = 0.0  # since the state last changed
        self._uncounted_s = 0.0

    @property
    def busy(self) -> float:
        """The busiest CPU's utilisation of late."""
        return self._busy.mean

    @property
    def load(self) -> float:
        """The CPUs that a program has kept busy of late."""
        return self._load.mean

    def update(self, now: float, seconds: float, busy: float, load: float, reading: Reading | None) -> None:
        """`busy` is the busiest CPU's share, and `load` a program's whole share, wherever it ran."""
        # A thread that moves is split between two CPUs for a step, and neither looks fully busy.
        self._recent.append(busy)
        busy = max(self._recent) if not self.starved else busy
        self._busy.add(seconds, busy * seconds, seconds)
        self._load.add(seconds, load * seconds, seconds)
        self._uncounted_s += seconds
        if reading and reading.total:
            self._rate.add(self._uncounted_s, reading.total, self._uncounted_s)
            self._count, self._counted_s = self._count + reading.total, self._counted_s + self._uncounted_s
        if reading and (reading.total or reading.restarted):
            self._uncounted_s = 0.0

        if not self.starved:
            waiting = self._busy.mean < _WAITING and self._load.mean < self._enough_load
            if waiting and self._busy.weight > _LEAST_WEIGHT_S:
                self._enter(starved=True)
                self._enough_load = math.inf
        elif self._busy.mean >= _FULLY_BUSY:
            self._enter(starved=False)
        elif self.testing:
            if self._counted_s + self._uncounted_s >= _TEST_S:
                self._judge(now)
        elif self._counted_s >= _TEST_S and self._load.mean >= _WORTH_TESTING:
            if self._rate.mean > _WORTHWHILE_GAIN * self.target:
                self._steer()
            elif TOLERANCE * self._rate.mean < self.target and self._retest.over(now):
                self._rate_before_test = self._rate.mean
                self._enter(starved=True)
                self.testing = True

    def _judge(self, now: float) -> None:
        by_chance = self._rate_before_test * self._counted_s
        self._retest.begin(now)
        if self._count > max(_WORTHWHILE_GAIN * by_chance, by_chance + SURPRISE * math.sqrt(by_chance)):
            self._steer()
        else:
            self._enter(starved=True)

    def _steer(self) -> None:
        self._enough_load = _ENOUGH_SHARE * self._load.mean
        self._enter(starved=False)

    def _enter(self, *, starved: bool) -> None:
        self.starved, self.testing, self._count, self._counted_s = starved, False, 0.0, 0.0
