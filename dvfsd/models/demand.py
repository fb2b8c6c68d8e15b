"""How much of the top step each CPU needs, and how widely that varies."""

import math
import operator
from typing import NamedTuple

import numpy as np

from dvfsd.backend import Array, Sample, Topology
from dvfsd.estimation import InnovationMonitor, random_walk_gain

# /proc/stat counts hundredths of a second, so a saturated CPU can show this little.
SATURATED = 0.95
_QUIET = 0.01
# Before any evidence the spread is that of a load that could be anywhere, which opens every ceiling.
_UNKNOWN_SPREAD = 0.4
# Bursts are remembered for longer than they take to notice.
_SPREAD_RISE_S, _SPREAD_FALL_S = 4.0, 10.0
# Q/R for each second. The bounds keep the level slower than the bursts that the spread must cover.
_LEAST_DRIFT, _MOST_DRIFT = 0.02, 0.1
_ADAPTATION_RATE = 0.2
# A long step averages bursts away, so it counts as evidence of the spread for no more than this many intervals.
_LONGEST_INTERVALS = 3


class Saturation(NamedTuple):
    share: Array  # each CPU's f / f_top
    steps: Array  # for how many steps running it has been saturated; 0 if it is not


class DemandModel:
    """A random-walk Kalman filter for each CPU, run at its steady-state gain.

    The measurement is busy × f / f_top. A step costs one multiply-add; `review` then learns the
    spread and the gain from a second's innovations at once.
    """

    def __init__(self, topology: Topology, interval_s: float) -> None:
        self._topology, self._interval_s = topology, interval_s
        self._per_khz = 1 / topology.top_khz
        count = len(topology.cpus)
        self.monitor = InnovationMonitor(count)
        self._drift = np.full(count, _MOST_DRIFT)
        self._gain = self._steady_gain()
        self.restart()

    def restart(self) -> None:
        count = len(self._topology.cpus)
        self.level: Array = np.zeros(count)
        self.spread: Array = np.full(count, _UNKNOWN_SPREAD)
        self.busy: Array = np.zeros(count)  # over the last review's span
        self.quiet: Array = np.ones(count, dtype=bool)
        self.saturation: Saturation | None = None
        self._innovations: list[Array] = []
        self._busy: list[Array] = []
        self._shares: list[Array] = []
        self.innovation: Array = np.zeros(count)  # of the last step
        self.recent_busy = self.recent_shares = np.zeros((1, count))  # [step, CPU], over the last review's span
        self._age_s = self._reviewed_s = 0.0
        self._covariances, self._last_means = [_UNKNOWN_SPREAD**2, 0.0, 0.0], [0.0, 0.0]  # by lag

    @property
    def deviation(self) -> float:
        """Of the mean `level`, from its own innovations, since the CPUs' errors are not independent.

        The gain is kept low on purpose, so the filter's own P is too small. With innovations of variance S and
        lagged covariance C, the error before an update has the variance K S + C, and the rest of S is noise.
        The rounding of /proc/stat lowers C at a lag of one, and short bursts at two, so the larger is taken.
        """
        K, (S, *lagged) = float(self._gain.mean()), self._covariances
        before = min(K * S + max(*lagged, 0.0), S)
        return math.sqrt((1 - K) ** 2 * before + K**2 * (S - before))

    @property
    def surprise(self) -> float:
        """The last step's mean innovation, in standard deviations. A pool's mean is steadier than any one CPU."""
        return float(self.innovation.mean()) / math.sqrt(self._covariances[0] + _QUIET**2)

    def update(self, sample: Sample) -> None:
        share = self._topology.per_cpu(sample.khz * self._per_khz)
        z = sample.busy * share
        if not self._age_s:
            self.level = z.copy()
        y = self.innovation = z - self.level
        if sample.busy[sample.busy.argmax()] < SATURATED:
            self.saturation = None
        else:
            saturated = sample.busy >= SATURATED
            self.saturation = Saturation(share, saturated * (self.saturation.steps + 1 if self.saturation else 1))
            # Censored: demand was at least z, so this sample must not lower the level.
            np.maximum(y, 0.0, out=y, where=saturated)
        self.level = self.level + self._gain * y
        self._innovations.append(y)
        self._busy.append(sample.busy)
        self._shares.append(share)
        self._age_s += sample.seconds

    def review(self) -> None:
        if not self._innovations:
            return
        y, seconds = np.array(self._innovations), self._age_s - self._reviewed_s
        seconds = min(seconds, len(y) * _LONGEST_INTERVALS * self._interval_s)
        self.recent_busy, self.recent_shares = np.array(self._busy), np.array(self._shares)
        self.busy = np.add.reduce(self.recent_busy) / len(y)
        self.quiet = self.busy < _QUIET
        self._innovations, self._busy, self._shares, self._reviewed_s = [], [], [], self._age_s

        variance, seen = self.spread**2, np.add.reduce(y * y) / len(y)
        # Early on, the guess gives way as fast as evidence arrives.
        fall_s = min(_SPREAD_FALL_S, 0.5 + self._age_s / 2)
        weight = np.where(seen > variance, min(seconds / _SPREAD_RISE_S, 1.0), min(seconds / fall_s, 1.0))
        self.spread = np.sqrt(variance + weight * (seen - variance))

        self._follow_mean(y, min(seconds / fall_s, 1.0))
        self.monitor.extend(y / (self.spread + 0.01))
        more_q, more_r = self.monitor.noise_factors(_ADAPTATION_RATE)
        self._drift = np.minimum(np.maximum(self._drift * more_q / more_r, _LEAST_DRIFT), _MOST_DRIFT)
        self._gain = self._steady_gain()

    def _follow_mean(self, y: Array, weight: float) -> None:
        means = (np.add.reduce(y, axis=1) / y.shape[1]).tolist()
        known = self._last_means + means
        for lag, before in enumerate(self._covariances):
            seen = sum(map(operator.mul, means, known[2 - lag :])) / len(means)
            self._covariances[lag] = before + weight * (seen - before)
        self._last_means = known[-2:]

    def _steady_gain(self) -> Array:
        return random_walk_gain(self._drift * self._interval_s, 1.0)
