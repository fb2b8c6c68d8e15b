"""Noise levels that follow a filter's innovations."""

import math

from dvfsd.estimation import InnovationMonitor

# Beyond this many standard deviations, an innovation is a hiccup or a new phase, and not noise.
SURPRISE = 4.0
# Meters, counters and tables are good to about this factor, so a smaller difference is none.
TOLERANCE = 1.02
# Each innovation moves a noise level by about this share, so a level rests on the last few dozen.
_RATE = 0.06
# The variance of a log over one second, until it is measured: counters and meters are good to about 0.7 %.
JITTER = 5e-5
# Log variances, for each second. From steady for hours to changing by the second.
_LEAST_DRIFT, _FIRST_DRIFT, _MOST_DRIFT = 1e-7, 1e-5, 0.3


class Noise:
    """White innovations of unit size are the aim. Runs of one sign ask for drift, and size alone for jitter."""

    def __init__(self, jitter: float = JITTER) -> None:
        self.drift = _FIRST_DRIFT  # variance of the log, gained each second
        self.jitter = jitter  # variance of the log's mean over one second
        self.timing_s2 = 1e-5  # variance of the moment at which a count was taken
        self._monitor, self._unmonitored = InnovationMonitor(), list[float]()
        self._last = self._run = 0.0

    @property
    def monitor(self) -> InnovationMonitor:
        if self._unmonitored:
            self._monitor.extend(self._unmonitored)
            self._unmonitored = []
        return self._monitor

    def add(self, normalised: float) -> None:
        e = max(-SURPRISE, min(normalised, SURPRISE))
        size, last = min(e * e, 6.0) - 0.975, self._last
        # The run has unit variance too, and leaves out the last innovation, which speaks for timing.
        lag, run = max(-3.0, min(e * last, 3.0)), max(-3.0, min(e * self._run, 3.0))
        self.drift = min(
            max(self.drift * math.exp(_RATE * (2 * run + lag + size / 2 - 0.1)), _LEAST_DRIFT), _MOST_DRIFT
        )
        self.jitter = min(max(self.jitter * math.exp(_RATE * (size - run) / 2), 1e-7), 0.1)
        self.timing_s2 = min(max(self.timing_s2 * math.exp(_RATE * (size / 2 - 2 * lag)), 1e-8), 1.0)
        self._last, self._run = e, 0.8 * self._run + 0.6 * last
        self._unmonitored.append(e)
        if len(self._unmonitored) >= 50:
            self._monitor.extend(self._unmonitored)
            self._unmonitored = []
