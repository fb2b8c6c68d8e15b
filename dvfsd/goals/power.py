"""The most work within a cap on package power."""

import math

import numpy as np

from dvfsd.beliefs.curve import LATE, LATE_SPREAD
from dvfsd.beliefs.levels import Need, Setting
from dvfsd.beliefs.load import SATURATED, TICK_S
from dvfsd.beliefs.noise import TOLERANCE
from dvfsd.beliefs.rate import Rate
from dvfsd.beliefs.watts import Watts
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import MINUTE_S, RECENT_S
from dvfsd.core.units import WATTS
from dvfsd.goals._base import Average, Context, Goal, GoalSpec, Observation, Report, State
from dvfsd.goals._guard import PATIENCE_S, WINDOW_S, CapGuard
from dvfsd.goals._plan import BARRED, OPTIMISM, WriteBudget, cheapest_mix, plausible_speeds

# A shorter dwell is over before its limit has surely acted.
_SHORTEST_DWELL_S = 0.05
# No setting is planned on that draws more than this many times the cap, even briefly.
_MOST_PEAK = 1.3
# Two settings far apart lose work if the speeds are not as guessed, and leave less room for a surprise.
# This is the price of that in speed, for the square of the relative distance from the cap.
_UNEVEN = 0.25
# Debt is let pass while the second would still average no more than this, or noise would be chased with writes.
_EXCUSED = 1.005
# The aim is under the tolerated power by this many deviations of a second's mean, which leaves well under two
# seconds in a hundred over it.
_CAUTION = 3.3
# An overshoot beyond this share of the cap is a new load, and is left to the guard.
_MOST_OVERSHOOT = 2 * (TOLERANCE - 1)


