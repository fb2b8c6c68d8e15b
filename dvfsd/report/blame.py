"""Why a program saves less than it could: where it runs, and who holds its clocks up."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array, carried
from dvfsd.core.horizons import RECENT_S, REVIEW_S
from dvfsd.core.topology import Topology
from dvfsd.core.units import show_cpus
from dvfsd.cycle.observe.presence import Presence
from dvfsd.cycle.place.sharing import Occupancy
from dvfsd.cycle.workload import Workloads

BYSTANDERS = "bystanders"
# Less of a program's work than this is not worth a mention, and nor are more parties than this.
_NOTABLE, _MOST_NAMED = 0.1, 3
# A service is given this many times the CPUs that it keeps busy, so that it has room at a lower clock.
_ROOM = 2.0


class Whereabouts(NamedTuple):
    runs_on: str = ""
    busy_cpus: float = 0.0
    held_up_by: Mapping[str, float] = {}  # the share of its work, by party
    allowed_cpus: str = ""  # those that it should have to itself, if that would help
    other_cpus: str = ""  # and those that are then left for the others


class Blame:
    """Fading sums over the reviews, by party."""

    def __init__(self) -> None:
        self._names: list[str] = []  # of the programs
        self._held_cpus: Array = np.zeros((1, 1))  # [whose work, held up by whom]
        self._cpus: Array = np.zeros(1)  # that each kept busy
        self._reviews: Array = np.zeros(1)

    def review(self, workloads: Workloads, occupancy: Occupancy, presence: Presence, ceiling_khz: Array) -> None:
        self._follow(workloads)
        topology, (here, needs_khz, least_khz) = workloads.topology, occupancy
        rows = workloads.party_rows
        asks_khz = np.where(here, needs_khz, 0.0)
        asks_khz = topology.tied(asks_khz if least_khz is None else np.maximum(asks_khz, least_khz))
        highest = asks_khz.argmax(axis=0)
        is_held = topology.per_cpu(np.minimum(ceiling_khz, asks_khz.max(axis=0)) > needs_khz)
        party, cpu = (is_held & (presence.shares[rows] > 0)).nonzero()
        keep = 1 - REVIEW_S / RECENT_S
        self._held_cpus *= keep
        np.add.at(self._held_cpus, (party, topology.per_cpu(highest)[cpu]), presence.shares[rows[party], cpu])
        self._cpus, self._reviews = keep * self._cpus + presence.cpus[rows], keep * self._reviews + 1

    def held_shares(self, workloads: Workloads) -> dict[str, float]:
        """By program, the share of its work whose clock others hold up."""
        self._follow(workloads)
        shares = np.add.reduce(self._held_cpus, axis=1) / (self._cpus + 1e-9)
        return dict(zip(self._names, shares.tolist(), strict=False))

    def whereabouts(self, workloads: Workloads, occupancy: Occupancy | None) -> dict[str, Whereabouts]:
        self._follow(workloads)
        topology, names, found = workloads.topology, [*self._names, BYSTANDERS], {}
        loads, shares = self._cpus / np.maximum(self._reviews, 1.0), self._held_cpus / (self._cpus[:, None] + 1e-9)
        free = np.ones(len(topology.policies), dtype=bool)
        for row, workload in enumerate(workloads.programs):
            notable = sorted((shares[row] >= _NOTABLE).nonzero()[0].tolist(), key=lambda k: -shares[row, k])
            by, own_cpus = {names[k]: round(float(shares[row, k]), 2) for k in notable[:_MOST_NAMED]}, ""
            # A tenant's CPUs are the kubelet's or Slurm's to choose.
            if by and not workload.config.tenant:
                wanted = max(math.ceil(loads[row] * (_ROOM if workload.serves else 1.0) - _NOTABLE), 1)
                own = _set_apart(topology, free & workload.mask, wanted)
                left = topology.sizes @ (free & ~own)
                if topology.sizes @ own >= wanted and left >= max(loads[row + 1 :].sum() - _NOTABLE, 1):
                    free, own_cpus = free & ~own, _shown(topology, own)
            runs_on = _shown(topology, occupancy.here[row]) if occupancy else ""
            found[workload.name] = Whereabouts(runs_on, round(float(loads[row]), 2), by, own_cpus)
        others = _shown(topology, free)
        return {
            name: each._replace(other_cpus=others) if each.allowed_cpus else each for name, each in found.items()
        }

    def _follow(self, workloads: Workloads) -> None:
        if (names := [workload.name for workload in workloads.programs]) != self._names:
            before = {name: row for row, name in enumerate(self._names)}
            rows, self._names = np.array([*(before.get(name, -1) for name in names), len(before)]), names
            self._held_cpus = carried(carried(self._held_cpus, rows).T, rows).T
            self._cpus, self._reviews = carried(self._cpus, rows), carried(self._reviews, rows)


def _set_apart(topology: Topology, allowed: Array, cpus: int) -> Array:
    """Whole clocks from the far end, since CPU 0 has most of the housekeeping."""
    own = np.zeros_like(allowed)
    for clock in np.unique(topology.clocks[allowed])[::-1]:
        if topology.sizes @ own >= cpus:
            break
        own |= topology.clocks == clock
    return own


def _shown(topology: Topology, policies: Array) -> str:
    return show_cpus(topology.cpus[topology.per_cpu(policies)].tolist())
