"""At least N items a second, for the fewest watts."""

import math

import numpy as np

from dvfsd.beliefs.levels import Setting
from dvfsd.beliefs.rate import SLOW_GAP_S, Rate
from dvfsd.beliefs.watts import Watts
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import MINUTE_S, Average, relaxed_s
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.readings import SATURATED, TOLERANCE, Reading
from dvfsd.core.units import RATE_PER_S
from dvfsd.goals._base import Context, Goal, GoalSpec, Need, Observation, Report, State, Wake
from dvfsd.goals._plan import (
    BARRED,
    OPTIMISM,
    Mix,
    WriteBudget,
    asleep,
    cheapest_mix,
    has_settled,
    is_steady,
    plausible_speeds,
)
from dvfsd.goals._supply import Supply
from dvfsd.goals.demand import Demand

# The rate wanders, and the promise is "at least", so aim a little high.
_HEADROOM, _HEADROOM_PER_DRIFT = 1.002, 0.04
# A larger drift than this is a change of phase, which no headroom would cover.
_MOST_COVERED_DRIFT = 0.01
# A counter of whole items leaves the progress in doubt, which this many more in each window make up for.
_HEADROOM_ITEMS = 0.03
# The promise is kept over this many of the counter's gaps, and at least a second.
_WINDOW_GAPS, _SHORTEST_WINDOW_S = 10, 1.0
# Debt is repaid within this share of that window. Neither it nor credit may pass this share of the window's work.
_REPAY, _MOST_DEBT = 0.35, 0.12
# When two settings share the time, the error of each dwell is made up within about this long.
_SHARING_S = 0.35
# Two settings that share time far apart make the rate uneven. This is the price of that, against watts.
_UNEVEN = 0.5
# The rate that is reported is a mean over at least this long, this many items, and this many gaps.
_REPORT_S, _REPORT_ITEMS, _REPORT_GAPS = 3.0, 10, 5
# A counter is taken to be as slow as Prometheus's usual scrape until it has shown a gap.
_FIRST_GAP_S = 15.0
# With no writes in hand, the setting changes only for a larger error in the rate than this.
_PRESSING = 0.15
# A job whose work in a window varies by more than this share needs feedback within the window.
_MOST_UNWATCHED_ERROR = 0.004
# After a surprise the beliefs change fast, so the plan is made from fresh ones at every step.
_SETTLING_S = 2.0
# Feedback makes up for a wrong shape, so the shape is taken to be much steadier than the cost of an item.
_SHAPE_DRIFT = 0.2


