"""A workload's rate of work at each setting. It is a curve, as in curve.py, with three more states.

    x = [scale, …, items, progress, spin, shape]
    F:  progress' = progress + exp(items + shape) · t, linearised; the other states stay
    Q = the curve's; drift · t for items; and the jitter of the work that was done, for progress

It has two measurements. Instructions come often, and teach the shape. The counter sets the rate itself.

    z = log instructions a second     H = the curve's, and log clock for spin     R = the curve's
    z = the counter's increase        H = 1 for progress                          R = its rounding and its timing
"""

import math

import numpy as np

from dvfsd.beliefs.curve import SHAPE_DRIFT, Curve
from dvfsd.beliefs.layout import FIRST_FREE, SCALE, Layout
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.noise import SURPRISE, Noise
from dvfsd.beliefs.priors import speed_prior
from dvfsd.core.arrays import Array
from dvfsd.core.readings import Reading
from dvfsd.estimation._scalar import scalar_update

# After the curve's own, whose scale is the log of instructions a second at the top: the log of items a second
# there, the work done beyond the last count, and how far instructions overstate the shape, as spinning makes them.
_ITEMS, _PROGRESS, _SPIN = range(FIRST_FREE, FIRST_FREE + 3)
_SPIN_DEVIATION = 0.15
# One phase of a program differs from the next by about this much, in log rate.
_PHASE_DEVIATION = 0.2
# When a query's range ended is known only to this share of its length, which matters if the pace has changed.
_LAG_DOUBT = 0.12
# A collection of garbage, or a page fault, stops a program for no longer than this.
_LONGEST_PAUSE_S = 0.25
# A tenfold change of rate is a new workload, better measured afresh than tracked.
_LOST = math.log(10)
# The first rate is timed over this many items, or over this long if they are slow to come.
_FEWEST_ITEMS, _LONGEST_START_S = 10, 3.0
# That timing is good to the first of these, the rate to no better than the second, and progress to the third.
_START_TIMING_S, _LEAST_START_DEVIATION, _START_PROGRESS_S = 0.02, 0.01, 0.1
# The share of stalled time is read from a level that is at most this share of the top step.
_STALL_READ_AT = 0.9
# A counter with shorter gaps than this is followed step by step, and needs no help from the CPUs' own.
SLOW_GAP_S = 0.5


def stall_estimate(curve: Curve, levels: Levels, level: int) -> tuple[float, float]:
    """The share of time that ignores the clock, were time for each item cycles / f + stall, and its deviation."""
    layout, x, P = curve.layout, curve.x, curve.P
    level = min(level, max(int((levels.shares <= _STALL_READ_AT).sum()) - 1, 0))
    state, slower = layout.core.start + level, max(1 / levels.shares[level] - 1, 1e-9)
    stall = 1 - math.expm1(-x[state]) / slower
    return min(max(stall, 0.0), 1.0), min(math.exp(-x[state]) * math.sqrt(max(P[state, state], 0.0)) / slower, 1.0)


