"""Q and R for a curve, adapted so that its innovations become white and of unit size.

Innovations that keep their sign show a filter that lags, and ask for more drift. Large ones that do not ask for
more jitter. Ones that alternate show counts that were taken early or late.
"""

import math

from dvfsd.core.arrays import clamp
from dvfsd.estimation import InnovationMonitor

# Beyond this many standard deviations, an innovation is an outlier or a new phase, and not noise.
SURPRISE = 4.0
# Each innovation moves a noise level by about this share, so a level rests on the last few dozen.
_RATE = 0.06
# The variance of a log over one second, until it is measured: counters and meters are good to about 0.7 %.
JITTER = 5e-5
_JITTER_RANGE = 1e-7, 0.1
# Log variances, for each second. The range goes from steady for hours to changing by the second.
_FIRST_DRIFT, _DRIFT_RANGE = 1e-5, (1e-7, 0.3)
_FIRST_TIMING_S2, _TIMING_RANGE_S2 = 1e-5, (1e-8, 1.0)
# Squares and products of innovations are clipped, so that one outlier moves little.
# That leaves the squares with a mean of just under 1.
_MOST_SQUARE, _MEAN_SQUARE, _MOST_PRODUCT = 6.0, 0.975, 3.0
# Without evidence the drift sinks at this rate, so that a steady workload is found to be so.
_DRIFT_DECAY = 0.1
# The monitor is given this many innovations at a time, which costs no more than giving it one.
_MONITORED_AT_ONCE = 50


class Innovations:
    """A filter's innovations, in standard deviations, on their way to its monitor."""

    def __init__(self) -> None:
        self._monitor, self._waiting = InnovationMonitor(), list[float]()

    def add(self, normalised: float) -> None:
        self._waiting.append(normalised)
        if len(self._waiting) >= _MONITORED_AT_ONCE:
            self.monitor()

    def monitor(self) -> InnovationMonitor:
        if self._waiting:
            self._monitor.extend(self._waiting)
            self._waiting = []
        return self._monitor


class Noise:
    def __init__(self, jitter: float = JITTER) -> None:
        self.drift = _FIRST_DRIFT  # the variance that the log gains each second
        self.jitter = jitter  # the variance of the log's mean over one second
        self.timing_s2 = _FIRST_TIMING_S2  # the variance of the moment at which a count was taken
        self.innovations = Innovations()
        self._last = 0.0
        self._earlier = 0.0  # a fading sum of the innovations before the last, with unit variance

    def add(self, normalised: float) -> None:
        e = clamp(normalised, -SURPRISE, SURPRISE)
        size = min(e * e, _MOST_SQUARE) - _MEAN_SQUARE
        lag = clamp(e * self._last, -_MOST_PRODUCT, _MOST_PRODUCT)
        run = clamp(e * self._earlier, -_MOST_PRODUCT, _MOST_PRODUCT)
        self.drift = clamp(self.drift * math.exp(_RATE * (2 * run + lag + size / 2 - _DRIFT_DECAY)), *_DRIFT_RANGE)
        self.jitter = clamp(self.jitter * math.exp(_RATE * (size - run) / 2), *_JITTER_RANGE)
        self.timing_s2 = clamp(self.timing_s2 * math.exp(_RATE * (size / 2 - 2 * lag)), *_TIMING_RANGE_S2)
        # 0.8² + 0.6² = 1, which keeps the variance.
        self._last, self._earlier = e, 0.8 * self._earlier + 0.6 * self._last
        self.innovations.add(e)
