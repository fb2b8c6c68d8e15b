"""Turns each workload's plan into claims on the clocks where it runs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.readings import LEAST_COUNTED_BUSY, SATURATED
from dvfsd.core.topology import Band
from dvfsd.cycle.confinement import Confinement
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.place.sharing import Occupancy, Sharing
from dvfsd.cycle.workload import Workload, Workloads


class Claims(NamedTuple):
    """What the workloads and the bystanders want of each clock, before any cap."""

    band: Band
    uncore_khz: dict[int, float]  # by package, for those that are steered
    ranks: Array  # [party, policy]: each program's rank, and last that of all the other work
    occupancy: Occupancy | None  # None while no program is followed


class Placement:
    """On a shared clock, the more demanding workload wins."""

    def __init__(self, workloads: Workloads, before: "Placement | None") -> None:
        self._workloads, self._topology = workloads, workloads.topology
        self._by_name = {workload.name: workload for workload in workloads.goals}
        self._covering = [workload for workload in workloads.running if workload.covers_the_rest]
        self._with_uncore = [workload for workload in workloads.goals if workload.uncores]
        self._plans = {workload.name: OPEN for workload in workloads.running}
        self.bands = {
            workload.name: workload.levels.open_band for workload in workloads.running
        }  # what each wants
        self._by_thread: dict[str, Plan] = {}  # those whose claims depend on how busy each thread is just now
        self._rest, self._ranks = self._rest_band(), self._party_ranks()
        self._sharing: Sharing | None = None
        if workloads.programs:
            self._sharing = Sharing(workloads, before._sharing if before else None)
        self.occupancy: Occupancy | None = None  # as of the last claims
        self._confinement = Confinement()

    def confine(self, confinement: Confinement) -> None:
        """Must be followed by `place`."""
        before, self._confinement = self._confinement, confinement
        if self._sharing:
            self._sharing.confine(confinement)
            for workload in self._workloads.programs:
                if workload.place and workload.place.key in before.clamped ^ confinement.clamped:
                    self._want(self._sharing, workload)

    def observe(self, seen: Seen, *, review: bool) -> bool:
        """Returns whether the claims may have changed, because someone has moved."""
        if not (self._sharing and seen.presence):
            return False
        return self._sharing.observe(seen.presence, seen.sample.seconds, review=review) or bool(self._by_thread)

    def wait_s(self) -> float:
        """Until the next look at who is where."""
        return self._sharing.step_s if self._sharing else math.inf

    def place(self, seen: Seen | None, plans: Mapping[str, Plan], caps_khz: Array | None) -> Claims:
        """`plans` has those that have changed. `caps_khz` is what the caps allow, as [rank, policy]."""
        plans = {**self._by_thread, **plans}
        self._by_thread = {name: plan for name, plan in plans.items() if plan.light_speed or plan.saturated_speed}
        for name, plan in plans.items():
            workload = self._by_name[name]
            if workload.covers_the_rest and self._workloads.has_unfound:
                plan = Plan(floor=plan.floor)
            self._plans[name] = plan
            self.bands[name] = _band(workload, plan, seen)
            if self._sharing and workload.place:
                self._want(self._sharing, workload)
        if any(workload.name in plans for workload in self._covering):
            self._rest = self._rest_band()
        if not self._sharing:
            return Claims(self._rest, self._uncore_khz(None), self._ranks, None)
        if caps_khz is not None:
            caps_khz = caps_khz[self._ranks, np.arange(self._ranks.shape[1])] if len(caps_khz) > 1 else caps_khz
        band, self.occupancy = self._sharing.band(self._rest, caps_khz)
        return Claims(band, self._uncore_khz(self.occupancy.here), self._ranks, self.occupancy)

    def _want(self, sharing: Sharing, workload: Workload) -> None:
        """A clamp only lowers a speed, so a service that needs more than the governor gives has a floor too."""
        band, open_band = self.bands[workload.name], workload.levels.open_band
        if workload.name in self._workloads.shadows:
            band = Band(open_band.floor_khz, open_band.floor_khz)
        elif workload.place and workload.place.key in self._confinement.clamped:
            needs_floor = workload.serves and self._plans[workload.name].speed == 1
            band = Band(band.floor_khz, open_band.ceiling_khz) if needs_floor else open_band
        sharing.want(workload.name, band)

    def _rest_band(self) -> Band:
        """What the workloads that name no program ask for. Where there is none, the band is open."""
        topology = self._topology
        if len(self._covering) == 1 and self._covering[0].levels.topology is topology:
            return self.bands[self._covering[0].name]
        floor_khz, ceiling_khz = topology.bottom_khz.copy(), np.zeros(len(topology.policies))
        for workload in self._covering:
            mask, band = workload.mask, self.bands[workload.name]
            floor_khz[mask] = np.maximum(floor_khz[mask], band.floor_khz)
            ceiling_khz[mask] = np.maximum(ceiling_khz[mask], band.ceiling_khz)
        return Band(floor_khz, np.where(ceiling_khz > 0, ceiling_khz, topology.top_khz))

    def _party_ranks(self) -> Array:
        """Work that no workload covers has priority 0."""
        rank_of, count = self._workloads.priorities.index, len(self._topology.policies)
        rest = np.full(count, rank_of(0))
        for workload in sorted(self._covering, key=lambda workload: workload.config.priority):
            rest[workload.mask] = rank_of(workload.config.priority)
        return np.array([*(np.full(count, rank_of(w.config.priority)) for w in self._workloads.programs), rest])

    def _uncore_khz(self, here: Array | None) -> dict[int, float]:
        """A package's uncore is lowered only as far as everyone on it asks."""
        topology, chosen = self._topology, {}
        for package in {package for workload in self._with_uncore for package in workload.uncores}:
            rest = next((each for each in self._with_uncore if package in each.uncores and not each.place), None)
            present = [rest]
            if here is not None:
                on_it: Array = here @ (topology.package_index == topology.packages.index(package))
                parties = zip([*self._workloads.programs, rest], on_it.tolist(), strict=True)
                present = [
                    party
                    for party, is_on_it in parties
                    if is_on_it and not (party and party.name in self._workloads.shadows)
                ] or present
            top_khz = float(topology.uncore_steps_khz[package][-1])
            chosen[package] = max(
                self._own_uncore_khz(w) if w and package in w.uncores else top_khz for w in present
            )
        return chosen

    def _own_uncore_khz(self, workload: Workload) -> float:
        return float(workload.levels.uncore_khz[workload.levels.setting(self._plans[workload.name]).uncore])


def _band(workload: Workload, plan: Plan, seen: Seen | None) -> Band:
    """The limits that give the plan's speeds. An idle CPU does not hold up a clock that it shares."""
    levels, topology = workload.levels, workload.levels.topology
    speeds = np.array(plan.speed_by_cpu) if plan.speed_by_cpu else None
    if (plan.light_speed or plan.saturated_speed) and workload.place and seen and seen.presence:
        busy = seen.presence.shares[seen.presence.rows[workload.place.key]]
        light = np.where((busy > 0) & (busy < LEAST_COUNTED_BUSY), plan.light_speed, 0.0)
        speeds = np.maximum(np.where(busy >= SATURATED, plan.saturated_speed, light), plan.speed)
    if speeds is None:
        ceiling_khz = levels.khz[levels.reaching(plan.speed)]
    else:
        speeds = topology.tied(topology.highest(speeds))
        ceiling_khz = levels.khz[levels.reaching(np.where(speeds, speeds, plan.speed)), np.arange(len(speeds))]
    if not plan.floor:
        return Band(levels.open_band.floor_khz, ceiling_khz)
    return Band(np.minimum(levels.khz[levels.reaching(plan.floor)], ceiling_khz), ceiling_khz)
