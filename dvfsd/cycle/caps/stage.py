"""All the caps of the host, as one set of ceilings."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import PowerNeed
from dvfsd.core.topology import Band
from dvfsd.cycle.caps.heat import HeatCap
from dvfsd.cycle.caps.power import PowerCap
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Workload, Workloads
from dvfsd.goals import Report

# With no CPU busier than this, whoever's work it is, the host is not heating up.
_COLD_BUSY = 0.07


class Cause(NamedTuple):
    text: str
    khz: Array  # [rank, policy]
    power_cap: str = ""  # the workload whose power cap it is, if it is one


class Ceilings(NamedTuple):
    khz: Array  # [rank, policy]: the lowest of the causes'
    causes: list[Cause]
    floor_khz: Array  # from min_frequency
    uncore_khz: dict[int, float]  # by package


class Caps:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._powers: dict[str, PowerCap] = {}
        self._heats: dict[str, HeatCap] = {}
        self.celsius: float | None = None

    def cover(self, workloads: Workloads, observer: Observer) -> None:
        """Replaces the caps with these workloads'. Each goes on from the one of its name, so that none lapses."""
        self._workloads, self._limits = workloads, _frequency_limits(workloads)
        old_powers, old_heats, self._powers, self._heats = self._powers, self._heats, {}, {}
        for workload in workloads.power_caps:
            self._powers[workload.name] = self._power_cap(workload, observer, old_powers.pop(workload.name, None))
        for gone in old_powers.values():
            gone.close()
        for workload in workloads.running:
            if limit_celsius := workload.aim.max_celsius:
                self._heats[workload.name] = cap = HeatCap(workloads.topology, workload.mask, limit_celsius)
                if workload.name in old_heats:
                    cap.take_over(old_heats[workload.name])
        if not self._heats:
            self.celsius = None
            self._backend.problems.forget("sensor", "temperature")
        self.need_steps = bool(self._powers or self._heats)  # even while no goal is steered
        self.ceilings = self._ceilings()

    def count_on(self) -> list[Array]:
        """Masks of the CPUs whose hardware counters are wanted."""
        return [cap.workload.cpu_mask for cap in self._powers.values() if cap.law.wants_counts]

    def review_load(self, seen: Seen) -> float:
        """Returns the share of the busiest CPU that any power cap covers."""
        return max((cap.review_load(seen) for cap in self._powers.values()), default=0.0)

    def follow_share(self, name: str, share_for: Callable[[PowerNeed], float], now: float) -> bool:
        """Sets that workload's cap to its share of a budget. Returns whether the ceilings have changed."""
        if not (cap := self._powers.get(name)):
            return False
        before = cap.law.setting
        if (share_watts := share_for(cap.need(now))) != cap.law.cap_watts:
            cap.set_cap(share_watts)
        if cap.law.setting != before:
            self.ceilings = self._ceilings()
        return cap.law.setting != before

    def cap_watts(self, name: str) -> float | None:
        return self._powers[name].law.cap_watts if name in self._powers else None

    def hold(self, seen: Seen, *, review: bool, idle: bool) -> bool:
        """Returns whether the ceilings may have changed."""
        changed = bool(self._heats) and review and self._follow_temperature(seen)
        for cap in self._powers.values():
            before = cap.law.setting
            cap.hold(seen, idle=idle)
            changed |= cap.law.setting != before
        if changed:
            self.ceilings = self._ceilings()
        return changed

    def wait_s(self) -> float:
        return min([math.inf] + [cap.law.next_s for cap in self._powers.values()])

    def report(self, workload: Workload, now: float) -> Report:
        return self._powers[workload.name].report(now)

    def standing(self, workload: Workload) -> Standing:
        return self._powers[workload.name].standing()

    def _power_cap(self, workload: Workload, observer: Observer, old: PowerCap | None) -> PowerCap:
        workloads = self._workloads
        if old and old.workload.is_retargeted_as(workload) and workloads.ranks_alike(old.workloads):
            old.retarget(workload, workloads)
            return old
        cap = PowerCap(workload, workloads, observer, self._backend.problems)
        if old:
            old.close()
            cap.take_over(old)
        return cap

    def _follow_temperature(self, seen: Seen) -> bool:
        in_force = any(cap.ceiling_khz is not None for cap in self._heats.values())
        # Reading a sensor takes a thread, which an idle host is spared unless a cap is in force.
        if seen.sample.busy.max() < _COLD_BUSY and not in_force:
            return False
        self.celsius = self._backend.temperature_celsius()
        if self.celsius is None:
            outcome = "the last ceiling stays until one does" if in_force else "max_temperature is not held"
            self._backend.problems.report("sensor", "temperature", f"no CPU sensor answers; {outcome}")
            return False
        self._backend.problems.clear("sensor", "temperature")
        for cap in self._heats.values():
            cap.review(self.celsius, seen.sample)
        return True

    def _ceilings(self) -> Ceilings | None:
        topology, causes, uncore_khz = self._workloads.topology, [], dict[int, float]()
        shape = len(self._workloads.priorities), len(topology.policies)
        for name, cap in self._powers.items():
            workload, khz = cap.workload, np.full(shape, math.inf)
            khz[:, workload.mask] = cap.ceilings_khz[:, workload.mask[workload.policy_index]]
            causes.append(Cause(f"the power cap of {workload.subject}", khz, name))
            uncore_khz |= dict.fromkeys(
                workload.uncores, float(workload.levels.uncore_khz[cap.law.setting.uncore])
            )
        for name, heat in self._heats.items():
            if heat.ceiling_khz is not None:
                causes.append(
                    Cause(f"the temperature limit of workload {name!r}", np.broadcast_to(heat.ceiling_khz, shape))
                )
        if self._limits:
            causes.append(Cause("a max_frequency", np.broadcast_to(self._limits.ceiling_khz, shape)))
        if not causes:
            return None
        floor_khz = self._limits.floor_khz if self._limits else topology.bottom_khz
        return Ceilings(reduce(np.minimum, (cause.khz for cause in causes)), causes, floor_khz, uncore_khz)


def _frequency_limits(workloads: Workloads) -> Band | None:
    """A program's limits cover every CPU that it may use, and no program passes the limits of the CPUs it is on.

    Without programs this is None, since each goal's own levels then keep within its limits.
    """
    if not (workloads.programs and any(w.aim.min_khz or w.aim.max_khz for w in workloads.running)):
        return None
    topology = workloads.topology
    floor_khz, own_khz, rest_khz = (
        topology.bottom_khz.copy(),
        topology.top_khz.copy(),
        np.zeros(len(topology.policies)),
    )
    for workload in workloads.running:
        mask = workload.mask
        lowest_khz, highest_khz = (khz[mask[workload.policy_index]] for khz in workload.levels.open_band)
        floor_khz[mask] = np.maximum(floor_khz[mask], lowest_khz)
        if workload.place:
            own_khz[mask] = np.minimum(own_khz[mask], highest_khz)
        elif workload.covers_the_rest:
            rest_khz[mask] = np.maximum(rest_khz[mask], highest_khz)
    return Band(floor_khz, np.where(rest_khz > 0, np.minimum(own_khz, rest_khz), own_khz))
