"""The simulated machine, with its application running."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from dvfsd.inputs.surface import Surface
from dvfsd_sim.apps import App, Job, Requests, Spin
from dvfsd_sim.hardware import Domain
from dvfsd_sim.load import SLOTS_PER_S, Work
from dvfsd_sim.scenario import Phase, Scenario

_AMBIENT_CELSIUS, _FULL_LOAD_RISE_CELSIUS, _THERMAL_S = 35.0, 60.0, 8.0
# Instructions for each cycle at the top step: of a program that never waits, and lost for each unit of stall.
_BEST_IPC, _IPC_LOST = 2.4, 2.1


class Governor(Protocol):
    @property
    def period_s(self) -> float: ...

    def __call__(self, plant: "Plant") -> Sequence[int]:
        """A level for each domain."""


class Mark(NamedTuple):
    """Running totals, taken at each whole second."""

    joules: float
    done: float
    top_done: float  # what the top step would have done


class Books(Protocol):
    """What an application is judged from, be it a whole host's or one of several."""

    scenario: Scenario
    work: Work
    app: App
    marks: list[Mark] | None

    @property
    def now(self) -> float: ...


class Plant:
    def __init__(self, scenario: Scenario, seed: int, *, scored: bool = False) -> None:
        self.scenario, self.work = scenario, Work(scenario, seed)
        self.domains: list[Domain] = []
        count = 0
        for cluster in scenario.clusters:
            size = cluster.cpus if cluster.shared else 1
            self.domains += [Domain(cluster, range(k, k + size)) for k in range(count, count + cluster.cpus, size)]
            count += cluster.cpus
        speeds = [domain.speeds[-1] for domain in self.domains for _ in domain.cpus]
        self.app: App = (Job if scenario.load.job_rate else Requests)(scenario.load, self.work, speeds)
        self.now = self.joules = self._top_done = self._slot_joules = 0.0
        self.busy_s = [0.0] * count
        self.cycles = [0.0] * len(self.domains)  # kHz × busy seconds
        self.instructions, self.cpu_cycles = [0.0] * count, [0.0] * count  # kept only once `counting`
        self.counting, self.celsius = False, _AMBIENT_CELSIUS
        self.uncore, self.version = len(scenario.uncore.khz) - 1, 0  # the latter rises when the curves change
        self._uncore_watts = 0.0
        self.marks = [Mark(0.0, 0.0, 0.0)] if scored else None
        self.app.latencies_s = [] if scored else None
        self._full_watts = sum(domain.busy_watts[-1] * len(domain.cpus) for domain in self.domains)
        self._slot = 0
        self._begin_slot()

    def play(self, governor: Governor, until: float) -> "Plant":
        while self.now < until - 1e-9:
            self.set_levels(governor(self))
            self.advance(min(self.now + governor.period_s, until))
        return self

    def spin(self, cpus: Collection[int]) -> None:
        """Replace the application with a load that keeps just these CPUs busy."""
        self.app = spin = Spin(self.scenario.load, self.work, self.app.speeds)
        spin.busy_cpus = cpus

    def set_levels(self, levels: Sequence[int]) -> None:
        for domain, level in zip(self.domains, levels, strict=True):
            if level != domain.level:
                domain.level = level
                for cpu in domain.cpus:
                    self.app.set_speed(cpu, domain.speeds[level], self.now, domain.switch_s)

    def set_uncore(self, level: int) -> None:
        if level != self.uncore:
            self.uncore, self._uncore_watts = level, self.uncore_watts(level)
            for domain in self.domains:
                self._set_phase(domain, domain.phase)

    def uncore_watts(self, level: int) -> float:
        """Against its top step, so never above 0."""
        return self.scenario.uncore.watts * (self.scenario.uncore.shares[level] ** 2 - 1)

    def advance(self, until: float) -> None:
        while self.now < until - 1e-9:
            edge = (self._slot + 1) / SLOTS_PER_S
            self._run(edge if until > edge - 1e-9 else until)
            if self.now == edge:
                self._end_slot()
                self._begin_slot()

    def _run(self, end: float) -> None:
        seconds, busy = end - self.now, self.app.run(self.now, end)
        self.now, self.busy_s = end, [total + more for total, more in zip(self.busy_s, busy, strict=True)]
        self.joules += self._uncore_watts * seconds
        if self.counting:
            self._count(busy)
        for index, domain in enumerate(self.domains):
            level, busy_s = domain.level, sum(busy[domain.cpus.start : domain.cpus.stop])
            self.joules += (
                domain.idle_watts[level] * len(domain.cpus) * seconds + domain.active_watts[level] * busy_s
            )
            self.cycles[index] += domain.khz[level] * busy_s

    def _count(self, busy_s: list[float]) -> None:
        paces = self.app.paces
        for domain in self.domains:
            stall = 1 - domain.phase.speeds[-1][0] if isinstance(domain.phase, Surface) else domain.phase
            top_rate = 1e3 * domain.khz[-1] / domain.capacity * (_BEST_IPC - _IPC_LOST * stall)
            for cpu in domain.cpus:
                self.instructions[cpu] += top_rate * paces[cpu] * busy_s[cpu]
                self.cpu_cycles[cpu] += 1e3 * domain.khz[domain.level] * busy_s[cpu]

    def _set_phase(self, domain: Domain, phase: Phase) -> None:
        domain.run(phase, self.scenario.uncore.shares[self.uncore])
        for cpu in domain.cpus:
            self.app.set_speed(cpu, domain.speeds[domain.level], self.now, 0.0)

    def _begin_slot(self) -> None:
        app, threads = self.app, {}
        if isinstance(app, Job):
            if swap := self.work.move(self._slot, len(self.busy_s)):
                app.places = [dict(zip(swap, swap[::-1], strict=True)).get(cpu, cpu) for cpu in app.places]
                self.version += 1
            threads = {cpu: thread for thread, cpu in enumerate(app.places)}
        for domain in self.domains:
            thread = threads.get(domain.cpus.start, 0)
            phase = 0.0 if isinstance(app, Spin) else self.work.phase(self.now + 1e-6, thread)
            if phase != domain.phase:
                self.version += 1
                self._set_phase(domain, phase)
        if isinstance(self.app, Job):
            self._top_done += self.app.top_rate(self.now) / SLOTS_PER_S

    def _end_slot(self) -> None:
        self._slot += 1
        watts, self._slot_joules = (self.joules - self._slot_joules) * SLOTS_PER_S, self.joules
        settled = _AMBIENT_CELSIUS + _FULL_LOAD_RISE_CELSIUS * watts / self._full_watts
        self.celsius += (settled - self.celsius) / (_THERMAL_S * SLOTS_PER_S)
        if self.marks is not None and self._slot % SLOTS_PER_S == 0:
            self.marks.append(Mark(self.joules, self.app.done, self._top_done))
