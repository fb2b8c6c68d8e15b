"""The most work within a cap on package power."""

import math

import numpy as np

from dvfsd.backend import Array, Band
from dvfsd.goals._base import Average, Context, Goal, GoalSpec, Observation, Report, State
from dvfsd.goals._guard import TOLERANCE, CapGuard
from dvfsd.goals._plan import BARRED, OPTIMISM, WriteBudget, cheapest_mix, plausible_speeds
from dvfsd.inputs.units import WATTS
from dvfsd.models.curve import LATE, LATE_SPREAD
from dvfsd.models.levels import Setting
from dvfsd.models.rate import Rate
from dvfsd.models.watts import Watts

# Two settings share each second in the same way, so that any second has the same mean.
_PERIOD_S, _SHORTEST_TURN_S = 1.0, 0.05
# A turn may run over by the first time, and energy beyond the plan is repaid within the second.
_OVERRUN_S, _REPAY_S = 0.01, 0.25
_LATEST_S = 0.1
# The aim is under the tolerated power by this many standard deviations of a second's mean.
_CAUTION, _MOST_CAUTION = 3.0, 0.08
# No setting is planned on that draws more than this many times the cap, even briefly.
_MOST_PEAK = 1.3
# Two settings far apart lose work if the speeds are not as guessed, and leave less room for a surprise.
# This is the price of that in speed, for the square of the relative distance from the cap.
_UNEVEN, _UNEVEN_IF_MEASURED = 0.25, 0.1
# Debt is let pass while the period would still average no more than this, or noise would be chased with writes.
_EXCUSED = 1.005
# A plan stands for its period, unless the power strays from it by this share of the cap.
_UPSET = 0.1
_LOADED = 0.8
# Whatever keeps the mean above the cap, such as turns that always run over, lowers the aim within this long.
_BIAS_S = 10.0
# A cap is watched more closely than other goals, even when all is calm.
_CALM_INTERVALS = 2


