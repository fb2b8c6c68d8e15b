"""The least energy for each item, while every program is at most X % slower than at the top step.

Time is divided into dwells. Most are at the cheapest setting that each phase's budget allows. Some are probes at
the top step, since a slowdown can be seen only against that.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dvfsd.beliefs.levels import ANY, Setting
from dvfsd.beliefs.rate import stall_estimate
from dvfsd.beliefs.watts import Watts
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import LASTING_S, MINUTE_S, Average, relaxed_s
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.readings import LEAST_COUNTED_BUSY
from dvfsd.core.units import PERCENT, percent
from dvfsd.goals._base import Context, Goal, GoalSpec, Observation, Rates, Report, State, Wake
from dvfsd.goals._plan import BARRED, GOLDEN, OPTIMISM, asleep, has_settled, is_steady, until_count
from dvfsd.goals._speeds import TRAFFIC, EachCpu, Running, Speeds, WholeWorkload
from dvfsd.goals._time_budget import TimeBudget

# A setting is held this long, which is some steps beyond the one in which its limit lands.
_DWELL_S = 0.55
# Once it has settled, a dwell is one turn of this length. The promise is about minutes.
_SETTLED_TURN_S = 1.5
# The share of time at the top is the first times (doubt about the slowdown / the slowdown allowed), within bounds.
_PROBE_GAIN, _LEAST_PROBING, _MOST_PROBING = 0.6, 0.015, 0.25
# Exploring is paid for from a budget, in seconds of the top step's energy. Savings refill it, and so does time.
_EXPLORATION_S = 0.5
# The goal is met from this attainment, which allows for the error of the estimate.
_LEAST_ATTAINMENT = 0.99


class Slowdown(Goal):
    name = "slowdown"
    target_type = replace(PERCENT, least=0.001)
    reads = "counter"
    default_source = "perf:instructions"
    reads_watts = steers_uncore = True
    follows_load = False

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        beliefs, self._is_program = context.beliefs, context.is_program
        kind: Callable[..., Speeds] = WholeWorkload if context.has_source else EachCpu
        self._speeds = beliefs.of(kind, self.levels, len(self.levels.topology.cpus))
        self._watts = beliefs.of(Watts, self.levels, beliefs.power)
        self._watts_row = self._watts.layout.row(self.levels.top)
        self._budgets: dict[int, TimeBudget] = {}  # by phase
        self._last_running: dict[int, Running] = {}  # at the last reading that knew any phase
        # A shorter mean would pass the target, and say `missed`, whenever time that was saved up is spent.
        self._loss = Average(2 * MINUTE_S)
        self._exploration_s = _EXPLORATION_S
        self._probing = True
        self._probe_due_s = 0.0
        self._probe_jitter = 0.0  # from 0 to 1
        self._last_dwell_s = _DWELL_S
        self._dwell_levels: dict[int, int] = {}  # by phase, as they are chosen
        self.retarget(self.target)
        self.pause()

    def retarget(self, target: float) -> None:
        self.target = target
        # At this level, no program could break the promise.
        self._safe_level = max(int(self.levels.reaching(1 / (1 + target))), self.levels.lowest_efficient)
        for budget in self._budgets.values():
            budget.retarget(self._speeds.spendable * target)

    def pause(self) -> None:
        self._speeds.interrupt()
        if not self._probing:
            # The probe that follows a pause is an extra. In place of the next, it would flatter a measured saving.
            self._probe_due_s += _DWELL_S
        self._probing, self._dwell_s = True, 0.0
        self._plan, self._wake = OPEN, Wake(self.interval_s)
        self._uncore, self._cores = (
            self.levels.top.uncore,
            np.full(len(self.levels.topology.cpus), self.levels.top.core),
        )

    def believe(self, seen: Observation) -> None:
        assert seen.levels is not None
        speeds, cores, slowest = self._speeds, seen.levels, min(seen.settings)
        if self._is_program and seen.rates:
            seen = seen._replace(rates=self._comparable(seen.rates, cores, seen.busy))
        changed = speeds.update(seen, cores, slowest.uncore)
        self._last_running = speeds.running or self._last_running
        for phase in speeds.born:
            self._watts.forget(phase)
            self._budgets.pop(phase, None)
            self._dwell_levels.pop(phase, None)
        # If one thread has come to a slower CPU, the others may all have waited for it.
        held_back = self._is_program and self.levels.shares[slowest.core] < self._plan.speed
        for phase, running in speeds.running.items():
            if phase not in self._budgets:
                self._budgets[phase] = TimeBudget(running.curve, speeds.spendable * self.target)
            self._budgets[phase].add(
                running.seconds, speeds.layout.mean_row(seen.settings) if held_back else running.row
            )
        if changed and speeds.running:
            self._watts.enter(speeds.phase, changed)
        # A turn in which most of the work changed phase is a mixture of two.
        if seen.watts > 0 and speeds.running and changed < 1 / 2 and (load := float(np.add.reduce(seen.busy))):
            work_shares = np.bincount(cores, seen.busy, len(self.levels.shares)) / load
            self._watts_row = self._watts.layout.mixed_row(work_shares, slowest.uncore)
            self._watts.update(seen.watts, self._watts_row, seen.seconds, seen.busy)

    def plan(self, seen: Observation) -> Plan:
        speeds = self._speeds
        self._dwell_s += seen.seconds
        if speeds.fresh:
            if speeds.born and not self._probing:
                self._begin_dwell(probing=True)
            elif speeds.measured and self._dwell_s >= _DWELL_S:
                self._settle()
                self._begin_dwell(probing=self._probe_is_due())
            self._plan = self._plan_of_dwell(seen)
        self.wants_counts, self._wake = speeds.wants_counts, self._next_turn(seen)
        return self._plan

    def wake(self) -> Wake:
        return self._wake

    def _next_turn(self, seen: Observation) -> Wake:
        """A probe is sampled no faster than the rest, or dvfsd's own work would make the top step look slower."""
        speeds = self._speeds
        if not (speeds.ready and is_steady(speeds.calm_s, speeds.noise)):
            return Wake(self.interval_s)
        if not has_settled(speeds.calm_s, speeds.noise):
            return Wake(relaxed_s(self.interval_s))
        # A count that comes seldom must be noticed soon, since only then may the setting change.
        if speeds.counts_seldom:
            return until_count(speeds.next_count_s, self.interval_s, seen)
        return asleep(_SETTLED_TURN_S, self.interval_s, seen)

    def _comparable(self, rates: Rates, cores: Array, busy: Array) -> Rates:
        """A thread on a faster clock may only wait for the others, and would look memory-bound."""
        slowest = np.minimum.reduce(cores[busy >= LEAST_COUNTED_BUSY], initial=self.levels.top.core)
        return rates._replace(by_cpu=np.where(cores == slowest, rates.by_cpu, math.nan))

    def _settle(self) -> None:
        """Charges the dwell to each phase's budget, and credits what it saved to the budget for exploring."""
        running, shape, log_watts = (
            self._speeds.running,
            self._speeds.layout.shape,
            self._watts.x[self._watts.layout.shape],
        )
        cpus, worst_loss, lost_s = max(sum(each.cpus for each in running.values()), 1), 0.0, 0.0
        for phase, budget in self._budgets.items():
            if seconds := budget.unsettled_s:
                row, x = budget.settle(self._speeds.noise.drift), budget.curve.x
                worst_loss, lost_s = max(worst_loss, budget.loss), max(lost_s, -seconds * math.expm1(row.dot(x)))
                saved = float(row[shape].dot(x[shape] - log_watts)) + _EXPLORATION_S / LASTING_S
                self._exploration_s += saved * seconds * running[phase].cpus / cpus if phase in running else 0.0
        self._exploration_s = clamp(self._exploration_s, -_EXPLORATION_S, 2 * _EXPLORATION_S)
        self.lost_s = (self.lost_s or 0.0) + lost_s
        self._loss.add(self._dwell_s, worst_loss * self._dwell_s, self._dwell_s)

    def _probe_is_due(self) -> bool:
        """Probes take time in proportion to the doubt.

        All CPUs go together: a thread that waits for others would gain nothing alone, and look memory-bound.
        """
        if self._probing:
            self._probe_due_s = max(self._probe_due_s - self._dwell_s, -self._dwell_s)
            return False
        doubt = max((self._budgets[phase].doubt for phase in self._speeds.running), default=0.0)
        share = clamp(_PROBE_GAIN * doubt / self.target, _LEAST_PROBING, _MOST_PROBING)
        # Uneven gaps, so that probes cannot fall into step with a periodic workload.
        self._probe_jitter = (self._probe_jitter + GOLDEN) % 1
        self._probe_due_s += share * self._dwell_s * (0.5 + self._probe_jitter)
        return self._probe_due_s >= max(self._wake.after_s, _DWELL_S) / 2

    def _begin_dwell(self, *, probing: bool) -> None:
        self._last_dwell_s = max(self._dwell_s, _DWELL_S)
        self._probing, self._dwell_s, self._dwell_levels = probing, 0.0, {}
        self._speeds.begin_dwell()
        self._uncore = self.levels.top.uncore
        if probing:
            return
        self._optimism = OPTIMISM * clamp(2 * self._exploration_s / _EXPLORATION_S, 0.0, 1.0)
        self._cost = self._watts.relative(self._watts_row, self._optimism)
        self._cost[: self.levels.lowest_efficient] = BARRED
        if self._uncore:
            self._uncore = self._best_uncore()

    def _best_uncore(self) -> int:
        """The package has one uncore, so it goes where its phases together spend least."""
        energy = np.zeros(self.levels.top.uncore + 1)
        for phase, running in self._speeds.running.items():
            budget = self._budgets[phase]
            speeds = budget.speeds(self._optimism)
            energy += running.cpus * np.where(speeds >= budget.least_speed, self._cost / speeds, BARRED).min(
                axis=0
            )
        return len(energy) - 1 - int(energy[::-1].argmin())

    def _level_of(self, phase: int) -> int:
        if self._probing:
            return self.levels.top.core
        if phase not in self._budgets:
            return self._safe_level
        if phase not in self._dwell_levels:
            budget = self._budgets[phase]
            cost, speeds = self._cost[:, self._uncore], budget.speeds(self._optimism)[:, self._uncore]
            self._dwell_levels[phase] = budget.level(cost, speeds, self._last_dwell_s)
        return self._dwell_levels[phase]

    def _plan_of_dwell(self, seen: Observation) -> Plan:
        speeds, shares = self._speeds, self.levels.shares
        wanted = speeds.levels(self._level_of, self._cores)
        if isinstance(wanted, int):
            return self.levels.plan(Setting(wanted, self._uncore))
        if not self._is_program:
            self._cores = np.where(wanted == ANY, self._safe_level, wanted)
            split = tuple(np.where(wanted == ANY, 0.0, shares[wanted]).tolist())
            return self.levels.plan(Setting(self._safe_level, self._uncore))._replace(speed_by_cpu=split)
        # One program's threads may wait for each other, so they share a level wherever they go.
        level = max([wanted.item(wanted.argmax()), *map(self._level_of, speeds.running)])
        if not speeds.running:
            level = max(level, self._safe_level)
        self._cores.fill(level)
        plan, busy = self.levels.plan(Setting(level, self._uncore)), seen.busy
        if level < self._safe_level and np.count_nonzero(busy) > np.count_nonzero(busy >= LEAST_COUNTED_BUSY):
            return plan._replace(light_speed=shares.item(self._safe_level))
        return plan

    def report(self) -> Report:
        speeds, running = self._speeds, {key: each for key, each in self._last_running.items() if key != TRAFFIC}
        if speeds.ready and not running and self._plan.speed <= self.levels.shares[self._safe_level]:
            return self._report_unmeasured()
        if not speeds.ready or not running:
            return Report(State.STARTING, "The band is open until some progress has been timed.")
        phase = max(running, key=lambda phase: running[phase].cpus)
        level, curve = self._dwell_levels.get(phase, self._safe_level), running[phase].curve
        stall = stall_estimate(curve, self.levels, level)
        slowdown, allowed = math.expm1(max(self._loss.mean, 0.0)), PERCENT.show(self.target)
        if len(running) > 1:
            reason = (
                f"Each of {len(running)} kinds of work has the cheapest pace within {allowed} of the top step."
            )
        elif Setting(level, self._uncore) == self.levels.top:
            reason = f"No slower setting within {allowed} of the top step uses less energy for each item."
        else:
            reason = f"About {100 * stall[0]:.0f} % of the time ignores the clock; "
            reason += f"this is the cheapest pace within {allowed} of the top step."
        attainment = (1 + self.target) / (1 + slowdown)
        estimates = {"top_rate_per_second": speeds.top_rate(curve), "stall_ratio": stall}
        state = State.MET if attainment >= _LEAST_ATTAINMENT else State.MISSED
        evidence = f"It is {percent(slowdown)} slower than at the top step."
        return Report(state, reason, slowdown, attainment, estimates, speeds.noise.innovations.monitor(), evidence)

    def _report_unmeasured(self) -> Report:
        most = percent(1 / self.levels.shares.item(self._safe_level) - 1)
        reason = (
            "Its work is too light or too mixed with others' for the CPUs' counters, so it has a clock "
            f"that can slow no program by more than {most}. With a `source`, it might go lower."
        )
        return Report(State.MET, reason, evidence=f"It is at most {most} slower than at the top step.")
