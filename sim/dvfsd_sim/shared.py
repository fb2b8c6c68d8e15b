"""A host that several unpinned programs share. Each thread has a CPU to itself, and threads change places."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dvfsd_sim.apps import App, Job, Requests
from dvfsd_sim.load import SLOTS_PER_S, Work
from dvfsd_sim.plant import Mark, Plant
from dvfsd_sim.scenario import Program, Scenario

_IMBALANCE = 1.17


class Tenant:
    """One program's own books. Its application knows threads where that of a whole host knows CPUs."""

    def __init__(self, program: Program, host: "SharedPlant", seed: int, cpus: range) -> None:
        self.program, self.cpus, self._host = program, list(cpus), host
        own_cpus = replace(host.scenario.clusters[0], cpus=len(cpus))
        self.scenario = replace(host.scenario, clusters=(own_cpus,), load=program.load, programs=())
        self.work = Work(self.scenario, seed)
        self.app: App = (Job if program.load.job_rate else Requests)(program.load, self.work, [1.0] * len(cpus))
        self.app.latencies_s = None if host.marks is None else []
        self.marks = None if host.marks is None else [Mark(0.0, 0.0, 0.0)]
        self.thread_s, self.cpu_s = np.zeros(len(cpus)), np.zeros(len(host.busy_s))
        self.joules = self.top_done = 0.0  # the former is what its work has added to the idle power
        self.clamp = 1.0  # the share of the top step that the governor may give its threads

    @property
    def now(self) -> float:
        return self._host.now


class _Scheduler(App):
    def __init__(self, host: "SharedPlant") -> None:
        super().__init__(host.scenario.load, host.work, host.app.speeds)
        self._host, self.paces = host, [0.0] * len(self.speeds)
        self.threads = {cpu: (tenant, k) for tenant in host.tenants for k, cpu in enumerate(tenant.cpus)}

    def set_speed(self, cpu: int, speed: float, now: float, halted_s: float) -> None:
        super().set_speed(cpu, speed, now, halted_s)
        if cpu in self.threads:
            tenant, thread = self.threads[cpu]
            tenant.app.set_speed(thread, speed, now, halted_s)

    def swap(self, first: int, second: int) -> None:
        moving = {
            new: self.threads.pop(old) for old, new in ((first, second), (second, first)) if old in self.threads
        }
        for cpu, (tenant, thread) in moving.items():
            self.threads[cpu], tenant.cpus[thread] = (tenant, thread), cpu
            self.set_speed(cpu, self.speeds[cpu], self._host.now, 0.0)

    def run(self, start: float, end: float) -> list[float]:
        busy, domains = [0.0] * len(self.speeds), self._host.domains
        for tenant in self._host.tenants:
            own = tenant.app.run(start, end)
            tenant.thread_s += own
            tenant.cpu_s[tenant.cpus] += own
            for cpu, busy_s, pace in zip(tenant.cpus, own, tenant.app.paces, strict=True):
                busy[cpu], self.paces[cpu] = busy_s, pace
                tenant.joules += domains[cpu].active_watts[domains[cpu].level] * busy_s
        return busy


class SharedPlant(Plant):
    """A service's workers have all the CPUs that the other programs leave."""

    def __init__(self, scenario: Scenario, seed: int, *, scored: bool = False) -> None:
        self.tenants: list[Tenant] = []
        super().__init__(scenario, seed, scored=scored)
        spare, first = len(self.busy_s) - sum(program.load.threads or 0 for program in scenario.programs), 0
        for number, program in enumerate(scenario.programs, 1):
            cpus = range(first, first := first + (program.load.threads or spare))
            self.tenants.append(Tenant(program, self, 1000 * seed + number, cpus))
        self.ceilings_khz = [domain.khz[-1] for domain in self.domains]
        self.app = self._scheduler = _Scheduler(self)
        self._owners: dict[int, Tenant] = {}  # of the CPUs that are in pools
        self._begin_slot()

    def set_pools(self, pools: Mapping[Tenant, frozenset[int]]) -> None:
        """Each has a CPU for every thread of its program. Any other thread there changes places with one."""
        self._owners = {cpu: tenant for tenant, cpus in pools.items() for cpu in cpus}
        for tenant, cpus in pools.items():
            for outside, inside in zip(
                sorted(set(tenant.cpus) - cpus), sorted(cpus - set(tenant.cpus)), strict=False
            ):
                self._scheduler.swap(outside, inside)

    def clamps(self) -> list[float]:
        """For each CPU, that of the thread that has it."""
        threads = self._scheduler.threads
        return [threads[cpu][0].clamp if cpu in threads else 1.0 for cpu in range(len(self.domains))]

    def _move(self, first: int, second: int) -> None:
        if self._owners.get(first) is self._owners.get(second):
            self._scheduler.swap(first, second)

    def _begin_slot(self) -> None:
        if not self.tenants:
            return
        if swap := self.work.move(self._slot, len(self.busy_s)):
            self._move(*swap)
        if self.scenario.flight:
            self._balance()
        for tenant in self.tenants:
            phase = tenant.work.phase(self.now + 1e-6, 0)
            for domain in (self.domains[cpu] for cpu in tenant.cpus):
                if phase != domain.phase or not self._slot:
                    self._set_phase(domain, phase)
            if isinstance(tenant.app, Job):
                tenant.top_done += tenant.app.top_rate(self.now) / SLOTS_PER_S

    def _balance(self) -> None:
        """As Linux's active balancing. A CPU that only serves requests is idle often enough to pull a thread."""
        jobs = [cpu for tenant in self.tenants if isinstance(tenant.app, Job) for cpu in tenant.cpus]
        idle = sorted(set(range(len(self.domains))).difference(jobs), key=self.ceilings_khz.__getitem__)
        for cpu in sorted(jobs, key=self.ceilings_khz.__getitem__):
            if idle and self.ceilings_khz[idle[-1]] > _IMBALANCE * self.ceilings_khz[cpu]:
                self._move(cpu, idle.pop())

    def _end_slot(self) -> None:
        super()._end_slot()
        for tenant in self.tenants if self._slot % SLOTS_PER_S == 0 else ():
            if tenant.marks is not None:
                tenant.marks.append(Mark(self.joules, tenant.app.done, tenant.top_done))


def make_plant(scenario: Scenario, seed: int, *, scored: bool = False) -> Plant:
    return (SharedPlant if scenario.programs else Plant)(scenario, seed, scored=scored)
