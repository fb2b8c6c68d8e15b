"""At least N items a second, for the fewest watts."""

import math

import numpy as np

from dvfsd.backend import Array, Band, Reading
from dvfsd.goals._base import Average, Context, Goal, GoalSpec, Observation, Report, State
from dvfsd.goals._plan import BARRED, OPTIMISM, WriteBudget, cheapest_mix, plausible_speeds
from dvfsd.goals._supply import Supply
from dvfsd.goals.demand import Demand
from dvfsd.inputs.units import RATE_PER_S
from dvfsd.models.demand import SATURATED
from dvfsd.models.levels import Setting
from dvfsd.models.rate import Rate
from dvfsd.models.watts import Watts

# The rate wanders, and the promise is "at least", so aim a little high.
_HEADROOM, _HEADROOM_PER_DRIFT = 1.002, 0.03
# A counter of whole items leaves the progress in doubt, which this many more in each window make up for.
_HEADROOM_ITEMS = 0.03
# The promise is kept over this many of the counter's gaps, and at least a second.
_WINDOW_GAPS = 10
# Debt is repaid within this share of that window, and may not pass this share of its work.
_REPAY, _MOST_DEBT = 0.35, 0.12
# Credit is spent by running slow, which shorts a later window. So it is this share, or what sharing time needs.
_MOST_CREDIT, _SHARING_CREDIT_S = 0.05, 0.12
# Two settings that share time far apart make the rate uneven. This is the price of that, against watts.
_UNEVEN = 3.0
_MET = 0.98
# The rate that is reported is a mean over at least this long.
_RATE_S = 3.0
# A counter is overdue after this many of its gaps, and is taken to be slow until it has shown one.
_OVERDUE, _FIRST_GAP_S = 2.0, 15.0
# With no writes in hand, the setting changes only for a larger error in the rate than this.
_PRESSING = 0.15
# After a surprise the beliefs change fast, so the plan is made from fresh ones at every step.
_SETTLING_S = 2.0
# A counter with shorter gaps than this is followed step by step, and needs no help from the CPUs' own.
_SLOW_GAP_S = 0.5
# The slower the counter, the longer a move that went too far goes unseen. From this gap on, other settings are
# taken to be this many standard deviations slower than is believed.
_CAUTIOUS_GAP_S, _CAUTION = 5.0, 1.5
# Feedback makes up for a wrong shape, so the shape is taken to be much steadier than the cost of an item.
_SHAPE_DRIFT = 0.2