class Power(Goal):
    """Two settings share each second in the same way, so that any second has the same mean."""

    name = "power"
    target_type = WATTS
    caps_power = reads_watts = steers_uncore = True
    follows_load = False

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        beliefs, self._rungs_in_a_rank = context.beliefs, context.rungs_in_a_rank
        self._watts = beliefs.of(Watts, self.levels, beliefs.power)
        self._speed = beliefs.of(Rate, self.levels)
        self._guard, self._writes = CapGuard(self.target, self.levels.top.core, self._watts.lag_s), WriteBudget()
        # Debt can be repaid within the second only by a meter that is quicker than that.
        self._quick = self._watts.lag_s <= PATIENCE_S
        self._mean = Average(2.0)
        self._speeds: Array = plausible_speeds(self._speed.layout.grid(self._speed.x))
        self._means: Array = np.zeros_like(self._speeds)  # the watts at each setting, when the plan was made
        self._within = self._beyond = self._loaded = self._planned = self.setting
        self._beyond_s = self._debt_joules = self._excused_joules = self._bias_watts = self._phase_s = 0.0
        self._lowest, self._aim, self._overshoot = 0, self.target, Average(MINUTE_S)

    def resume(self, level: int, watts: float = math.nan) -> Need:
        # Even a goal that failed at every step would so bring the power under the cap.
        level = max(level - (watts > TOLERANCE * self.target), 0)
        self._loaded = self.setting = self.setting._replace(core=level)
        return self.levels.need(self.setting)

    def plan(self, seen: Observation) -> Need:
        if seen.watts > 0:
            self._phase_s += seen.seconds
            if self._phase_s > WINDOW_S - _SHORTEST_DWELL_S / 2:
                self._phase_s, self._debt_joules = 0.0, max(self._debt_joules, 0.0)
            if not (self._phase_s and self._means[0, 0]):
                self._replan()
                self._loaded = self._within if seen.busy.max() >= SATURATED else min(self._loaded, self._within)
            self._follow_plan()
        return self.levels.need(self.setting)

    def rest(self, seen: Observation) -> Need:
        # A burst would have a whole second to break the cap, so keep the ceiling that last held it.
        self.setting, self._phase_s = self._loaded, WINDOW_S
        if seen.watts > 0:
            self._mean.add(seen.seconds, seen.watts * seen.seconds, seen.seconds)
        return self.levels.need(self.setting)

    def believe(self, seen: Observation) -> None:
        if not seen.watts > 0:
            return
        seconds, setting = seen.seconds, seen.setting or self.setting
        self._writes.earn(seconds)
        self._mean.add(seconds, seen.watts * seconds, seconds)
        self._guard.update(seconds, seen.watts, setting.core)
        self._watts.update(seen.watts, self._watts.layout.row(setting), seconds, seen.busy)
        # Whatever keeps the mean above the cap, such as dwells that always run over, lowers the aim.
        bias_watts = self._bias_watts + (seen.watts - self.target) * seconds / RECENT_S
        self._bias_watts = min(max(bias_watts, 0.0), 2 * _MOST_OVERSHOOT * self.target)
        overshoot = min(max(self._guard.mean - self._aim, 0.0) / self.target, _MOST_OVERSHOOT)
        # Only one side is seen, so each counts twice. The first descent to the cap is no overshoot.
        if self._overshoot.weight or (self._means[0, 0] and not overshoot):
            self._overshoot.add(seconds, 2 * overshoot**2 * seconds, seconds)
        # Counts that span several steps may span several settings too.
        if seen.rates and seen.rates.seconds < 1.5 * seconds:
            self._speed.step(seen.rates.seconds, 0.0, self._speed.layout.row(setting), None, seen.rates.total)
        # What stays under the plan buys no burst, save for what a late limit will overrun at the dwell's end.
        means, fading = self._means, self._debt_joules * (1 - min(seconds / WINDOW_S, 1.0) / 2)
        credit = abs(means[self._beyond] - means[self._within]) * min(self._beyond_s, self.interval_s)
        debt = max(fading + (seen.watts - means[self._planned]) * seconds, -credit)
        self._debt_joules = float(min(debt, self.target * PATIENCE_S + self._excused_joules)) * bool(
            means[0, 0] and self._quick
        )

    def _replan(self) -> None:
        watts, row = self._watts, self._watts.layout.row(self.setting)
        if self._speed.ready:
            layout = self._speed.layout
            doubt = layout.deviations(self._speed.P, layout.row(self.setting))
            self._speeds = plausible_speeds(layout.grid(self._speed.x) + OPTIMISM / 2 * doubt)
        # The filter takes a thread's moves for noise, and overshoots include changes of phase. Each is a bound.
        variance = min(watts.noise.jitter + watts.noise.drift * self.interval_s, self._overshoot.mean)
        aim = self.target * min(TOLERANCE - _CAUTION * math.sqrt(variance), 1.0)
        self._aim = aim = aim - self._bias_watts
        hoped = watts.top_watts * watts.relative(row, OPTIMISM)
        self._means = means = watts.top_watts * watts.relative(row)
        self._within, self._beyond = within, beyond = self._pair(hoped, aim)
        # Hope picks the faster setting, and the time that it gets is what it would be safe to give it.
        extra = max(2 * means[beyond] - hoped[beyond] - means[within], 1e-9)
        overrun_s = TICK_S + LATE_SPREAD / 2 * max(watts.x[LATE], 0.0)
        beyond_s = min(float((aim - means[within]) / extra * WINDOW_S - overrun_s), WINDOW_S)
        self._beyond_s = beyond_s * (within != beyond and beyond_s > _SHORTEST_DWELL_S * 0.8)
        planned_joules = means[within] * WINDOW_S + (means[beyond] - means[within]) * self._beyond_s
        self._excused_joules = max(float(_EXCUSED * self.target * WINDOW_S - planned_joules), 0.0)
        # Between neighbours on one clock, the speeds cannot change the choice.
        self.wants_counts = bool(self.levels.top.uncore) or abs(beyond.core - within.core) > 1

    def _pair(self, hoped: Array, aim: float) -> tuple[Setting, Setting]:
        """A setting within the aim, and one beyond it to share the time."""
        means, highest = self._means, self._guard.highest
        uneven = _UNEVEN * (means[-1, -1] > aim)
        cost = uneven * (means / aim - 1) ** 2 - self._speeds
        cost[highest + 1 :] = cost[hoped > _MOST_PEAK * self.target] = BARRED
        # No priority gives way while a lower one has anything left to give, nor gains while a higher one is held.
        fits = max(np.flatnonzero(means[: highest + 1, 0] <= aim), default=0)
        self._lowest = int(max(min(fits, len(cost) - 2), 0) // self._rungs_in_a_rank * self._rungs_in_a_rank)
        cost[: self._lowest] = cost[self._lowest + self._rungs_in_a_rank + 1 :] = BARRED
        if not self._speed.ready:
            # With no counters to show what the uncore is worth, it is lowered only when the cores can go no lower.
            cost[1:, :-1] = BARRED
        mix = cheapest_mix(cost.ravel(), np.maximum(hoped, (means > aim) * aim * 1.001).ravel(), aim)
        within, beyond = (Setting(*divmod(index, means.shape[1])) for index in mix[:2])
        if cost[within] == BARRED or means[within] > aim:
            return Setting(0, 0), Setting(0, 0)
        # Room under the cap always goes to the next level, so that a wrong belief about it cannot last.
        return within, within._replace(core=min(within.core + 1, highest)) if within == beyond else beyond

    def _follow_plan(self) -> None:
        now, means, left_s = self.setting, self._means, self._beyond_s - self._phase_s
        self._planned = wanted = self._beyond if left_s > _SHORTEST_DWELL_S / 2 else self._within
        # Repaying begins when the debt is too large to excuse, and goes on until little of it is left.
        if (owed := self._debt_joules - self._excused_joules * (0.5 if now < wanted else 1.0)) > 0:
            lower = means[: wanted.core, wanted.uncore] * self._watts.expected(now) / means[now]
            fits = np.flatnonzero(lower <= means[wanted] - owed / PATIENCE_S)
            wanted = min(wanted._replace(core=int(fits.max(initial=self._lowest))), now)
        if wanted.core > self._guard.highest:
            wanted = wanted._replace(core=self._guard.highest)
        # A write that lowers the power is never put off.
        if wanted != now and self._writes.spend(urgent=wanted.core < now.core or bool(means[wanted] < means[now])):
            self.setting = wanted
        until_s = left_s if self._planned == self._beyond and self._beyond_s else WINDOW_S - self._phase_s
        # Even when all is calm, a cap is looked at in every other interval.
        pace_s = min(self.pace_s(self._watts.calm_s, self._watts.noise), 2 * self.interval_s)
        # Equal steps to the end of the dwell, so that none is too short to measure.
        self.next_s = max(until_s / max(round(until_s / pace_s), 1), _SHORTEST_DWELL_S)

    def report(self) -> Report:
        watts = self._mean.mean
        if not self._watts.ready or not watts:
            return Report(State.STARTING, "The band is open until the energy meter has been read under load.")
        drawn = f"The packages draw {WATTS.show(watts)}"
        if watts <= TOLERANCE * self.target:
            how = "the ceiling holds them there" if self._within != self.levels.top else "no ceiling is needed"
            state, reason = State.MET, f"{drawn}; {how}."
        elif self.setting.core == 0:
            state, reason = State.UNREACHABLE, f"{drawn} even at the lowest step."
        else:
            state, reason = State.MISSED, f"{drawn}, so the ceiling is coming down."
        estimates = {"power_slope_ratio": self._watts.slope}
        return Report(state, reason, watts, self.target / watts, estimates, self._watts.noise.monitor)
