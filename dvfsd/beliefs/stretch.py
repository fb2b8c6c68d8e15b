"""How much longer work takes under dvfsd's ceiling than under the host's own settings, waiting included.

A span's stretch is (CPU time + run-queue delay) / the same work's CPU time at the top step. Each probe, in which
the band is open, is set against the steered span before it.

    x = [log of the ratio of the two stretches, less the log of the ratio that the planner allowed]
    F = I, or a fading over LASTING_S while the band is open and nothing can be measured
    Q = as much as returns x to its prior in PROMISE_S
    z = that difference, for one probe
    H = [1]
    R = half the fading mean square of the change from one probe to the next
"""

import math

import numpy as np

from dvfsd.beliefs.balance import Samples
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S, MINUTE_S, PROMISE_S, Average
from dvfsd.core.readings import RunQueues
from dvfsd.estimation._scalar import scalar_update

_H = np.ones(1)
# Before it is measured, the queueing model is off by about this share, and so is one probe.
_MODEL_ERROR = 0.1
# Less CPU time than this holds too few requests to say how long they wait.
_LEAST_BUSY_S = 0.02


class Stretch:
    def __init__(self) -> None:
        self.x: Array = np.zeros(1)
        self.P: Array = np.array([[_MODEL_ERROR**2]])
        self.probes = 0  # that have been measured
        self._noise, self._log_ratio = Average(PROMISE_S), Average(MINUTE_S)
        self._last_log_ratio = 0.0
        self._noise.add(0.0, _MODEL_ERROR**2, 1.0)
        self.interrupt()

    @property
    def model_error(self) -> float:
        """The factor by which the ceiling slows work more than was allowed for."""
        return math.exp(self.x.item(0))

    @property
    def ratio(self) -> tuple[float, float]:
        """As measured of late, with its standard deviation."""
        ratio = math.exp(self._log_ratio.mean)
        return ratio, ratio * math.sqrt(self._noise.mean / max(self._log_ratio.weight, 1.0))

    def interrupt(self) -> None:
        """Some time went unseen, so nothing earlier is compared with anything later."""
        self._queues: RunQueues | None = None  # as the present span began
        self._steered: float | None = None  # the stretch of the last span, if it was steered
        self._busy_s: Array = np.zeros(1)  # on each CPU, in the present span
        self._work_s = 0.0  # the same in all, at the top step

    def add_work(self, samples: Samples) -> None:
        self._busy_s = self._busy_s + samples.seconds * samples.mean_busy
        self._work_s += samples.seconds * float(np.vdot(samples.busy, samples.clocks)) / len(samples.busy)

    def end_steered_span(self, queues: RunQueues) -> None:
        self._steered = self._end_span(queues)

    def end_probe(self, queues: RunQueues, allowed: float, since_last_s: float) -> None:
        """`allowed` is the ratio that the planner worked to before the probe."""
        if not ((probed := self._end_span(queues)) and self._steered):
            return
        log_ratio = math.log(self._steered / probed)
        y = log_ratio - math.log(allowed) - self.x.item(0)
        if self.probes:
            self._noise.add(since_last_s, (log_ratio - self._last_log_ratio) ** 2 / 2, 1.0)
        self._last_log_ratio = log_ratio
        self._log_ratio.add(since_last_s, log_ratio, 1.0)
        self.P += _MODEL_ERROR**2 * min(since_last_s / PROMISE_S, 1.0)
        scalar_update(self.x, self.P, _H, y, self._noise.mean)
        # A model that errs on the safe side is not made bolder, since the tail stretches more than the mean.
        np.maximum(self.x, 0.0, out=self.x)
        self.probes += 1

    def skip_probe(self, since_last_s: float) -> None:
        """The band has been open all along, so nothing was slowed."""
        self.x *= math.exp(-since_last_s / LASTING_S)
        self._log_ratio.add(since_last_s, 0.0, 1.0 if self.probes else 0.0)

    def _end_span(self, queues: RunQueues) -> float | None:
        before, self._queues, busy_s, work_s = self._queues, queues, self._busy_s, self._work_s
        self._busy_s, self._work_s = np.zeros(1), 0.0
        if before is None or np.add.reduce(busy_s) < _LEAST_BUSY_S:
            return None
        # The workload is taken to wait as much as anything else that ran on the same CPU.
        waited_s, ran_s = np.maximum(queues.waited_s - before.waited_s, 0.0), queues.ran_s - before.ran_s
        return float(busy_s.dot(1 + waited_s / np.maximum(ran_s, busy_s + 1e-9))) / work_s