class Throughput(Goal):
    name = "throughput"
    target_type = RATE_PER_S
    reads = "counter"
    reads_watts = steers_uncore = True

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        self._speed, self._watts = Rate(self.levels, _SHAPE_DRIFT), Watts(self.levels, self.topology, self.power)
        self._supply, self._keep_up = Supply(self.target), Demand(GoalSpec(), context)
        self._rate, self._writes = Average(_RATE_S), WriteBudget()
        self._uncounted_s = self._debt_items = self._unproven_items = 0.0
        self._last_gap_s = _FIRST_GAP_S
        self._gap = Average(30.0)
        self._pinned = False
        self._refresh()

    def decide(self, seen: Observation) -> Band:
        sample, speed = seen.sample, self._speed
        self._measure(seen)
        busiest = float(sample.busy.max())
        self._supply.update(sample, busiest, seen.reading)
        self.follows_demand = self._supply.starved
        if self._supply.starved:
            self.pause()
            return self.levels.pins[-1] if self._supply.testing else self._keep_up.decide(seen)

        setting, was_counting = self.in_force(seen), speed.counting
        instructions = seen.rates.total if seen.rates else 0.0
        done = speed.step(sample.seconds, sample.seconds, speed.layout.row(setting), seen.reading, instructions)
        if seen.watts > 0:
            self._watts.update(seen.watts, self._watts.layout.row(setting), sample.seconds, sample.busy)
        if not speed.counting:
            self.setting, self._debt_items = self.levels.top, 0.0
            return self.topology.open_band
        if seen.review or speed.calm_s < _SETTLING_S or not was_counting:
            self._refresh()
            # A workload that pauses would be given less than its ceiling by the governor.
            self._pinned = self._supply.busy < SATURATED
            self.wants_counts = self._gap_s > _SLOW_GAP_S or bool(self.levels.top.uncore)
        self._choose(seen, self._proven(done, setting, seen.reading))
        return (self.levels.pins if self._pinned else self.levels.ceilings)[self.setting.core]

    def rest(self, seen: Observation) -> Band:
        self._measure(seen)
        return super().rest(seen)

    def pause(self) -> None:
        super().pause()
        self._speed.interrupt()
        self._debt_items = self._unproven_items = 0.0

    @property
    def _gap_s(self) -> float:
        return self._gap.mean or self._speed.gap_s

    def _refresh(self) -> None:
        speed, watts = self._speed, self._watts
        log_speeds = believed = speed.layout.grid(speed.x)
        if self._gap_s > _SLOW_GAP_S:
            caution = _CAUTION * min(self._gap_s / _CAUTIOUS_GAP_S, 1.0)
            deviations = speed.rate_deviations
            doubt = deviations - deviations.min()
            # Nothing slows by more than its clock does.
            slowest = np.log(np.outer(self.levels.shares, self.levels.uncore_shares))
            log_speeds = np.minimum(np.maximum(log_speeds - caution * doubt, slowest), log_speeds)
        self._discount: Array = -np.expm1(log_speeds - believed)
        self._speeds: Array = plausible_speeds(log_speeds).ravel()
        cost = watts.relative(watts.layout.row(self.setting), OPTIMISM)
        cost[: self.levels.lowest_efficient] = BARRED
        self._cost: Array = cost.ravel()

    def _proven(self, done: float, setting: Setting, reading: Reading | None) -> float:
        """Work that is only believed done counts at the cautious speed, until the counter has had its say."""
        before = self._unproven_items
        counted = reading and reading.total
        self._unproven_items = 0.0 if counted else before + done * self._discount[setting]
        return done + before - self._unproven_items

    def _choose(self, seen: Observation, done: float) -> None:
        seconds, speed = seen.sample.seconds, self._speed
        gap_s = self._gap_s
        due = (_HEADROOM + _HEADROOM_PER_DRIFT * math.sqrt(min(speed.item_noise.drift, 0.01))) * self.target
        window_s = _WINDOW_GAPS * gap_s if gap_s > _SLOW_GAP_S else 1.0
        due += _HEADROOM_ITEMS / window_s
        # Work done at a speed that we did not ask for earns no credit.
        least = -max(_MOST_CREDIT * window_s, _SHARING_CREDIT_S) * due * (seen.levels is None)
        most = _MOST_DEBT * window_s * due
        self._debt_items = min(max(self._debt_items + due * seconds - done, least), most)
        wanted = (due + self._debt_items / (_REPAY * window_s)) / speed.top_rate
        speeds, width = self._speeds, self.levels.top.uncore + 1
        mix = cheapest_mix(self._cost * (1 + _UNEVEN / window_s * (speeds - wanted) ** 2), -speeds, -wanted)
        # Taking the nearer of the two, and carrying the error as debt, shares the time between them.
        chosen = Setting(*divmod(mix.beyond if mix.share_beyond > 0.5 else mix.within, width))
        if wanted >= speeds[-1]:
            chosen = self.levels.top
        elif self._debt_items >= most:
            # The guard: with all the debt that is allowed, no belief is a reason to stay low.
            chosen = max(chosen, self.setting._replace(core=min(self.setting.core + 1, self.levels.top.core)))
        self._writes.earn(seconds)
        error = speeds[self.setting.core * width + self.setting.uncore] / wanted - 1
        pressing = abs(error) > _PRESSING * self._writes.scarcity
        if chosen != self.setting and pressing and self._writes.spend(1 + self._pinned):
            self.setting = chosen
        self.next_s = self.pace_s(speed.calm_s, speed.item_noise)

    def _measure(self, seen: Observation) -> None:
        self._uncounted_s += seen.sample.seconds
        if not (reading := seen.reading):
            return
        if reading.restarted:
            self._uncounted_s = 0.0
        # A counter that is not yet due says nothing of the rate.
        elif reading.total or self._uncounted_s > _OVERDUE * max(self._gap.mean, reading.lag_s, self._last_gap_s):
            self._rate.memory_s = max(_RATE_S, 10 / self.target, _WINDOW_GAPS / 2 * self._gap.mean)
            self._rate.add(self._uncounted_s, reading.total, self._uncounted_s)
            self._last_gap_s, self._uncounted_s = self._uncounted_s if reading.total else self._last_gap_s, 0.0
        if reading.total and self._speed.counting:
            self._gap.add(self._speed.gap_s, self._speed.gap_s, 1.0)

    def report(self) -> Report:
        rate, speed, show = self._rate.mean, self._speed, RATE_PER_S.show
        measured = rate, rate / self.target
        if self._supply.starved:
            if rate >= _MET * self.target:
                return Report(
                    State.MET, "The CPUs keep up with time to spare, so the band follows the load.", *measured
                )
            reason = f"Only {show(rate)} arrive and the CPUs have time to spare, so the band follows the load."
            return Report(State.STARVED, reason, *measured)
        if not speed.counting:
            return Report(State.STARTING, "The band is open until a few items have been timed.", *measured)
        if rate >= _MET * self.target:
            state = State.MET
            reason = f"The top step would give {show(speed.top_rate)}; this is the cheapest pace that will do."
        elif self.setting == self.levels.top and speed.top_rate < self.target:
            state = State.UNREACHABLE
            reason = f"Even the top step gives only {show(speed.top_rate)}, so it runs flat out."
        else:
            state, reason = State.MISSED, f"The rate has dropped to {show(rate)}, so the clock is rising."
        estimates = speed.estimates(self.levels, self.setting.core)
        return Report(state, reason, *measured, estimates, speed.item_noise.monitor)
