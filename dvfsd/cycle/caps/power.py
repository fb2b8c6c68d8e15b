"""One power cap at work: what it observes, and what it does when its meter or its own code fails."""

import numpy as np

from dvfsd.beliefs.levels import Setting
from dvfsd.beliefs.load import Load
from dvfsd.core.arrays import Array
from dvfsd.core.logs import Problems, fault_of
from dvfsd.core.readings import TOLERANCE, PowerNeed
from dvfsd.cycle.caps.ladder import Ladder
from dvfsd.cycle.caps.limiter import WINDOW_S
from dvfsd.cycle.caps.power_law import PowerLaw
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.observe.meter import COARSE_S
from dvfsd.cycle.observe.view import Instructions
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Workload, Workloads
from dvfsd.goals import Report

_METER_PATIENCE_S = 2.5
# A cap that has taken over among several priorities climbs one step at a time, for this long under load.
_CLIMBING_S = 20.0


class PowerCap:
    """It covers all the work on its packages, whoever does it."""

    def __init__(self, workload: Workload, workloads: Workloads, observer: Observer, problems: Problems) -> None:
        self.workload, self.workloads, interval_s = workload, workloads, workloads.interval_s
        self.ladder = Ladder(workload.levels, len(workloads.priorities))
        self._climbing_s = 0.0  # how much longer it may go up only one step at a time
        self._interval_s, self._power, self._problems = interval_s, observer.meter.power, problems
        self._packages = np.unique(workload.host.package_index[workload.mask]).tolist()
        self._instructions = Instructions(workload, observer.counters.totals)
        self._busy: Array = np.zeros(len(workload.levels.topology.cpus))  # of each CPU, at the last review
        self._load = Load(len(self._busy))  # only to be reported
        self._unmetered_s = 0.0
        self._reported: tuple[float, Report] | None = None
        self._cap_watts = workload.aim.goal.target or 0.0
        # A member of a budget may not draw more than its share even while it learns.
        self._start(0 if workload.config.budget else self.ladder.levels.top.core)

    @property
    def ceilings_khz(self) -> Array:
        """As [rank, policy], over the policies of its levels."""
        return self.ladder.ceilings_khz(self.law.setting.core)

    def take_over(self, old: "PowerCap") -> None:
        """So that no cap lapses while this one learns, no work starts with more than it had."""
        if self.workload.config.budget and old.workload.config.budget:
            self._cap_watts = old._cap_watts
        old_khz = dict(zip(old.workloads.priorities, old.ceilings_khz.max(axis=1).tolist(), strict=True))
        most_khz = {priority: old_khz.get(priority, old_khz[0]) for priority in self.workloads.priorities}
        before, after = old.workloads.priority_of, self.workloads.priority_of
        # Work that no workload names has priority 0.
        for name in before.keys() | after.keys():
            priority = after.get(name, 0)
            most_khz[priority] = min(most_khz[priority], old_khz[before.get(name, 0)])
        self._start(self.ladder.highest_within(np.array(list(most_khz.values()))))
        # The rungs of a priority with no work cost nothing, which says nothing of the rungs above them.
        self._climbing_s = _CLIMBING_S if len(most_khz) > 1 or len(old_khz) > 1 else 0.0

    def retarget(self, workload: Workload, workloads: Workloads) -> None:
        self.workload, self.workloads, self.law.is_shared = workload, workloads, bool(workload.config.budget)
        if not workload.config.budget:
            self.set_cap(workload.aim.goal.target or 0.0)

    def need(self, now: float) -> PowerNeed:
        return PowerNeed(self.law.wanted_watts, self.report(now).value or 0.0, self.law.peak_watts)

    def set_cap(self, cap_watts: float) -> None:
        self._cap_watts = cap_watts
        if self._reported and not 1 / TOLERANCE < cap_watts / self._reported_cap_watts < TOLERANCE:
            # What was found of another cap says nothing of this one.
            self._reported = None
        self.law.retarget(cap_watts)

    def review_load(self, seen: Seen) -> float:
        """Returns the share of its busiest CPU."""
        sample, cpus = seen.sample, self.workload.cpu_index
        self._busy = sample.busy[cpus]
        self._load.follow(sample.now, [sample.seconds], [float(self._busy.dot(seen.clocks[cpus]))], [0.0])
        self._load.learn_noise()
        return float(self._busy.max())

    def hold(self, seen: Seen, *, idle: bool) -> None:
        """Without a reading, the last ceiling stays."""
        assert seen.metered
        sample, subject = seen.sample, self.workload.subject
        watts = sum([seen.metered.package_watts[package] for package in self._packages])
        self._unmetered_s = 0.0 if watts > 0 else self._unmetered_s + sample.seconds
        if self._fault:
            self._problems.report("sensor", subject, f"{self._fault}; the last ceiling stays until it does")
        else:
            self._problems.clear("sensor", subject)
        try:
            if idle or self._fault:
                self.law.rest(sample.seconds, watts)
            elif watts > 0:
                busy = sample.busy[self.workload.cpu_index]
                in_force, reach = self._in_force(seen, busy)
                self.law.step(sample.seconds, watts, busy, in_force, self._instructions_per_s(seen), reach)
        except Exception as error:
            self._problems.report(
                "internal", subject, f"{fault_of(error, self._problems)}. The cap starts again", counted=True
            )
            # Even a law that failed at every step would so bring the power under the cap.
            rung = self.law.setting.core
            self._start(max(rung - 1, 0) if watts > TOLERANCE * self.law.cap_watts else rung)

    def report(self, now: float) -> Report:
        """Its watts are a reading of the meter, so they are rounded, and move as seldom as the meter's own."""
        if not self._reported or not 0 <= now - self._reported[0] < COARSE_S or self._reported[1].value is None:
            report = self.law.report()
            value, attainment = (number and float(f"{number:.3g}") for number in (report.value, report.attainment))
            self._reported = now, report._replace(value=value, attainment=attainment)
            self._reported_cap_watts = self.law.cap_watts
        return self._reported[1]

    def standing(self) -> Standing:
        load, is_open = self._load, self.law.setting == self.ladder.levels.top
        return Standing(self._busy, (load.level, load.deviation()), load.innovations, is_open, self._fault)

    def close(self) -> None:
        for kind in ("sensor", "internal"):
            self._problems.forget(kind, self.workload.subject)

    @property
    def _fault(self) -> str:
        return "the energy meter gives no reading" if self._unmetered_s > _METER_PATIENCE_S else ""

    def _start(self, rung: int) -> None:
        self.law = PowerLaw(self._cap_watts, self.ladder, self._power, self._interval_s, rung)
        if self.workload.config.budget:
            self.law.is_shared = True
            self.law.rest(0.0, 0.0)

    def _instructions_per_s(self, seen: Seen) -> float:
        """0 if that is not known. Counts that span several steps may span several settings too."""
        if not self.law.wants_counts:
            self._instructions.skip_to(seen.counted)
            return 0.0
        rates = self._instructions.rates([seen], np.array([seen.sample.seconds]), seen.sample.busy[None])
        return rates.total if rates and rates.seconds < 1.5 * seen.sample.seconds else 0.0

    def _in_force(self, seen: Seen, busy: Array) -> tuple[Setting, int]:
        """The setting that held during the step, and the highest rung that may come next."""
        workload, (rung, uncore), reach = self.workload, self.law.setting, self.ladder.levels.top.core
        policies, in_force = workload.policy_index, seen.in_force
        if workload.uncores:
            uncore = in_force.uncore_level(workload.levels, workload.uncores)
        as_asked = not workload.place and np.array_equal(in_force.ceiling_khz[policies], self.ceilings_khz[-1])
        if as_asked and self._climbing_s <= 0:
            return Setting(rung, uncore), reach
        working = (busy > 0) & workload.cpu_mask[workload.cpu_index]
        ranks = workload.levels.topology.per_cpu(self.workloads.ranks(in_force.priorities[policies]))[working]
        if self._climbing_s > 0:
            self._climbing_s -= seen.sample.seconds
            # For the first second, the priorities that were in force may still be the old ones.
            reach = rung if self._climbing_s > _CLIMBING_S - WINDOW_S else self.ladder.next_for(rung, ranks)
        return Setting(
            self.ladder.in_force(rung, in_force.levels(workload.levels, policies)[working], ranks), uncore
        ), reach
