"""Why a program saves less than it could: who holds its clocks up, and which CPUs of its own would end that."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.horizons import RECENT_S
from dvfsd.core.topology import Topology
from dvfsd.core.units import show_cpus
from dvfsd.cycle.arbitrate.footprints import carried
from dvfsd.cycle.arbitrate.sharing import Sharing

BYSTANDERS = "bystanders"
# Less of a program's work than this is not worth a mention.
_NOTABLE = 0.1
# A service is given this many times the CPUs that it keeps busy, so that it has room at a lower clock.
_ROOM = 2.0


class Whereabouts(NamedTuple):
    runs_on: str
    busy_cpus: float
    held_up_by: dict[str, float]  # the share of its work, by party
    allowed_cpus: str  # those that it should have to itself, if that would help
    other_cpus: str  # and those that are then left for the others


class Blame:
    """Fading means over the reviews, by party."""

    def __init__(self) -> None:
        self._sharing: Sharing | None = None
        self._names: list[str] = []

    def enlist(self, sharing: Sharing | None, topology: Topology) -> None:
        if sharing is not self._sharing:
            self._names, self._held, self._load = [], np.zeros((0, 0)), np.zeros((0, 2))
        self._sharing, self._topology = sharing, topology
        if sharing:
            before, self._names = self._names, [*(workload.name for workload in sharing.programs), "\0"]
            rows = np.array([before.index(name) if name in before else -1 for name in self._names])
            self._held = carried(carried(self._held, rows, 0.0).T, rows, 0.0).T  # [whom, by whom]
            self._load = carried(self._load, rows, 0.0)  # the CPUs that it kept busy, and the weight of that mean

    def review(self, ceiling_khz: Array, cpus: Array) -> None:
        """`cpus` is how many each party kept busy in the last step."""
        if not (sharing := self._sharing):
            return
        asks_khz = sharing.needs_khz * sharing.footprints.here
        if sharing.least_khz is not None:
            asks_khz = np.maximum(asks_khz, sharing.least_khz)
        asks_khz = np.array([self._topology.tied(row) for row in asks_khz])
        held = sharing.shares * (np.minimum(ceiling_khz, asks_khz.max(axis=0)) > sharing.needs_khz)
        held *= (cpus / (sharing.shares.sum(axis=1) + 1e-9))[:, None]
        keep = 1 - 1 / RECENT_S
        self._held = keep * self._held + held @ (asks_khz.argmax(axis=0)[:, None] == np.arange(len(held)))
        self._load = keep * self._load + np.c_[cpus, np.ones(len(cpus))]

    def whereabouts(self) -> dict[str, Whereabouts]:
        if not (sharing := self._sharing):
            return {}
        topology, names, found = self._topology, [*self._names[:-1], BYSTANDERS], {}
        loads = self._load[:, 0] / np.maximum(self._load[:, 1], 1.0)
        free = np.ones(len(topology.policies), dtype=bool)
        for row, workload in enumerate(sharing.programs):
            shares = self._held[row] / max(self._load[row, 0], 1e-9)
            by = {names[k]: round(float(shares[k]), 2) for k in np.argsort(-shares)[:3] if shares[k] >= _NOTABLE}
            own = free & False
            if by:
                wanted = math.ceil(loads[row] * (_ROOM if workload.goal.serves else 1.0) - _NOTABLE)
                own = self._set_apart(free, workload.mask, max(wanted, 1), float(loads[row + 1 :].sum()))
                free = free & ~own
            runs_on = self._shown(sharing.footprints.here[row])
            found[workload.name] = Whereabouts(runs_on, round(float(loads[row]), 2), by, self._shown(own), "")
        others = self._shown(free)
        return {name: each._replace(other_cpus=others * bool(each.allowed_cpus)) for name, each in found.items()}

    def _set_apart(self, free: Array, allowed: Array, cpus: int, others_cpus: float) -> Array:
        """Whole clocks from the far end, if enough are left for the others. CPU 0 has most of the housekeeping."""
        topology, own = self._topology, free & False
        for clock in np.unique(topology.clocks[free & allowed])[::-1]:
            if topology.sizes @ own < cpus:
                own |= topology.clocks == clock
        fits = topology.sizes @ own >= cpus and topology.sizes @ (free & ~own) >= max(others_cpus - _NOTABLE, 1)
        return own if fits else np.zeros_like(own)

    def _shown(self, policies: Array) -> str:
        return show_cpus(self._topology.cpus[self._topology.per_cpu(policies)].tolist())