class Rate(Curve):
    """Progress is a state, so the fraction of an item that a counter drops is not mistaken for noise in the rate.

    It is measured in seconds of work at the first rate seen, to keep P well scaled.
    """

    def __init__(self, levels: Levels, shape_drift: float = SHAPE_DRIFT) -> None:
        """The shape drifts by `shape_drift` of its prior covariance for each unit of variance in the scale."""
        more = [(0.0, 0.0), (0.0, 0.0), (0.0, _SPIN_DEVIATION)]
        super().__init__(Layout(levels, speed_prior(levels), more))
        self._shape_drift, self.item_noise = shape_drift, Noise()
        self._spin = np.zeros(len(self.x))
        self._spin[self.layout.core] = np.log(levels.shares)
        self.gap_s = self._gap_before_s = 0.0  # between the counter's last two changes, and the two before
        self.restart()

    def restart(self) -> None:
        self.counting = False  # until the first rate has been timed
        self.in_doubt = False  # after a pause, or at the first sign of a new phase
        self._first_rate = 0.0  # in items a second
        self._first_items = self._first_work_s = 0.0  # while that is being timed
        self._last_count_surprise = 0.0
        self._lagged = 0.0  # the progress that a late count has yet to show
        self._last_pace = 1.0
        self.interrupt()

    def interrupt(self) -> None:
        """Some work went unseen, so the next count cannot be set against it."""
        self._anchored = False  # progress has been set from a count
        self._unchanged = 0  # the readings since the counter last moved
        self._uncounted_s = 0.0
        self._last_row = None

    @property
    def top_rate(self) -> float:
        """Items for each second of work at the top setting."""
        return self._first_rate * math.exp(self.x[_ITEMS])

    @property
    def rate_deviation(self) -> float:
        """Relative, and at the top setting."""
        return math.sqrt(max(self.P[_ITEMS, _ITEMS], 0.0))

    @property
    def rate_deviations(self) -> Array:
        """The same at each setting, as [core, uncore]."""
        return self.layout.deviations(self.P, -self.layout.unit[_ITEMS])

    def estimates(self, levels: Levels, level: int) -> dict[str, tuple[float, float]]:
        return {
            "top_rate_per_second": (self.top_rate, self.top_rate * self.rate_deviation),
            "stall_ratio": stall_estimate(self, levels, level),
        }

    @property
    def next_count_s(self) -> float:
        """Until the counter is likely to move again."""
        return min(self.gap_s, self._gap_before_s) - self._uncounted_s

    def step(
        self, seconds: float, work_s: float, row: Array, reading: Reading | None, instructions: float = 0.0
    ) -> float:
        """Account for `work_s` of running, at `instructions` a second if known. Returns the items done."""
        noise = self.item_noise if self.counting else self.noise
        self.predict(seconds, self._shape_drift * noise.drift)
        H, shape = self.shape_H(row, seconds)
        if instructions > 0:
            self._take_instructions(H, math.log(instructions) - shape, seconds)
        else:
            self.calm_s += seconds
        if reading and reading.restarted:
            self._anchored = False
        if not self.counting:
            self._start(work_s * math.exp(shape), reading)
            return 0.0

        x, P = self.x, self.P
        P[_ITEMS, _ITEMS] += noise.drift * seconds
        before, done = float(x[_PROGRESS]), math.exp(x[_ITEMS] + shape) * work_s
        # p' = p + done, and so P' = F P Fᵀ + Q changes one row and one column.
        gradient = (H + self.layout.unit[_ITEMS]) * done
        pull = P.dot(gradient)
        P[_PROGRESS] += pull
        P[:, _PROGRESS] += pull
        P[_PROGRESS, _PROGRESS] += pull.dot(gradient) + noise.jitter / seconds * done**2
        x[_PROGRESS] += done
        self._uncounted_s += seconds
        if reading and reading.total:
            before -= self._take_count(reading, done / seconds, done)
            self._gap_before_s = self.gap_s
            # A counter that has moved at every look may well move more often than that.
            self.gap_s = self._uncounted_s if self._uncounted_s > seconds else min(self.gap_s, seconds)
            self._unchanged, self._uncounted_s = 0, 0.0
        elif reading:
            self._unchanged += 1
        return (float(x[_PROGRESS]) - before) * self._first_rate

    def _take_instructions(self, H: Array, log_top: float, seconds: float) -> None:
        spin = float(H.dot(self._spin))
        H = H + self.layout.unit[SCALE]
        H[_SPIN] = spin
        scale = self.x[SCALE]
        if self.correct(H, log_top - scale - self.x[_SPIN] * spin, seconds) and self.counting:
            # Items may follow the instructions, or a phase may do the same work with other code.
            jump = self.x[SCALE] - scale
            self.x[_ITEMS] += min(jump, 0.0)
            self.P[_ITEMS, _ITEMS] += jump**2

    def _start(self, work_s: float, reading: Reading | None) -> None:
        """Time a few items, from one change of the counter to another."""
        self._first_work_s += work_s
        if not reading or not reading.total:
            return
        if not self._anchored:
            self._anchored, self._first_items, self._first_work_s = True, 0.0, 0.0
            return
        self._first_items += reading.total
        if self._first_work_s >= (_LONGEST_PAUSE_S if self._first_items >= _FEWEST_ITEMS else _LONGEST_START_S):
            self.counting, self.gap_s = True, self._first_work_s / 2
            self._first_rate = self._first_items / self._first_work_s
            deviation = min(_START_TIMING_S / self._first_work_s + 1 / self._first_items, _PHASE_DEVIATION)
            self._set(_ITEMS, 0.0, deviation**2 + _LEAST_START_DEVIATION**2)
            self._set(_PROGRESS, reading.age_s, _START_PROGRESS_S**2)

    def _take_count(self, reading: Reading, pace: float, done: float) -> float:
        """Returns how far the origin of progress has moved."""
        x, P, noise, counted = self.x, self.P, self.item_noise, reading.total / self._first_rate
        # The counter has just moved, so it trails by less than one item and less than one step's work.
        trail = min(1 / self._first_rate, done) if float(reading.total).is_integer() else 0.0
        if self._unchanged and reading.total > 2 and not reading.timed:
            trail = done  # a writer that updates less often than we read
        ahead = trail / 2 + pace * reading.age_s
        R, expected = trail**2 / 12 + noise.timing_s2 * pace**2 + 1e-12, float(x[_PROGRESS])
        R += (_LAG_DOUBT * reading.lag_s * (pace - self._last_pace)) ** 2
        self._last_pace = counted / max(self._uncounted_s, 1e-9)
        if not self._anchored:
            self._anchored = True
            self._set(_PROGRESS, ahead, R)
            return expected - ahead

        y = counted + ahead - expected
        e, suspect = y / math.sqrt(P[_PROGRESS, _PROGRESS] + R), self._last_count_surprise
        noise.add(e)
        # Over a longer span, a pause is too small to surprise.
        changed = abs(e) > SURPRISE and (suspect * e > 0 or self._uncounted_s > _LONGEST_PAUSE_S)
        self.in_doubt = abs(e) > SURPRISE and not changed
        self._last_count_surprise = e if self.in_doubt else 0.0
        if self.in_doubt:
            # A pause moves progress and nothing else. A leap forward counts only where it makes up for a lag.
            self._set(_PROGRESS, ahead, R)
            # It may also be how a slower phase begins, and then the next counts must be free to show that.
            if y < 0:
                P[_ITEMS, _ITEMS] += _PHASE_DEVIATION**2
            granted = min(counted, expected - ahead + self._lagged)
            self.calm_s, self._lagged = 0.0, min(self._lagged + expected - ahead - granted, 2 * done)
            return granted
        jump = 0.0
        if changed:
            jump = abs(math.log((counted + ahead) / expected)) if expected > 0 else math.inf
            if jump > _LOST:
                self.restart()
                return 0.0
            effect = (self.layout.unit[_ITEMS] + expected * self.layout.unit[_PROGRESS]) * max(
                _PHASE_DEVIATION, jump
            )
            P += np.outer(effect, effect)
            self.widen_shape(min(self._shape_drift * _PHASE_DEVIATION**2, 0.5))
            self.calm_s = 0.0
        scalar_update(x, P, self.layout.unit[_PROGRESS], y, R)
        x[_PROGRESS] -= counted
        # A count that spans a change is half of each phase, and the rest of the jump must not be learned as shape.
        P[_ITEMS, _ITEMS] += (jump / 2) ** 2
        if abs(x[_ITEMS]) > 2 * _LOST:
            self.restart()
        return counted

    def _set(self, state: int, value: float, variance: float) -> None:
        self.P[state], self.P[:, state] = 0.0, 0.0
        self.x[state], self.P[state, state] = value, variance
