"""One decision for the host, from what its workloads ask for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.topology import Band
from dvfsd.cycle.arbitrate.caps import Caps
from dvfsd.cycle.arbitrate.heat import Thermostat
from dvfsd.cycle.arbitrate.sharing import Sharing
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.workload import Workload


class Decision(NamedTuple):
    """Never changed in place, so the same object is the same decision."""

    band: Band
    uncore_khz: dict[int, float]  # by package, for those that are steered
    ranks: Array  # each policy's place among the priorities, from the highest


class Arbiter:
    """On a shared clock the more demanding workload wins. A cap wins over both, lowest priority first."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self.thermostat = backend, Thermostat(backend)
        self.sharing: Sharing | None = None  # while any program is followed
        self._site: object = None

    def enlist(self, workloads: Sequence[Workload], priorities: Sequence[int], interval_s: float) -> None:
        self._topology = topology = self._backend.topology
        self.thermostat.enlist(workloads)
        self.caps = Caps(topology, workloads, self.thermostat, len(priorities))
        programs, site = [workload for workload in workloads if workload.place], (topology, interval_s)
        if not programs or not self.sharing or site != self._site:
            self.sharing, self._site = Sharing(topology, interval_s) if programs else None, site
        if self.sharing:
            self.sharing.enlist(programs)
        self._covering = [workload for workload in workloads if workload.covers_the_rest]
        self._with_uncore = [workload for workload in workloads if workload.uncores]

        rest_ranks = np.full(len(topology.policies), len(priorities))
        for workload in self._covering:
            rank = priorities.index(workload.config.priority)
            rest_ranks[workload.mask] = np.minimum(rest_ranks[workload.mask], rank)
        rest_ranks[rest_ranks == len(priorities)] = priorities.index(0)
        own_ranks = (np.full(len(rest_ranks), priorities.index(w.config.priority)) for w in programs)
        self._party_ranks, self._last_rank = np.array([*own_ranks, rest_ranks]), len(priorities) - 1

        self._rest, self._rest_inputs = topology.open_band, list[object]([None] * len(self._covering))
        self._party_caps: tuple[Array | None, Array | None] = None, None
        self._inputs: tuple[object, ...] = (None,) * 3
        self._decision = Decision(topology.open_band, {}, rest_ranks)

    @property
    def longest_step_s(self) -> float:
        return self.sharing.step_s if self.sharing else math.inf

    def decide(self, seen: Seen | None, *, idle: bool = False) -> Decision:
        """With nothing seen, everyone is taken to be where they were."""
        sharing, decision = self.sharing, self._decision
        if seen and seen.review:
            self.thermostat.review(seen.sample, idle=idle)
        band, caps_khz, here = self._rest_band(), self.caps.ceilings_khz(), None
        if sharing:
            if seen:
                sharing.observe(seen)
            band, here = sharing.band(band, self._caps_by_party(caps_khz)), sharing.footprints.here
        last_band, last_caps_khz, last_here = self._inputs
        if band is not last_band or caps_khz is not last_caps_khz or (self._last_rank and here is not last_here):
            ranks, wanted = decision.ranks, band
            if sharing and caps_khz is not None and self._last_rank:
                ranks, wanted = self._ranked(band, sharing, caps_khz)
            decision = Decision(self.caps.applied(wanted, ranks), decision.uncore_khz, ranks)
        if self._with_uncore and (uncore_khz := self._uncore_khz(here)) != decision.uncore_khz:
            decision = decision._replace(uncore_khz=uncore_khz)
        self._inputs, self._decision = (band, caps_khz, here), decision
        return decision

    def _rest_band(self) -> Band:
        """What the workloads that name no program ask for. Where there is none, the band is open."""
        covering, topology = self._covering, self._topology
        if len(covering) == 1 and covering[0].topology is topology:
            return covering[0].band
        if any(workload.band is not old for workload, old in zip(covering, self._rest_inputs, strict=True)):
            floor_khz, ceiling_khz = topology.bottom_khz.copy(), np.zeros(len(topology.policies))
            for workload in covering:
                mask = workload.mask
                floor_khz[mask] = np.maximum(floor_khz[mask], workload.band.floor_khz)
                ceiling_khz[mask] = np.maximum(ceiling_khz[mask], workload.band.ceiling_khz)
            self._rest = Band(floor_khz, np.where(ceiling_khz > 0, ceiling_khz, topology.top_khz))
            self._rest_inputs = [workload.band for workload in covering]
        return self._rest

    def _caps_by_party(self, caps_khz: Array | None) -> Array | None:
        if caps_khz is not self._party_caps[0]:
            columns = np.arange(self._party_ranks.shape[1])
            self._party_caps = caps_khz, None if caps_khz is None else caps_khz[self._party_ranks, columns]
        return self._party_caps[1]

    def _ranked(self, band: Band, sharing: Sharing, caps_khz: Array) -> tuple[Array, Band]:
        """A clock has the highest priority of those on it. One that nobody is on is kept for the highest at work.

        It is then no faster than that one needs, since those who are giving way will arrive there too.
        """
        here, absent = sharing.footprints.here, self._last_rank + 1
        ranks = -self._topology.tied(-np.where(here, self._party_ranks, absent).min(axis=0))
        first = min(int(ranks.min()), self._last_rank)
        needs_khz = (sharing.needs_khz * (self._party_ranks == first) * here.max(axis=1)[:, None]).max(axis=0)
        ceiling_khz = np.minimum(band.ceiling_khz, np.maximum(needs_khz, caps_khz[-1]))
        empty = ranks == absent
        return np.where(empty, first, ranks), band._replace(
            ceiling_khz=np.where(empty, ceiling_khz, band.ceiling_khz)
        )

    def _uncore_khz(self, here: Array | None) -> dict[int, float]:
        """A package's uncore is lowered only as far as everyone on it asks."""
        topology, chosen = self._topology, {}
        parties: list[Workload | None] = [*(self.sharing.programs if self.sharing else ()), None]
        for package in {package for workload in self._with_uncore for package in workload.uncores}:
            whole = next(
                (w for w in self._with_uncore if package in w.uncores and (w.ladder or not w.place)), None
            )
            present = [whole]
            if here is not None and not (whole and whole.ladder):
                on_it = here[:, topology.package_index == topology.packages.index(package)].max(axis=1).tolist()
                present = [party or whole for party, there in zip(parties, on_it, strict=True) if there] or present
            top_khz = float(topology.uncore_steps_khz[package][-1])
            chosen[package] = max(w.uncore_khz if w and package in w.uncores else top_khz for w in present)
        return chosen