class Throughput(Goal):
    name = "throughput"
    target_type = RATE_PER_S
    reads = "counter"
    reads_watts = steers_uncore = True

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        beliefs, self._is_program = context.beliefs, context.is_program
        self._speed = beliefs.of(Rate, self.levels, _SHAPE_DRIFT)
        self._watts = beliefs.of(Watts, self.levels, beliefs.power)
        self._speed.interrupt()
        self._supply, self._keep_up = Supply(self.target), Demand(GoalSpec(), context)
        self._rate, self._writes = Average(_REPORT_S), WriteBudget()
        self.setting = self.levels.top
        self._pinned = False  # the floor is raised to the ceiling
        self._debt_items = 0.0  # how far it is behind the target
        self._done_items = 0.0  # in the last turn
        self._unproven_items = 0.0  # believed done since the last count, but not yet credited
        self._sharing_error = 0.0  # the speed that the time-sharing of two settings owes
        self._uncounted_s, self._last_gap_s = 0.0, _FIRST_GAP_S
        self._gap = Average(MINUTE_S / 2)  # between changes of the counter
        self._counting = False  # at the last turn
        self._wake = Wake(self.interval_s)
        self._refresh()

    def retarget(self, target: float) -> None:
        self.target = self._supply.target = target

    def believe(self, seen: Observation) -> None:
        self._measure(seen)
        busiest = 1.0 if seen.throttled else seen.busy.item(seen.busy.argmax())
        # The threads of a pipeline take turns, and one that often sleeps hops about, so that no CPU looks full.
        load = max(float(np.add.reduce(seen.busy)), busiest) if self._is_program else busiest
        self._supply.update(seen.now, seen.seconds, busiest, load, seen.reading)
        self.follows_load = self._supply.starved
        if self._supply.starved:
            self._keep_up.believe(seen)
            return
        speed, instructions = self._speed, seen.rates.total if seen.rates else 0.0
        row = speed.layout.mean_row(seen.settings)
        done = speed.step(seen.seconds, seen.seconds, row, seen.reading, instructions)
        if speed.counting:
            self._done_items = self._proven(done, min(seen.settings), seen.reading)
        if seen.watts > 0:
            self._watts.update(seen.watts, self._watts.layout.mean_row(seen.settings), seen.seconds, seen.busy)

    def plan(self, seen: Observation) -> Plan:
        speed, was_counting, self._counting = self._speed, self._counting, self._speed.counting
        if self._supply.starved:
            self.pause()
            return Plan(floor=1.0) if self._supply.testing else self._keep_up.plan(seen)
        if not speed.counting:
            self.setting, self._debt_items = self.levels.top, 0.0
            return OPEN
        if seen.review or speed.calm_s < _SETTLING_S or not was_counting:
            self._refresh()
            # A workload that pauses would be given less than its ceiling by the governor.
            self._pinned = self._supply.busy < SATURATED or seen.throttled
            self.wants_counts = self._gap_s > SLOW_GAP_S or bool(self.levels.top.uncore)
        self._choose(seen)
        return self.levels.plan(self.setting, self.setting.core if self._pinned else 0)

    def wake(self) -> Wake:
        if self._supply.starved and not self._supply.testing:
            wake = self._keep_up.wake()
            after_s = min(wake.after_s, relaxed_s(self.interval_s))
            return wake._replace(after_s=after_s, most_busy=min(wake.most_busy, SATURATED))
        if self._supply.testing or not self._speed.counting:
            return Wake(self.interval_s)
        return self._wake

    def need(self) -> Need:
        if self._supply.starved or not self._speed.counting:
            return super().need()
        return Need(self._supply.load * self.target / self._speed.top_rate, serves_arrivals=False)

    def rest(self, seen: Observation) -> Plan:
        self._measure(seen)
        return super().rest(seen)

    def pause(self) -> None:
        self.setting, self._wake = self.levels.top, Wake(self.interval_s)
        self._speed.interrupt()
        self._debt_items = self._unproven_items = 0.0

    @property
    def _gap_s(self) -> float:
        return self._gap.mean or self._speed.gap_s

    def _refresh(self) -> None:
        speed, watts = self._speed, self._watts
        log_speeds = believed = speed.layout.grid(speed.x)
        if self._gap_s > SLOW_GAP_S:
            # A move that went too far goes unseen until the next count, so other settings are taken to be slow.
            deviations = speed.rate_deviations
            doubt = deviations - deviations.min()
            # Nothing slows by more than its clock does.
            slowest = np.log(np.outer(self.levels.shares, self.levels.uncore_shares))
            log_speeds = np.minimum(np.maximum(log_speeds - OPTIMISM * doubt, slowest), log_speeds)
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

    def _choose(self, seen: Observation) -> None:
        window_s = _WINDOW_GAPS * self._gap_s if self._gap_s > SLOW_GAP_S else _SHORTEST_WINDOW_S
        drift = min(self._speed.item_noise.drift, _MOST_COVERED_DRIFT)
        due = (_HEADROOM + _HEADROOM_PER_DRIFT * math.sqrt(drift)) * self.target + _HEADROOM_ITEMS / window_s
        most_debt = _MOST_DEBT * window_s * due
        # Spending credit makes a window fall short, so it covers only chance, which grows as the window's root.
        # Work done at a speed that we did not ask for earns none.
        most_credit = most_debt * math.sqrt(_SHORTEST_WINDOW_S / window_s) if seen.as_planned else 0.0
        self._debt_items = clamp(self._debt_items + due * seen.seconds - self._done_items, -most_credit, most_debt)
        calm = self._speed.calm_s, self._speed.item_noise
        # A pinned clock takes two writes for each change, which is too many to share every window.
        sleeps = has_settled(*calm) and window_s == _SHORTEST_WINDOW_S > self.interval_s and not self._pinned
        sleeps = sleeps and self._speed.item_noise.jitter / window_s < _MOST_UNWATCHED_ERROR**2
        wanted = (due + self._debt_items / (window_s if sleeps else _REPAY * window_s)) / self._speed.top_rate
        mix = cheapest_mix(self._cost * (1 + _UNEVEN * abs(self._speeds - wanted)), -self._speeds, -wanted)
        self._writes.earn(seen.seconds)
        if sleeps and wanted < self._speeds[-1] and self._debt_items < most_debt:
            self._share_window(mix, asleep(window_s, self.interval_s, seen))
        else:
            self._share_turns(mix, wanted, seen.seconds, window_s, overdue=self._debt_items >= most_debt)
            self._wake = Wake(relaxed_s(self.interval_s) if is_steady(*calm) else self.interval_s)

    def _share_window(self, mix: Mix, wake: Wake) -> None:
        """A settled job takes one turn in each window. The faster setting comes first, in whole intervals."""
        self.setting, slower = (Setting(*divmod(index, self.levels.top.uncore + 1)) for index in mix[:2])
        faster_s = round((1 - mix.share_beyond) * wake.after_s / self.interval_s) * self.interval_s
        self.setting, self._wake = self.setting if faster_s else slower, wake
        if 0 < faster_s < wake.after_s - self.interval_s / 2:
            self._wake = wake._replace(then=(faster_s, self.levels.plan(slower)))

    def _share_turns(self, mix: Mix, wanted: float, seconds: float, window_s: float, *, overdue: bool) -> None:
        speeds, width, top = self._speeds, self.levels.top.uncore + 1, self.levels.top
        if self._wake.then:
            self.setting = self.levels.setting(self._wake.then[1])
        present = speeds.item(self.setting.core * width + self.setting.uncore)
        apart = speeds.item(mix.within) - speeds.item(mix.beyond)
        # Taking the nearer of the two, and carrying the error, shares the time between them. The debt carries it
        # too, but over a long window that alone would make each dwell so long that a whole window falls short.
        error = (
            self._sharing_error + (wanted - present) * seconds * (1 - _SHORTEST_WINDOW_S / window_s) / _SHARING_S
        )
        self._sharing_error = error = min(max(error, -apart), apart)
        chosen = Setting(*divmod(mix.beyond if (mix.share_beyond - 0.5) * apart > error else mix.within, width))
        if wanted >= speeds[-1]:
            chosen = top
        elif overdue:
            # With all the debt that is allowed, no belief is a reason to stay low.
            chosen = max(chosen, self.setting._replace(core=min(self.setting.core + 1, top.core)))
        pressing = abs(present / (wanted + error) - 1) > _PRESSING * self._writes.scarcity
        if chosen != self.setting and pressing and self._writes.spend(2 if self._pinned else 1):
            self.setting = chosen

    def _measure(self, seen: Observation) -> None:
        self._uncounted_s += seen.seconds
        if not (reading := seen.reading):
            return
        if reading.restarted:
            self._uncounted_s = 0.0
        # A counter says nothing of the rate until it has missed a whole turn.
        elif reading.total or self._uncounted_s > 2 * max(self._gap.mean, reading.lag_s, self._last_gap_s):
            self._rate.memory_s = max(_REPORT_S, _REPORT_ITEMS / self.target, _REPORT_GAPS * self._gap.mean)
            self._rate.add(self._uncounted_s, reading.total, self._uncounted_s)
            self._last_gap_s, self._uncounted_s = self._uncounted_s if reading.total else self._last_gap_s, 0.0
        if reading.total and self._speed.counting:
            self._gap.add(self._speed.gap_s, self._speed.gap_s, 1.0)

    def report(self) -> Report:
        rate, speed, show = self._rate.mean, self._speed, RATE_PER_S.show
        measured = rate, rate / self.target
        if self._supply.starved:
            if TOLERANCE * rate >= self.target:
                return Report(
                    State.MET, "The CPUs keep up with time to spare, so the band follows the load.", *measured
                )
            reason = f"Only {show(rate)} arrive and the CPUs have time to spare, so the band follows the load."
            return Report(State.STARVED, reason, *measured)
        if not speed.counting:
            return Report(State.STARTING, "The band is open until a few items have been timed.", *measured)
        if TOLERANCE * rate >= self.target:
            state = State.MET
            reason = f"The top step would give {show(speed.top_rate)}; this is the cheapest pace that will do."
        elif self.setting == self.levels.top and speed.top_rate < self.target:
            state = State.UNREACHABLE
            reason = f"Even the top step gives only {show(speed.top_rate)}, so it runs flat out."
        else:
            state, reason = State.MISSED, f"The rate has dropped to {show(rate)}, so the clock is rising."
        estimates = speed.estimates(self.levels, self.setting.core)
        evidence = f"It does {show(rate)}."
        return Report(state, reason, *measured, estimates, speed.item_noise.innovations.monitor(), evidence)
