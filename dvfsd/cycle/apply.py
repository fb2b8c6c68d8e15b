"""Hands each decision to the host, and knows which of it took effect."""

import enum
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.cycle.arbitrate.arbiter import Decision
from dvfsd.cycle.workload import InForce, Workload


class Mode(enum.Enum):
    STEERING = enum.auto()
    HOLDBACK = enum.auto()  # the host has its own settings back, within the caps and frequency limits
    RELEASED = enum.auto()  # the host has all its own settings back, and dvfsd only measures


class Applier:
    in_force: InForce

    def __init__(self, backend: Backend) -> None:
        self._backend, self.mode = backend, Mode.STEERING
        self.unsteered: Array | None = None  # a mask of the policies that no band reaches, if there are any
        self._claim: object = None

    def enlist(self, workloads: Sequence[Workload]) -> None:
        """Takes the policies that these need in the present mode, and gives the others back."""
        topology, nothing = self._backend.topology, np.zeros(len(self._backend.topology.policies), dtype=bool)
        limited = [w for w in workloads if w.capping or w.aim.min_khz]
        needy = {Mode.STEERING: workloads, Mode.HOLDBACK: limited, Mode.RELEASED: []}[self.mode]
        self.claimed: Array = np.any([nothing, *(w.mask for w in needy)], axis=0)
        capping = np.any([nothing, *(w.mask for w in workloads if w.capping)], axis=0)
        if (claim := (topology, self.claimed.tobytes(), capping.tobytes())) != self._claim:
            self._claim, self._uncore_khz = claim, dict[int, float]()
            self._backend.claim(self.claimed, capping)
            self._backend.apply_uncore({})
            self._open = self.decision = Decision(topology.open_band, {}, nothing.astype(int))
            self.look()

    def apply(self, decision: Decision, now: float) -> None:
        decision = self._open if self.mode is Mode.RELEASED else decision
        self._backend.apply(decision.band, now)
        if decision is not self.decision:
            if decision.uncore_khz != self._uncore_khz:
                self._uncore_khz = decision.uncore_khz
                self._backend.apply_uncore(decision.uncore_khz)
            self.decision = decision
            self._note()

    def look(self) -> None:
        """Finds the policies that cannot be steered just now."""
        backend, hands_off, self.unsteered = self._backend, self._backend.hands_off(), None
        if hands_off or backend.dry_run:
            self.unsteered = np.array(
                [backend.dry_run or p.number in hands_off for p in backend.topology.policies]
            )
        self._note()

    def _note(self) -> None:
        (_, ceiling_khz), uncore_khz, ranks = self.decision
        if self.unsteered is not None:
            ceiling_khz = np.where(self.unsteered, self._backend.topology.top_khz, ceiling_khz)
        self.in_force = InForce(ceiling_khz, {} if self._backend.dry_run else uncore_khz, ranks)
