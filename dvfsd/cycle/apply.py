"""Apply: hands each decision to the host, and knows which of it took effect."""

import enum

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.cycle.arbitrate import Decision
from dvfsd.cycle.observe.host import InForce
from dvfsd.cycle.workload import Workloads


class Mode(enum.Enum):
    STEERING = enum.auto()
    HOLDBACK = enum.auto()  # the host has its own settings back, within the caps and frequency limits
    RELEASED = enum.auto()  # the host has all its own settings back, and dvfsd only measures


class Applier:
    decision: Decision  # the last that was applied
    in_force: InForce

    def __init__(self, backend: Backend) -> None:
        self._backend, self.mode = backend, Mode.STEERING
        self.unsteered: Array | None = None  # a mask of the policies that no band reaches, if there are any
        self._claim: object = None

    def claim(self, workloads: Workloads, mode: Mode) -> None:
        """Takes the policies that the workloads need in that mode, and gives the others back."""
        self.mode, topology = mode, workloads.topology
        capping = [workload for workload in workloads.running if workload.aim.has_a_cap]
        needy = {
            Mode.STEERING: [workload for workload in workloads.running if not workload.config.dry_run],
            Mode.HOLDBACK: capping + [workload for workload in workloads.running if workload.aim.min_khz],
            Mode.RELEASED: [],
        }
        self.claimed, capped = workloads.covered_by(needy[mode]), workloads.covered_by(capping)
        if (claim := (topology, self.claimed.tobytes(), capped.tobytes())) != self._claim:
            self._claim = claim
            self._backend.claim(self.claimed, capped)
            self._backend.apply_uncore({})
            self.decision = Decision(topology.open_band, {}, np.zeros(len(topology.policies), dtype=int))
            self.find_unsteered()

    def apply(self, decision: Decision | None, now: float) -> None:
        """None is no change. The backend is called even so, since it may have a write to finish."""
        if decision and self.mode is not Mode.RELEASED:
            self._backend.apply(decision.band, now)
            if decision.uncore_khz != self.decision.uncore_khz:
                self._backend.apply_uncore(decision.uncore_khz)
            self.decision = decision
            self._note_in_force()
        else:
            self._backend.apply(self.decision.band, now)

    def find_unsteered(self) -> None:
        backend, hands_off, self.unsteered = self._backend, self._backend.hands_off(), None
        if hands_off or backend.dry_run:
            self.unsteered = np.array(
                [backend.dry_run or p.number in hands_off for p in backend.topology.policies]
            )
        self._note_in_force()

    def _note_in_force(self) -> None:
        (_, ceiling_khz), uncore_khz, priorities = self.decision
        if self.unsteered is not None:
            ceiling_khz = np.where(self.unsteered, self._backend.topology.top_khz, ceiling_khz)
        self.in_force = InForce(ceiling_khz, {} if self._backend.dry_run else uncore_khz, priorities)
