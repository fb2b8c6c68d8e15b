"""The least energy for each item, while every program is at most X % slower than at the top step."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dvfsd.beliefs.levels import ANY, Need
from dvfsd.beliefs.rate import stall_estimate
from dvfsd.beliefs.watts import Watts
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S, MINUTE_S
from dvfsd.core.units import PERCENT
from dvfsd.goals._base import LEAST_READ, Average, Context, Goal, GoalSpec, Observation, Rates, Report, State
from dvfsd.goals._plan import BARRED, OPTIMISM
from dvfsd.goals._speeds import TRAFFIC, EachCpu, SpeedBeliefs, WholeWorkload
from dvfsd.goals._time_budget import TimeBudget

# A setting is held this long, which is some steps beyond the one in which its limit lands.
_DWELL_S = 0.55
# The share of time at the top is the first times (doubt about the slowdown / the slowdown allowed), within bounds.
_PROBE_GAIN, _LEAST_PROBING, _MOST_PROBING = 0.6, 0.015, 0.25
_GOLDEN = (math.sqrt(5) - 1) / 2
# Exploring is paid for from a budget, in seconds of the top step's energy. Savings refill it, and so does time.
_EXPLORATION_S = 0.5


class Slowdown(Goal):
    name = "slowdown"
    target_type = replace(PERCENT, least=0.001)
    reads = "counter"
    default_source = "perf:instructions"
    reads_watts = steers_uncore = True
    follows_load = False

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        beliefs, self._cpus, self._is_program = context.beliefs, len(self.load.busy), context.is_program
        kind: Callable[..., SpeedBeliefs] = WholeWorkload if context.has_source else EachCpu
        self._tracked = beliefs.of(kind, self.levels, self._cpus)
        self._watts = beliefs.of(Watts, self.levels, beliefs.power)
        self._budgets: dict[int, TimeBudget] = defaultdict(self._new_budget)
        self._unspent: dict[int, tuple[float, Array]] = {}
        self._plans: dict[int, int] = {}  # each program's level for this dwell
        self._speeds: dict[int, Array] = {}
        self._watts_row = self._watts.layout.row(self.setting)
        self._loss, self._exploration_s = Average(MINUTE_S / 2), _EXPLORATION_S
        self._dwell_s = self._probe_due_s = self._phase = 0.0
        self._probing, self._last_dwell_s = True, _DWELL_S
        # At the last reading that knew any. One that spans a move may know none.
        self._running: dict[int, int] = {}
        self._quiet_level = int((self.levels.shares * (1 + self.target) >= 1).argmax())
        self._quiet_level = max(self._quiet_level, self.levels.lowest_efficient)
        self.pause()

    def pause(self) -> None:
        super().pause()
        self._tracked.interrupt()
        # The probe that follows a pause is an extra. In place of the next, it would flatter a measured saving.
        self._probe_due_s += _DWELL_S * (not self._probing)
        self._probing, self._dwell_s = True, 0.0
        self._need, self._cores = self.levels.open, np.full(self._cpus, self.levels.top.core)

    def plan(self, seen: Observation) -> Need:
        tracked = self._tracked
        self._dwell_s += seen.seconds
        if tracked.fresh:
            if tracked.born and not self._probing:
                self._begin_dwell(probing=True)
            elif tracked.measured and self._dwell_s >= _DWELL_S:
                self._settle()
                self._begin_dwell(probing=self._probe_is_due())
            self._ask(seen)
        self.wants_counts = tracked.wants_counts
        # A probe is sampled no faster than the rest, or dvfsd's own work would make the top step look slower.
        self.next_s = self.pace_s(tracked.calm_s, tracked.noise) if tracked.ready else None
        return self._need

    def believe(self, seen: Observation) -> None:
        tracked, uncore = self._tracked, (seen.setting or self.setting).uncore
        cores = self._cores if seen.levels is None else seen.levels
        if self._is_program and seen.rates:
            seen = seen._replace(rates=self._comparable(seen.rates, cores, seen.busy))
        changed = tracked.update(seen, cores, uncore)
        self._running = tracked.active or self._running
        for program in tracked.born:
            self._watts.forget(program)
            self._budgets.pop(program, None)
            self._unspent.pop(program, None)
            self._plans.pop(program, None)
        for program, (seconds, row) in tracked.spent.items():
            before_s, rows = self._unspent.get(program, (0.0, 0.0 * row))
            if (
                self._is_program
                and seen.setting
                and seen.setting.core < self._cores[seen.busy > 0].min(initial=len(row))
            ):
                # One thread has come to a slower CPU, and the others may all have waited for it.
                row = tracked.layout.row(seen.setting)
            self._unspent[program] = before_s + seconds, rows + seconds * row
        if changed and tracked.active:
            self._watts.enter(tracked.phase, changed)
        # A step in which the phase changed is a mixture of two.
        if seen.watts > 0 and tracked.active and changed < 0.5 and (load := float(seen.busy.sum())):
            weights = np.bincount(cores, seen.busy, len(self.levels.shares)) / load
            self._watts_row = self._watts.layout.mixed_row(weights, uncore)
            self._watts.update(seen.watts, self._watts_row, seen.seconds, seen.busy)

    def _comparable(self, rates: Rates, cores: Array, busy: Array) -> Rates:
        """A thread on a faster clock may only wait for the others, and would look memory-bound."""
        slowest = cores[busy >= LEAST_READ].min(initial=self.levels.top.core)
        return rates._replace(by_cpu=np.where(cores == slowest, rates.by_cpu, math.nan))

    def _new_budget(self) -> TimeBudget:
        return TimeBudget(self._tracked.layout, self._tracked.spendable * self.target)

    def _settle(self) -> None:
        worst, watts, active = 0.0, self._watts, self._tracked.active
        log_watts, lost_s = watts.x[watts.layout.shape], 0.0
        for program, (seconds, rows) in self._unspent.items():
            x, P = self._tracked.belief(program)
            self._budgets[program].spend(seconds, rows, x, P, self._tracked.noise.drift)
            worst, shape = max(worst, self._budgets[program].loss), self._tracked.layout.shape
            lost_s = max(lost_s, -seconds * math.expm1(rows @ x / seconds))
            saved_s = rows[shape] @ (x[shape] - log_watts) + _EXPLORATION_S * seconds / LASTING_S
            self._exploration_s += saved_s * active.get(program, 0) / max(sum(active.values()), 1)
        self._unspent, self._exploration_s = {}, min(max(self._exploration_s, -_EXPLORATION_S), 2 * _EXPLORATION_S)
        self.lost_s = (self.lost_s or 0.0) + lost_s
        self._loss.add(self._dwell_s, worst * self._dwell_s, self._dwell_s)

    def _probe_is_due(self) -> bool:
        """The slowdown can be seen only against the top, so go there in proportion to the doubt.

        All CPUs go together: a thread that waits for others would gain nothing alone, and look memory-bound.
        """
        if self._probing:
            self._probe_due_s = max(self._probe_due_s - self._dwell_s, -self._dwell_s)
            return False
        doubt = max((self._budgets[program].doubt for program in self._tracked.active), default=0.0)
        share = min(max(_PROBE_GAIN * doubt / self.target, _LEAST_PROBING), _MOST_PROBING)
        # Uneven gaps, so that probes cannot fall into step with a periodic workload.
        self._phase = (self._phase + _GOLDEN) % 1
        self._probe_due_s += share * self._dwell_s * (0.5 + self._phase)
        return self._probe_due_s >= _DWELL_S / 2

    def _begin_dwell(self, *, probing: bool) -> None:
        self._last_dwell_s = max(self._dwell_s, _DWELL_S)
        self._probing, self._dwell_s, self._plans = probing, 0.0, {}
        self._tracked.begin_dwell()
        if probing:
            self.setting = self.levels.top
            return
        self._optimism = OPTIMISM * min(max(self._exploration_s / _EXPLORATION_S * 2, 0.0), 1.0)
        self._cost = self._watts.relative(self._watts_row, self._optimism)
        self._cost[: self.levels.lowest_efficient] = BARRED
        self._speeds = {}
        if self.levels.top.uncore:
            self.setting = self.setting._replace(uncore=self._best_uncore())

    def _speeds_of(self, program: int) -> Array:
        if program not in self._speeds:
            x, P = self._tracked.belief(program)
            self._speeds[program] = self._budgets[program].speeds(x, P, self._tracked.row(program), self._optimism)
        return self._speeds[program]

    def _best_uncore(self) -> int:
        """The package has one uncore, so it goes where its programs together spend least."""
        energy = np.zeros(self.levels.top.uncore + 1)
        for program, cpus in self._tracked.active.items():
            speeds = self._speeds_of(program)
            energy += cpus * np.where(
                speeds >= self._budgets[program].least_speed, self._cost / speeds, BARRED
            ).min(axis=0)
        return len(energy) - 1 - int(energy[::-1].argmin())

    def _plan_of(self, program: int) -> int:
        if self._probing:
            return self.levels.top.core
        if program not in self._plans:
            cost, speeds = (grid[:, self.setting.uncore] for grid in (self._cost, self._speeds_of(program)))
            self._plans[program] = self._budgets[program].level(cost, speeds, self._last_dwell_s)
        return self._plans[program]

    def _ask(self, seen: Observation) -> None:
        wanted, tracked = self._tracked.levels(self._plan_of, self._cores), self._tracked
        if isinstance(wanted, int):
            self._need, self._cores = (
                self.levels.need(self.setting._replace(core=wanted)),
                self._cores * 0 + wanted,
            )
            return
        # A CPU that is not measured gets a level at which no program could break the promise.
        otherwise = self._quiet_level if tracked.ready else self.levels.top.core
        if self._is_program and tracked.active:
            # One program's threads may wait for each other, so they share a level wherever they go.
            light = (wanted == ANY) & (seen.busy > 0) & (seen.busy < LEAST_READ)
            level = max(int(wanted.max()), *map(self._plan_of, tracked.active))
            wanted, otherwise = np.where(light & (otherwise > level), otherwise, ANY), level
        need = Need(wanted, 0, self.setting.uncore, otherwise)
        if need[1:] != self._need[1:] or (wanted != self._need.ceiling).any():
            self._need, self._cores = need, np.where(wanted == ANY, otherwise, wanted)

    def report(self) -> Report:
        tracked, running = self._tracked, {key: cpus for key, cpus in self._running.items() if key != TRAFFIC}
        if not tracked.ready or not running:
            return Report(State.STARTING, "The band is open until some progress has been timed.")
        program = max(running, key=running.__getitem__)
        level = self._plans.get(program, self._quiet_level)
        stall = stall_estimate(tracked.layout, *tracked.belief(program), self.levels, level)
        slowdown, allowed = math.expm1(max(self._loss.mean, 0.0)), PERCENT.show(self.target)
        if len(running) > 1:
            reason = f"Each of {len(running)} programs has the cheapest pace within {allowed} of the top step."
        elif level == self.levels.top.core and self.setting == self.levels.top:
            reason = f"No slower setting within {allowed} of the top step uses less energy for each item."
        else:
            reason = f"About {100 * stall[0]:.0f} % of the time ignores the clock; "
            reason += f"this is the cheapest pace within {allowed} of the top step."
        attainment = (1 + self.target) / (1 + slowdown)
        estimates = {"top_rate_per_second": tracked.top_rate(program), "stall_ratio": stall}
        state = State.MET if attainment >= 0.99 else State.MISSED
        return Report(state, reason, slowdown, attainment, estimates, tracked.noise.monitor)
