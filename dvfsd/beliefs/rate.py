"""A workload's rate of work at each setting, from its own counter and from its CPUs' instructions."""

import math

import numpy as np

from dvfsd.beliefs.curve import FIRST_FREE, SCALE, SHAPE_DRIFT, Curve, Layout
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.noise import SURPRISE, Noise
from dvfsd.beliefs.priors import speed_prior
from dvfsd.core.arrays import Array
from dvfsd.core.readings import Reading

# After the curve's own, whose scale is the log of instructions a second at the top: the log of items a second
# there, the work done beyond the last count, and how far instructions overstate the shape, as spinning makes them.
_ITEMS, _PROGRESS, _SPIN = range(FIRST_FREE, FIRST_FREE + 3)
_SPIN_DEVIATION = 0.15
# One phase of a program differs from the next by about this much, in log rate.
_PHASE_DEVIATION = 0.2
# When a query's range ended is known only to this share of its length, which matters if the pace has changed.
_LAG_DOUBT = 0.12
# A collection of garbage, or a page fault, stops a program for no longer than this.
_LONGEST_HICCUP_S = 0.25
# A tenfold change of rate is a new workload, better measured afresh than tracked.
_LOST = math.log(10)
# The first rate is timed over this many items, or over this long if they are slow to come.
_FEWEST_ITEMS, _LONGEST_START_S = 10, 3.0
# A counter with shorter gaps than this is followed step by step, and needs no help from the CPUs' own.
SLOW_GAP_S = 0.5


def stall_estimate(layout: Layout, x: Array, P: Array, levels: Levels, level: int) -> tuple[float, float]:
    """The share of time that ignores the clock, were time for each item cycles / f + stall, and its deviation."""
    level = min(level, max(int((levels.shares <= 0.9).sum()) - 1, 0))
    state, slower = layout.core.start + level, max(1 / levels.shares[level] - 1, 1e-9)
    stall = 1 - math.expm1(-x[state]) / slower
    return min(max(stall, 0.0), 1.0), min(math.exp(-x[state]) * math.sqrt(max(P[state, state], 0.0)) / slower, 1.0)


class Rate(Curve):
    """Instructions come at every step and teach the shape. The counter comes when it will, and sets the scale.

    Progress is a state, so the fraction of an item that a counter drops is not mistaken for noise in the rate.
    It is measured in seconds of work at the first rate seen, to keep P well scaled.
    """

    def __init__(self, levels: Levels, shape_drift: float = SHAPE_DRIFT) -> None:
        """The shape drifts by `shape_drift` of its prior covariance for each unit of variance in the scale."""
        more = [(0.0, 0.0), (0.0, 0.0), (0.0, _SPIN_DEVIATION)]
        super().__init__(levels, speed_prior(levels), more)
        self._shape_drift, self.item_noise = shape_drift, Noise()
        self._spin = np.zeros(len(self.x))
        self._spin[self.layout.core] = np.log(levels.shares)
        self.gap_s = 0.0  # between the counter's last two changes
        self.restart()

    def restart(self) -> None:
        self.counting = self.in_doubt = False  # the latter after a hiccup, or the first sign of a new phase
        self._unit = self._counted = self._first_work_s = self._suspect = self._lagged = 0.0
        self._last_pace = 1.0
        self.interrupt()

    def interrupt(self) -> None:
        """Some work went unseen, so the next count cannot be set against it."""
        self._anchored, self._unchanged, self._uncounted_s, self._before = False, 0, 0.0, None

    @property
    def top_rate(self) -> float:
        """Items for each second of work at the top setting."""
        return self._unit * math.exp(self.x[_ITEMS])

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
            "stall_ratio": stall_estimate(self.layout, self.x, self.P, levels, level),
        }

    def step(
        self, seconds: float, work_s: float, row: Array, reading: Reading | None, instructions: float = 0.0
    ) -> float:
        """Account for `work_s` of running, at `instructions` a second if known. Returns the items done."""
        noise = self.item_noise if self.counting else self.noise
        self.drift(seconds, self._shape_drift * noise.drift)
        H, shape = self.blend(row, seconds)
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
            self.gap_s, self._unchanged, self._uncounted_s = self._uncounted_s, 0, 0.0
        elif reading:
            self._unchanged += 1
        return (float(x[_PROGRESS]) - before) * self._unit

    def _take_instructions(self, H: Array, log_top: float, seconds: float) -> None:
        spin = float(H.dot(self._spin))
        H = H + self.layout.unit[SCALE]
        H[_SPIN] = spin
        scale = self.x[SCALE]
        if self.correct_scale(H, log_top - scale - self.x[_SPIN] * spin, seconds) and self.counting:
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
            self._anchored, self._counted, self._first_work_s = True, 0.0, 0.0
            return
        self._counted += reading.total
        if self._first_work_s >= (_LONGEST_HICCUP_S if self._counted >= _FEWEST_ITEMS else _LONGEST_START_S):
            self._unit, self.counting, self.gap_s = (
                self._counted / self._first_work_s,
                True,
                self._first_work_s / 2,
            )
            self._set(
                _ITEMS, 0.0, min(0.02 / self._first_work_s + 1 / self._counted, _PHASE_DEVIATION) ** 2 + 1e-4
            )
            self._set(_PROGRESS, reading.age_s, 0.1**2)

    def _take_count(self, reading: Reading, pace: float, done: float) -> float:
        """Returns how far the origin of progress has moved."""
        x, P, noise, counted = self.x, self.P, self.item_noise, reading.total / self._unit
        # The counter has just moved, so it trails by less than one item and less than one step's work.
        trail = min(1 / self._unit, done) if float(reading.total).is_integer() else 0.0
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
        e, suspect = y / math.sqrt(P[_PROGRESS, _PROGRESS] + R), self._suspect
        noise.add(e)
        # Over a longer span, a hiccup is too small to surprise.
        changed = abs(e) > SURPRISE and (suspect * e > 0 or self._uncounted_s > _LONGEST_HICCUP_S)
        self.in_doubt = abs(e) > SURPRISE and not changed
        self._suspect = e * self.in_doubt
        if self.in_doubt:
            # A hiccup moves progress and nothing else. A leap forward counts only where it makes up for a lag.
            self._set(_PROGRESS, ahead, R)
            # It may also be how a slower phase begins, and then the next counts must be free to show that.
            P[_ITEMS, _ITEMS] += _PHASE_DEVIATION**2 * (y < 0)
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
        self.correct(P[_PROGRESS].copy(), P[_PROGRESS, _PROGRESS] + R, y)
        x[_PROGRESS] -= counted
        # A count that spans a change is half of each phase, and the rest of the jump must not be learned as shape.
        P[_ITEMS, _ITEMS] += (jump / 2) ** 2
        if abs(x[_ITEMS]) > 2 * _LOST:
            self.restart()
        return counted

    def _set(self, state: int, value: float, variance: float) -> None:
        self.P[state], self.P[:, state] = 0.0, 0.0
        self.x[state], self.P[state, state] = value, variance
