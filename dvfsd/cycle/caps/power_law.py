"""The most work within a cap on package power.

Each second is shared between a setting that is within the cap and one that is beyond it. Every second is shared in
the same way, so that any span of a second has the same mean.
"""

import math

import numpy as np

from dvfsd.beliefs.curve import DELAY_SPREAD
from dvfsd.beliefs.layout import DELAY, USUAL_DELAY_S
from dvfsd.beliefs.levels import Setting
from dvfsd.beliefs.power import PowerModel
from dvfsd.beliefs.rate import Rate
from dvfsd.beliefs.watts import Watts
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import MINUTE_S, RECENT_S, Average, relaxed_s
from dvfsd.core.readings import SATURATED, TOLERANCE
from dvfsd.core.units import WATTS
from dvfsd.cycle.caps.ladder import Ladder
from dvfsd.cycle.caps.limiter import PATIENCE_S, WINDOW_S, Limiter
from dvfsd.goals import Report, State
from dvfsd.goals._plan import BARRED, OPTIMISM, WriteBudget, cheapest_mix, is_steady, plausible_speeds

# A shorter dwell is over before its limit has surely acted.
_SHORTEST_DWELL_S = 0.05
# Less time than this beyond the cap is not worth a dwell.
_LEAST_BEYOND_S = 0.04
# No setting is planned on that draws more than this many times the cap, even briefly.
_MOST_PEAK = 1.3
# Two settings far apart lose work if the speeds are not as guessed, and leave less room for a surprise.
# This is the price of that in speed, for the square of the relative distance from the cap.
_UNEVEN = 0.25
# Debt is let pass while the second would still average no more than this, or noise would be chased with writes.
_EXCUSED = 1.005
# The set point is under the tolerated power by this many deviations of a second's mean, which leaves well under
# two seconds in a hundred over it.
_CAUTION = 3.3
# An overshoot beyond this share of the cap is a new load, and is left to the limiter.
_MOST_OVERSHOOT = 0.04
# Anti-windup: the integral term lowers the set point by at most this share of the cap.
_MOST_BIAS = 0.08
# Debt and credit fade by this share in each window.
_DEBT_FADING = 0.5
# Even when all is calm, a cap is looked at in every other interval.
_MOST_INTERVALS = 2
# A host asks its budget for this many times what it would draw, so that noise does not bring the cap to bear.
_WANTED_MARGIN = 1.05
# The power that is reported is a mean over this long.
_REPORT_S = 2.0


