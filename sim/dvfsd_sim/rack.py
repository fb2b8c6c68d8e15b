"""Six simulated hosts that share one power budget, beside the same hosts under equal fixed caps."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dvfsd.budgets.admin import set_total
from dvfsd.budgets.link import Link
from dvfsd.budgets.member import Identity, Member
from dvfsd.config import BudgetConfig, Config, StoreConfig, workload_of
from dvfsd.core.arrays import Array
from dvfsd.daemon import Cycle
from dvfsd_sim.apps import Spin
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.memory_store import MemoryStore
from dvfsd_sim.scenario import load_scenario

NAME, DURATION_S = "rack", 120
DESCRIPTION = "Six hosts share a power budget while their work moves and the total falls"
FALLBACK_WATTS = 22.0
TOTALS_WATTS = {0: 240.0, 90: 180.0}  # from each second on
# When each host has work.
BUSY_S = ((0, math.inf), (0, math.inf), (0, 30), (30, math.inf), (60, math.inf), (60, 75))
# A promise about the sum is over this long, and a lowered total is allowed as long again.
WINDOW_S = 5


class Run(NamedTuple):
    """The arrays are [second, host]."""

    caps_watts: Array
    drawn_watts: Array
    items: float

    @property
    def worst_ratio(self) -> float:
        """Of the sum that was drawn over any WINDOW_S to the total, once the hosts have started."""
        sums = np.convolve(self.drawn_watts.sum(axis=1), np.ones(WINDOW_S) / WINDOW_S, "valid")
        totals = [total_watts(max(second - WINDOW_S, 0)) for second in range(len(sums))]
        return float(np.max((sums / totals)[WINDOW_S:]))


def total_watts(second: float) -> float:
    return [watts for start, watts in TOTALS_WATTS.items() if start <= second][-1]


class _Host:
    def __init__(self, number: int, seed: int, store: MemoryStore | None) -> None:
        scenario = load_scenario("capped")
        self._scenario = replace(scenario, load=replace(scenario.load, stalls=(0.1,)), governor="performance")
        self._number, self._seed, self._store = number, seed * len(BUSY_S) + number, store
        self.backend = SimBackend(self._scenario, self._seed)
        self._job = self.backend.plant.app
        self._link: Link | None = None
        self._now = self._step_at = self._exchange_at = 0.0
        self.cycle = Cycle(self.config(0), self.backend, self._seed, self._join)

    @property
    def items(self) -> float:
        return self._job.done

    def config(self, second: int) -> Config:
        cap = {"target": f"{total_watts(second) / len(BUSY_S)}W"}
        keys = {"goal": "power"} | ({"budget": NAME, "fallback": f"{FALLBACK_WATTS}W"} if self._store else cap)
        workload = workload_of(keys, NAME, Path(), "cap", simulated=True)
        return replace(self._scenario.config(), workloads=(workload,), budgets=StoreConfig())

    @property
    def next_at(self) -> float:
        return min(self._step_at, self._exchange_at if self._link else math.inf)

    def act(self) -> None:
        self._now, (start_s, end_s), plant = self.next_at, BUSY_S[self._number], self.backend.plant
        if self._link and self._now < self._step_at:
            self._exchange_at = self._now + self._link.exchange()
            return
        # Work that arrived since the last step is taken to have come just after it, which is the worst moment.
        plant.app = (
            self._job if start_s <= self._now < end_s else Spin(plant.scenario.load, plant.work, self._job.speeds)
        )
        self._step_at = self.cycle.step(self._now)

    def _join(self, budget: BudgetConfig, _: StoreConfig) -> Link:
        assert self._store
        member = Member(Identity(f"host{self._number + 1}", "", ""), budget.fallback_watts, budget.priority)
        self._link = Link(member, self._store, lambda: NAME, clock=lambda: self._now, seed=self._seed)
        return self._link


def play_rack(seed: int, *, shared: bool) -> Run:
    store = MemoryStore() if shared else None
    hosts = [_Host(number, seed, store) for number in range(len(BUSY_S))]
    caps_watts, meters = [], [[(0.0, 0.0)] for _ in hosts]
    with ExitStack() as stack:
        for host in hosts:
            stack.enter_context(host.cycle)
        for second in range(DURATION_S):
            if second in TOTALS_WATTS:
                _change_total(hosts, store, second)
            while (host := min(hosts, key=lambda host: host.next_at)).next_at <= second + 1:
                host.act()
                meters[hosts.index(host)].append((host.backend.plant.now, host.backend.plant.joules))
            caps_watts.append([host.cycle.caps.cap_watts("cap") for host in hosts])
    joules = [np.interp(np.arange(DURATION_S + 1), *np.array(meter).T) for meter in meters]
    return Run(np.array(caps_watts), np.diff(joules).T, sum(host.items for host in hosts))


def _change_total(hosts: Sequence[_Host], store: MemoryStore | None, second: int) -> None:
    if store:
        set_total(store, NAME, total_watts(second))
        return
    for host in hosts:
        host.cycle.reload(host.config(second))