class Power(Goal):
    name = "power"
    target_type = WATTS
    caps_power = reads_watts = steers_uncore = True
    follows_demand = False

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        self._watts, self._speed = Watts(self.levels, self.topology, self.power), Rate(self.levels, 10.0)
        self._guard, self._writes = CapGuard(self.target, self.levels.top.core), WriteBudget()
        self._mean = Average(2.0)
        self._speeds: Array = plausible_speeds(self._speed.layout.grid(self._speed.x))
        self._means: Array = np.zeros_like(self._speeds)  # the watts at each setting, when the plan was made
        self._within = self._beyond = self._loaded = self._turn = self.setting
        self._beyond_s = self._debt_joules = self._excused_joules = self._bias_watts = self._phase_s = 0.0

    def resume(self, band: Band, watts: float = math.nan) -> Band:
        # Even a goal that failed at every step would so bring the power under the cap.
        level = max(int(self.levels.at(band.ceiling_khz).min()) - (watts > TOLERANCE * self.target), 0)
        self._loaded = self.setting = self.setting._replace(core=level)
        return self.levels.ceilings[level]

    def decide(self, seen: Observation) -> Band:
        if seen.watts > 0:
            self._estimate(seen)
            self._phase_s += seen.sample.seconds
            strayed = abs(self._watts.expected(self.setting) - self._means[self.setting]) > _UPSET * self.target
            if self._phase_s > _PERIOD_S - _SHORTEST_TURN_S / 2:
                self._phase_s, self._debt_joules = 0.0, max(self._debt_joules, 0.0)
            if strayed or not self._phase_s:
                self._plan()
                if seen.sample.busy.max() > _LOADED:
                    self._loaded = self._within
            self._follow_plan()
        return self.levels.ceilings[self.setting.core]

    def rest(self, seen: Observation) -> Band:
        # A burst would have a whole second to break the cap, so keep the ceiling that last held it.
        self.setting, self._phase_s = self._loaded, _PERIOD_S
        if seen.watts > 0:
            self._mean.add(seen.sample.seconds, seen.watts * seen.sample.seconds, seen.sample.seconds)
        return self.levels.ceilings[self.setting.core]

    def _estimate(self, seen: Observation) -> None:
        seconds, setting = seen.sample.seconds, self.in_force(seen)
        self._writes.earn(seconds)
        self._mean.add(seconds, seen.watts * seconds, seconds)
        self._guard.update(seconds, seen.watts, setting.core)
        self._watts.update(seen.watts, self._watts.layout.row(setting), seconds, seen.sample.busy)
        bias_watts = self._bias_watts + (seen.watts - self.target) * seconds / _BIAS_S
        self._bias_watts = min(max(bias_watts, 0.0), _MOST_CAUTION * self.target)
        # Counts that span several steps may span several settings too.
        if seen.rates and seen.rates.seconds < 1.5 * seconds:
            self._speed.step(seen.rates.seconds, 0.0, self._speed.layout.row(setting), None, seen.rates.total)
        # What stays under the plan buys no burst, save for what a late limit will overrun at the turn's end.
        means, fading = self._means, self._debt_joules * (1 - min(seconds / _PERIOD_S, 1.0) / 2)
        credit = abs(means[self._beyond] - means[self._within]) * min(self._beyond_s, _LATEST_S)
        debt = max(fading + (seen.watts - means[self._turn]) * seconds, -credit)
        self._debt_joules = float(min(debt, self.target * _REPAY_S + self._excused_joules)) * bool(means[0, 0])

    def _plan(self) -> None:
        watts, noise, row = self._watts, self._watts.noise, self._watts.layout.row(self.setting)
        if self._speed.ready:
            layout = self._speed.layout
            doubt = layout.deviations(self._speed.P, layout.row(self.setting))
            self._speeds = plausible_speeds(layout.grid(self._speed.x) + OPTIMISM / 2 * doubt)
        caution = min(_CAUTION * math.sqrt(noise.jitter + noise.drift * self.interval_s), _MOST_CAUTION)
        aim = self.target * min(TOLERANCE - caution, 1.0) - self._bias_watts
        hoped = watts.top_watts * watts.relative(row, OPTIMISM)
        self._means = means = watts.top_watts * watts.relative(row)
        self._within, self._beyond = within, beyond = self._pair(hoped, aim)
        # Hope picks the faster setting, and the time that it gets is what it would be safe to give it.
        extra = max(2 * means[beyond] - hoped[beyond] - means[within], 1e-9)
        overrun_s = _OVERRUN_S + LATE_SPREAD / 2 * max(watts.x[LATE], 0.0)
        beyond_s = min(float((aim - means[within]) / extra * _PERIOD_S - overrun_s), _PERIOD_S)
        self._beyond_s = beyond_s * (within != beyond and beyond_s > _SHORTEST_TURN_S * 0.8)
        planned_joules = means[within] * _PERIOD_S + (means[beyond] - means[within]) * self._beyond_s
        self._excused_joules = max(float(_EXCUSED * self.target * _PERIOD_S - planned_joules), 0.0)
        # Between neighbours on one clock, the speeds cannot change the choice.
        self.wants_counts = bool(self.levels.top.uncore) or abs(beyond.core - within.core) > 1

    def _pair(self, hoped: Array, aim: float) -> tuple[Setting, Setting]:
        """A setting within the aim, and one beyond it to share the time."""
        means, highest = self._means, self._guard.highest
        uneven = (_UNEVEN_IF_MEASURED if self._speed.ready else _UNEVEN) * (means[-1, -1] > aim)
        cost = uneven * (means / aim - 1) ** 2 - self._speeds
        cost[highest + 1 :] = cost[hoped > _MOST_PEAK * self.target] = BARRED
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
        self._turn = wanted = self._beyond if left_s > _SHORTEST_TURN_S / 2 else self._within
        # Repaying begins when the debt is too large to excuse, and goes on until little of it is left.
        if (owed := self._debt_joules - self._excused_joules * (0.5 if now < wanted else 1.0)) > 0:
            lower = means[: wanted.core, wanted.uncore] * self._watts.expected(now) / means[now]
            fits = np.flatnonzero(lower <= means[wanted] - owed / _REPAY_S)
            wanted = min(wanted._replace(core=int(fits.max(initial=0))), now)
        if wanted.core > self._guard.highest:
            wanted = wanted._replace(core=self._guard.highest)
        # A write that lowers the power is never put off.
        if wanted != now and self._writes.spend(urgent=wanted.core < now.core or bool(means[wanted] < means[now])):
            self.setting = wanted
        until_s = left_s if self._turn == self._beyond and self._beyond_s else _PERIOD_S - self._phase_s
        pace_s = self.pace_s(self._watts.calm_s, self._watts.noise, _CALM_INTERVALS)
        # Equal steps to the end of the turn, so that none is too short to measure.
        self.next_s = max(until_s / max(round(until_s / pace_s), 1), _SHORTEST_TURN_S)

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
