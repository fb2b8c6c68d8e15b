"""The least energy for each item, while every program is at most X % slower than at the top step."""

import math
from dataclasses import replace

import numpy as np

from dvfsd.backend import Array, Band
from dvfsd.goals._base import Average, Context, Goal, GoalSpec, Observation, Report, State
from dvfsd.goals._plan import BARRED, OPTIMISM
from dvfsd.goals._subjects import EachCpu, Subjects, WholeWorkload
from dvfsd.goals._time_budget import TimeBudget
from dvfsd.inputs.units import PERCENT
from dvfsd.models.rate import stall_estimate
from dvfsd.models.watts import Watts

_TURN_S, _PROBE_S = 0.7, 0.55
# The share of time at the top is this times (doubt about the slowdown / the slowdown allowed), within bounds.
_PROBE_GAIN, _LEAST_PROBING, _MOST_PROBING = 0.6, 0.015, 0.25
_GOLDEN = 0.618034
# Exploring is paid for from a stake, in seconds of the top step's energy. Savings refill it, and so does time.
_STAKE_S, _STAKE_PER_S = 0.5, 0.002


class Slowdown(Goal):
    name = "slowdown"
    target_type = replace(PERCENT, least=0.001)
    reads = "counter"
    default_source = "perf:instructions"
    reads_watts = steers_uncore = True
    follows_demand = False

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        kind = WholeWorkload if context.has_source else EachCpu
        self._subjects: Subjects = kind(self.levels, self.topology)
        self._watts = Watts(self.levels, self.topology, self.power)
        self._budgets: dict[int, TimeBudget] = {}
        self._unspent: dict[int, tuple[float, Array]] = {}
        self._plans: dict[int, int] = {}  # each program's level for this turn
        self._speeds: dict[int, Array] = {}
        self._watts_row = self._watts.layout.row(self.setting)
        self._loss, self._stake_s = Average(30.0), _STAKE_S
        self._turn_s = self._probe_due_s = self._phase = 0.0
        self._quiet_level = int((self.levels.shares * (1 + self.target) >= 1).argmax())
        self._quiet_level = max(self._quiet_level, self.levels.lowest_efficient)
        self.pause()

    def pause(self) -> None:
        super().pause()
        self._subjects.interrupt()
        self._probing, self._turn_s = True, 0.0
        self._cores: Array = np.full(len(self.topology.policies), self.levels.top.core)
        self._band = self.topology.open_band

    def decide(self, seen: Observation) -> Band:
        subjects = self._subjects
        self._estimate(seen)
        self._turn_s += seen.sample.seconds
        if subjects.fresh:
            if subjects.born and not self._probing:
                self._begin_turn(probing=True)
            elif subjects.measured and self._turn_s >= (_PROBE_S if self._probing else _TURN_S):
                self._settle()
                self._begin_turn(probing=self._probe_is_due())
            if not self._probing:
                self._apply()
        self.wants_counts = subjects.wants_counts
        # A probe is sampled no faster than the rest, or dvfsd's own work would make the top step look slower.
        self.next_s = self.pace_s(subjects.calm_s, subjects.noise) if subjects.ready else None
        return self._band

    def _estimate(self, seen: Observation) -> None:
        sample, subjects = seen.sample, self._subjects
        cores = self.topology.per_cpu(self._cores if seen.levels is None else seen.levels)
        uncore = self.setting.uncore
        changed = subjects.update(seen, cores, uncore)
        for program in subjects.born:
            self._watts.forget(program)
            self._budgets[program] = TimeBudget(subjects.layout, subjects.spendable * self.target)
            self._unspent.pop(program, None)
            self._plans.pop(program, None)
        for program, (seconds, row) in subjects.spent.items():
            before_s, rows = self._unspent.get(program, (0.0, 0.0 * row))
            self._unspent[program] = before_s + seconds, rows + seconds * row
        if changed and subjects.active:
            self._watts.enter(subjects.phase, changed)
        # A step in which the phase changed is a mixture of two.
        if seen.watts > 0 and subjects.active and changed < 0.5 and (load := float(sample.busy.sum())):
            weights = np.bincount(cores, sample.busy, len(self.levels.shares)) / load
            self._watts_row = self._watts.layout.mixed_row(weights, uncore)
            self._watts.update(seen.watts, self._watts_row, sample.seconds, sample.busy)

    def _settle(self) -> None:
        worst, watts, active = 0.0, self._watts, self._subjects.active
        log_watts = watts.x[watts.layout.shape]
        for program, (seconds, rows) in self._unspent.items():
            x, P = self._subjects.belief(program)
            self._budgets[program].spend(seconds, rows, x, P, self._subjects.noise.drift)
            worst, shape = max(worst, self._budgets[program].loss), self._subjects.layout.shape
            saved_s = rows[shape] @ (x[shape] - log_watts) + _STAKE_PER_S * seconds
            self._stake_s += saved_s * active.get(program, 0) / max(sum(active.values()), 1)
        self._unspent, self._stake_s = {}, min(max(self._stake_s, -_STAKE_S), 2 * _STAKE_S)
        self._loss.add(self._turn_s, worst * self._turn_s, self._turn_s)

    def _probe_is_due(self) -> bool:
        """The slowdown can be seen only against the top, so go there in proportion to the doubt.

        All CPUs go together: a thread that waits for others would gain nothing alone, and look memory-bound.
        """
        if self._probing:
            self._probe_due_s = max(self._probe_due_s - self._turn_s, -self._turn_s)
            return False
        doubt = max((self._budgets[program].doubt for program in self._subjects.active), default=0.0)
        share = min(max(_PROBE_GAIN * doubt / self.target, _LEAST_PROBING), _MOST_PROBING)
        # Uneven gaps, so that probes cannot fall into step with a periodic workload.
        self._phase = (self._phase + _GOLDEN) % 1
        self._probe_due_s += share * self._turn_s * (0.5 + self._phase)
        return self._probe_due_s >= _PROBE_S / 2

    def _begin_turn(self, *, probing: bool) -> None:
        self._probing, self._turn_s, self._plans = probing, 0.0, {}
        self._subjects.begin_turn()
        if probing:
            self.setting = self.levels.top
            self._move_to(np.where(self._subjects.tracked, self.levels.top.core, self._cores))
            return
        self._optimism = OPTIMISM * min(max(self._stake_s / _STAKE_S * 2, 0.0), 1.0)
        self._cost = self._watts.relative(self._watts_row, self._optimism)
        self._cost[: self.levels.lowest_efficient] = BARRED
        self._speeds = {}
        if self.levels.top.uncore:
            self.setting = self.setting._replace(uncore=self._best_uncore())

    def _speeds_of(self, program: int) -> Array:
        if program not in self._speeds:
            x, P = self._subjects.belief(program)
            self._speeds[program] = self._budgets[program].speeds(
                x, P, self._subjects.row(program), self._optimism
            )
        return self._speeds[program]

    def _best_uncore(self) -> int:
        """The package has one uncore, so it goes where its programs together spend least."""
        energy = np.zeros(self.levels.top.uncore + 1)
        for program, cpus in self._subjects.active.items():
            speeds = self._speeds_of(program)
            energy += cpus * np.where(
                speeds >= self._budgets[program].least_speed, self._cost / speeds, BARRED
            ).min(axis=0)
        return len(energy) - 1 - int(energy[::-1].argmin())

    def _plan_of(self, program: int) -> int:
        if program not in self._plans:
            cost, speeds = (grid[:, self.setting.uncore] for grid in (self._cost, self._speeds_of(program)))
            self._plans[program] = self._budgets[program].level(cost, speeds)[0]
        return self._plans[program]

    def _apply(self) -> None:
        # A CPU that is not measured gets a level at which no program could break the promise.
        self._move_to(self._subjects.levels(self._plan_of, self._quiet_level, self._cores))

    def _move_to(self, cores: Array) -> None:
        if (cores != self._cores).any():
            self._cores, self._band = cores, self.levels.band(cores)

    def report(self) -> Report:
        subjects = self._subjects
        if not subjects.ready or not subjects.active:
            return Report(State.STARTING, "The band is open until some progress has been timed.")
        program = max(subjects.active, key=subjects.active.__getitem__)
        level = self._plans.get(program, self._quiet_level)
        stall = stall_estimate(subjects.layout, *subjects.belief(program), self.levels, level)
        slowdown, allowed = math.expm1(max(self._loss.mean, 0.0)), PERCENT.show(self.target)
        if len(subjects.active) > 1:
            reason = (
                f"Each of {len(subjects.active)} programs has the cheapest pace within {allowed} of the top step."
            )
        elif level == self.levels.top.core and self.setting == self.levels.top:
            reason = f"No slower setting within {allowed} of the top step uses less energy for each item."
        else:
            reason = f"About {100 * stall[0]:.0f} % of the time ignores the clock; "
            reason += f"this is the cheapest pace within {allowed} of the top step."
        attainment = (1 + self.target) / (1 + slowdown)
        estimates = {"top_rate_per_second": subjects.top_rate(program), "stall_ratio": stall}
        state = State.MET if attainment >= 0.99 else State.MISSED
        return Report(state, reason, slowdown, attainment, estimates, subjects.noise.monitor)