class PowerLaw:
    def __init__(self, cap_watts: float, ladder: Ladder, power: PowerModel, interval_s: float, rung: int) -> None:
        self.cap_watts, self._levels, self._interval_s = cap_watts, ladder.levels, interval_s
        self._rungs_in_a_rank = ladder.rungs_in_a_rank
        self._watts, self._speed = Watts(ladder.levels, power), Rate(ladder.levels)
        self._limiter, self._writes = Limiter(cap_watts, ladder.levels.top.core, self._watts.lag_s), WriteBudget()
        self.setting = ladder.levels.top._replace(core=rung)
        self.next_s, self.wants_counts = interval_s, False
        self._loaded = self.setting  # the setting that last held the cap under full load
        self.is_shared = False  # the cap is a share of a budget, which other hosts rely on even as this one wakes
        self.peak_watts = 0.0  # at the top step, under the heaviest full load so far
        self._peak_known_from, self._is_resting = Setting(0, 0), False
        self._full_load_means: Array | None = None  # the watts at each setting, under the last full load
        self._within = self._beyond = self._planned = ladder.levels.top
        self._beyond_s = 0.0  # of each window
        self._window_s = 0.0  # how much of this window has passed
        self._highest = ladder.levels.top.core  # the rung that may not be passed just now
        self._lowest = 0  # the lowest rung of the priority that is giving way
        self._speeds: Array = plausible_speeds(self._speed.layout.grid(self._speed.x))
        self._means: Array | None = None  # the watts at each setting, when the plan was made
        self._set_point_watts = cap_watts
        self._bias_watts = 0.0  # the integral term
        self._debt_joules = self._excused_joules = 0.0
        self._mean, self._overshoot = Average(_REPORT_S), Average(MINUTE_S)

    def retarget(self, cap_watts: float) -> None:
        """A small change waits for the next window. A larger one ends this window, and is no overshoot."""
        if not 1 / TOLERANCE < cap_watts / self.cap_watts < TOLERANCE:
            self._means, self._overshoot = None, Average(MINUTE_S)
            self._window_s, self._debt_joules, self._bias_watts = WINDOW_S, 0.0, 0.0
        if cap_watts * TOLERANCE < self.cap_watts and self.is_shared:
            self.setting = min(self.setting, self._safe_setting(cap_watts))
        self.cap_watts = self._limiter.cap = cap_watts

    @property
    def wanted_watts(self) -> float:
        """What the present work would draw with no cap. While it is held back, that is more than the cap."""
        if self._within == self._levels.top or self._is_resting:
            return _WANTED_MARGIN * self._mean.mean
        return _WANTED_MARGIN * max(self._watts.top_watts, _WANTED_MARGIN * self.cap_watts)

    def _safe_setting(self, cap_watts: float) -> Setting:
        """The highest at which the last full load would keep that cap. Without one, it is the lowest."""
        if self._full_load_means is None:
            return self._levels.top._replace(core=0)
        return self._levels.top._replace(
            core=int(np.flatnonzero(self._full_load_means[:, -1] <= cap_watts).max(initial=0))
        )

    def step(
        self, seconds: float, watts: float, busy: Array, in_force: Setting, instructions_per_s: float, reach: int
    ) -> None:
        """`reach` is the highest rung that may come next."""
        self._is_resting = False
        self._mean.add(seconds, watts * seconds, seconds)
        self._writes.earn(seconds)
        self._limiter.update(seconds, watts, in_force.core)
        self._highest = min(self._limiter.highest, reach)
        self._watts.update(watts, self._watts.layout.row(in_force), seconds, busy)
        if instructions_per_s:
            self._speed.step(seconds, 0.0, self._speed.layout.row(in_force), None, instructions_per_s)
        self._account(seconds, watts)
        self._window_s += seconds
        if self._window_s > WINDOW_S - _SHORTEST_DWELL_S / 2:
            self._window_s, self._debt_joules = 0.0, max(self._debt_joules, 0.0)
        if self._means is None or not self._window_s:
            self._means = self._replan()
            self._loaded = self._within if busy.max() >= SATURATED else min(self._loaded, self._within)
            if busy.mean() >= SATURATED and self._watts.calm_s >= WINDOW_S:
                self._full_load_means = self._means
                self._note_peak(in_force)
        self._follow_plan(self._means)

    def _note_peak(self, in_force: Setting) -> None:
        """It is extrapolated from the setting in force, so one from a higher setting replaces it."""
        if in_force > self._peak_known_from:
            self._peak_known_from, self.peak_watts = in_force, self._watts.top_watts
        elif in_force == self._peak_known_from:
            self.peak_watts = max(self.peak_watts, self._watts.top_watts)

    def rest(self, seconds: float, watts: float) -> None:
        """A burst would have a second until the next step, so the ceiling that last held the cap stays."""
        self.setting, self._window_s, self.next_s = self._loaded, WINDOW_S, self._interval_s
        self._is_resting = True
        if self.is_shared:
            self.setting = self._safe_setting(self.cap_watts)
            # What is believed of an idle host says nothing of the work that wakes it, so it climbs from here.
            self._limiter.restart_from(self.setting.core)
        if watts > 0:
            self._mean.add(seconds, watts * seconds, seconds)

    def _account(self, seconds: float, watts: float) -> None:
        cap, means = self.cap_watts, self._means
        # Whatever keeps the mean above the cap, such as dwells that always run over, lowers the set point.
        self._bias_watts = clamp(self._bias_watts + (watts - cap) * seconds / RECENT_S, 0.0, _MOST_BIAS * cap)
        if means is None:
            return
        overshoot = clamp((self._limiter.mean - self._set_point_watts) / cap, 0.0, _MOST_OVERSHOOT)
        # Only one side is seen, so each counts twice. The first descent to the cap is no overshoot.
        if self._overshoot.weight or not overshoot:
            self._overshoot.add(seconds, 2 * overshoot**2 * seconds, seconds)
        # Debt can be repaid within the second only by a meter that is quicker than that.
        if self._watts.lag_s > PATIENCE_S:
            return
        # What stays under the plan buys no burst, save for what a late limit will overrun at the dwell's end.
        most_credit = abs(means[self._beyond] - means[self._within]) * min(self._beyond_s, self._interval_s)
        debt = self._debt_joules * (1 - _DEBT_FADING * min(seconds / WINDOW_S, 1.0))
        debt += (watts - means[self._planned]) * seconds
        self._debt_joules = float(clamp(debt, -most_credit, cap * PATIENCE_S + self._excused_joules))

    def _replan(self) -> Array:
        """Returns the watts that are expected at each setting."""
        watts, speed, row = self._watts, self._speed, self._watts.layout.row(self.setting)
        if speed.ready:
            doubt = speed.layout.deviations(speed.P, speed.layout.row(self.setting))
            self._speeds = plausible_speeds(speed.layout.grid(speed.x) + OPTIMISM / 2 * doubt)
        # The filter takes a thread's moves for noise, and overshoots include changes of phase. Each is a bound.
        variance = min(watts.noise.jitter + watts.noise.drift * self._interval_s, self._overshoot.mean)
        set_point = self.cap_watts * min(TOLERANCE - _CAUTION * math.sqrt(variance), 1.0) - self._bias_watts
        optimistic, means = watts.top_watts * watts.relative(row, OPTIMISM), watts.top_watts * watts.relative(row)
        self._set_point_watts = set_point
        self._within, self._beyond = within, beyond = self._pair(means, optimistic)
        # The faster setting is chosen by optimistic watts, and the time that it gets by pessimistic ones.
        extra = max(2 * means[beyond] - optimistic[beyond] - means[within], 1e-9)
        overrun_s = USUAL_DELAY_S + DELAY_SPREAD / 2 * max(watts.x[DELAY], 0.0)
        beyond_s = min(float((set_point - means[within]) / extra * WINDOW_S - overrun_s), WINDOW_S)
        self._beyond_s = beyond_s if within != beyond and beyond_s > _LEAST_BEYOND_S else 0.0
        planned_joules = means[within] * WINDOW_S + (means[beyond] - means[within]) * self._beyond_s
        self._excused_joules = max(float(_EXCUSED * self.cap_watts * WINDOW_S - planned_joules), 0.0)
        # Between neighbours on one clock, the speeds cannot change the choice.
        self.wants_counts = bool(self._levels.top.uncore) or abs(beyond.core - within.core) > 1
        return means

    def _pair(self, means: Array, optimistic: Array) -> tuple[Setting, Setting]:
        """A setting within the set point, and one beyond it to share the time."""
        set_point, highest, cost = self._set_point_watts, self._highest, -self._speeds
        if means[-1, -1] > set_point:
            cost += _UNEVEN * (means / set_point - 1) ** 2
        cost[highest + 1 :] = cost[optimistic > _MOST_PEAK * self.cap_watts] = BARRED
        # No priority gives way while a lower one has anything left to give, nor gains while a higher one is held.
        fits = max(np.flatnonzero(means[: highest + 1, 0] <= set_point), default=0)
        self._lowest = int(max(min(fits, len(cost) - 2), 0) // self._rungs_in_a_rank * self._rungs_in_a_rank)
        cost[: self._lowest] = cost[self._lowest + self._rungs_in_a_rank + 1 :] = BARRED
        if not self._speed.ready:
            # With no counters to show what the uncore is worth, it is lowered only when the cores can go no lower.
            cost[1:, :-1] = BARRED
        # Optimism never puts a setting within the set point if it is expected to be beyond it.
        watts = np.where(means > set_point, np.maximum(optimistic, 1.001 * set_point), optimistic)
        mix = cheapest_mix(cost.ravel(), watts.ravel(), set_point)
        within, beyond = (Setting(*divmod(index, means.shape[1])) for index in mix[:2])
        if cost[within] == BARRED or means[within] > set_point:
            return Setting(0, 0), Setting(0, 0)
        # Room under the cap always goes to the next level, so that a wrong belief about it cannot last.
        return within, within._replace(core=min(within.core + 1, highest)) if within == beyond else beyond

    def _follow_plan(self, means: Array) -> None:
        now, left_s = self.setting, self._beyond_s - self._window_s
        self._planned = wanted = self._beyond if left_s > _SHORTEST_DWELL_S / 2 else self._within
        # Repaying begins when the debt is too large to excuse, and goes on until little of it is left.
        if (owed := self._debt_joules - self._excused_joules * (0.5 if now < wanted else 1.0)) > 0:
            lower = means[: wanted.core, wanted.uncore] * self._watts.expected(now) / means[now]
            fits = np.flatnonzero(lower <= means[wanted] - owed / PATIENCE_S)
            wanted = min(wanted._replace(core=int(fits.max(initial=self._lowest))), now)
        if wanted.core > self._highest:
            wanted = wanted._replace(core=self._highest)
        # A write that lowers the power is never put off.
        if wanted != now and self._writes.spend(urgent=wanted.core < now.core or bool(means[wanted] < means[now])):
            self.setting = wanted
        until_s = left_s if self._planned == self._beyond and self._beyond_s else WINDOW_S - self._window_s
        step_s = self._interval_s
        if is_steady(self._watts.calm_s, self._watts.noise):
            step_s = min(relaxed_s(step_s), _MOST_INTERVALS * step_s)
        # Equal steps to the end of the dwell, so that none is too short to measure.
        self.next_s = max(until_s / max(round(until_s / step_s), 1), _SHORTEST_DWELL_S)

    def report(self) -> Report:
        watts = self._mean.mean
        if not self._watts.ready or not watts:
            return Report(State.STARTING, "The band is open until the energy meter has been read under load.")
        drawn = f"The packages draw {WATTS.show(watts)}"
        if watts <= TOLERANCE * self.cap_watts:
            how = "the ceiling holds them there" if self._within != self._levels.top else "no ceiling is needed"
            state, reason = State.MET, f"{drawn}; {how}."
        elif self.setting.core == 0:
            state, reason = State.UNREACHABLE, f"{drawn} even at the lowest step."
        else:
            state, reason = State.MISSED, f"{drawn}, so the ceiling is coming down."
        estimates = {"power_slope_ratio": self._watts.slope}
        return Report(
            state, reason, watts, self.cap_watts / watts, estimates, self._watts.noise.innovations.monitor()
        )
