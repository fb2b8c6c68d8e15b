"""Each clock's band on a host that named programs share: the highest need among those who are there."""

import math
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band, Topology
from dvfsd.cycle.arbitrate.exposure import PROGRAM_LOSS, Exposure
from dvfsd.cycle.arbitrate.flight import Flight
from dvfsd.cycle.arbitrate.footprints import Bystanders, Footprints, carried
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.observe.presence import ROUNDING_S
from dvfsd.cycle.workload import Workload
from dvfsd.goals import WRITES_IN_HAND, WRITES_PER_S

# A clock that must stay above this share of the need saves too little to be worth slowing anyone for.
_WORTH_THE_RISK = 0.9


class Sharing:
    """Arrays are [party, policy]. The parties are the programs, and last all the rest."""

    def __init__(self, topology: Topology, interval_s: float) -> None:
        self._topology, self._interval_s, count = topology, interval_s, len(topology.policies)
        # Shorter steps would show a third of a CPU's work as no more than rounding.
        self._shortest_s = min(max(interval_s / 2, ROUNDING_S / 0.3), interval_s)
        self.programs: list[Workload] = []
        self.footprints, self._exposure, self._bystanders = Footprints(count), Exposure(), Bystanders()
        self._flight = Flight()
        self._least: Array = np.zeros(0)
        self.shares: Array = np.zeros((0, count))  # in the last step
        self._writes: Array = np.full(count, WRITES_IN_HAND)
        self._band, self._earned_s, self._held_back = topology.open_band, 0.0, False
        self.step_s = math.inf  # the longest that the next step may be

    def enlist(self, programs: Sequence[Workload]) -> None:
        before = {workload.name: row for row, workload in enumerate(self.programs)}
        rows = np.array([*(before.get(w.name, -1) for w in programs), len(self.shares) - 1])
        self.programs, self._rows = list(programs), np.array([w.view.row for w in programs], dtype=int)
        self._serves = np.array([*(w.goal.serves for w in programs), False])
        self.footprints.regroup(rows, self._serves)
        self._exposure.regroup(rows)
        self._flight.regroup(rows)
        self._reach = np.array([*(w.mask for w in programs), np.ones_like(programs[0].mask)])
        self._floors_khz, self.needs_khz, self.shares = np.zeros((3, *self._reach.shape))
        self.least_khz: Array | None = None  # what each party must find wherever it may arrive
        self._least, self._inputs = carried(self._least, rows, 0.0), list[object]([None] * (len(rows) + 4))

    def observe(self, seen: Seen) -> None:
        assert seen.presence
        topology, seconds, footprints = self._topology, seen.sample.seconds, self.footprints
        others = self._bystanders.shares(seen.presence, seconds, topology.per_cpu(footprints.here[-1]))
        own = seen.presence.shares.take(self._rows, axis=0)
        self.shares = shares = topology.highest(np.concatenate([own, others[None]]))
        peaks, totals = np.maximum.reduce(shares, axis=1), np.add.reduce(shares, axis=1) + 1e-9
        footprints.update(shares, peaks, totals, seconds)
        self._flight.update(shares, totals, seconds, review=seen.review)
        self._earned_s += seconds
        # Unless it serves requests, a party's threads may all be waiting for the one that is slowed.
        pace_setters = np.where(self._serves, totals, peaks + 1e-9)
        if self._exposure.charge(shares, pace_setters, seconds, review=seen.review) or seen.review:
            self._pace(seconds)

    def band(self, rest: Band, caps_khz: Array | None) -> Band:
        """`rest` is what all else asks for. `caps_khz` is the most that the caps would leave each party."""
        here, fleeing, inputs = self.footprints.here, self._flight.fleeing, self._inputs
        now: list[object] = [
            *(workload.band for workload in self.programs),
            rest,
            here,
            fleeing,
            self._least,
            caps_khz,
        ]
        if not (changed := [k for k, each in enumerate(now) if each is not inputs[k]]) and not self._held_back:
            return self._band
        self._inputs = now
        for row in (k for k in changed if k < len(here)):
            self._floors_khz[row], self.needs_khz[row] = now[row]  # type: ignore[misc]
        needs_khz = self.needs_khz if caps_khz is None else np.minimum(self.needs_khz, caps_khz)

        tied = self._topology.tied
        named_khz = tied(np.maximum.reduce(self.needs_khz[:-1] * here[:-1]))
        others = tied(here[-1])
        idle, wanted_khz = ~others & (named_khz == 0), np.maximum(named_khz, rest.ceiling_khz * others)
        idle_khz = rest.ceiling_khz
        if np.count_nonzero(fleeing):
            # The slowest of them sets the idle clocks, since the others have no reason to go there then.
            lured = (fleeing & here.any(axis=1))[:, None] & self._reach
            idle_khz = np.minimum(idle_khz, np.where(lured, needs_khz, np.inf).min(axis=0))
        wanted_khz = np.where(idle, idle_khz, wanted_khz)
        self.least_khz, ceiling_khz = None, wanted_khz
        if np.count_nonzero(self._least):
            self.least_khz = self._least[:, None] * needs_khz * self._reach
            ceiling_khz = np.maximum(wanted_khz, self._topology.steps.round_up(np.maximum.reduce(self.least_khz)))
        floor_khz = np.maximum(np.maximum.reduce(self._floors_khz * here), rest.floor_khz)
        self._write(floor_khz, ceiling_khz)
        self._exposure.note(needs_khz, wanted_khz, self._band.ceiling_khz if self._held_back else ceiling_khz)
        given_khz = self._band.ceiling_khz
        own_khz = np.where(here, given_khz, np.inf).min(axis=1, keepdims=True)
        self._flight.note(np.maximum(own_khz, needs_khz), given_khz * idle * self._reach)
        return self._band

    def _pace(self, seconds: float) -> None:
        """Shorter steps make an arrival cheaper. Where even those leave little to save, no harm is risked."""
        hopeless = self._exposure.least_shares(self._shortest_s, repaying=False) > _WORTH_THE_RISK
        step_s = max(self._exposure.harmless_step_s(~hopeless), self._shortest_s)
        # A program that moves runs at others' clocks for a step, so its goal may not take longer ones.
        moving = float(self.footprints.strays[:-1].max()) > PROGRAM_LOSS
        self.step_s = min(step_s, self._interval_s) if moving else step_s
        least = np.maximum(self._exposure.least_shares(min(seconds, self.step_s)), hopeless)
        if np.count_nonzero(least) or np.count_nonzero(self._least):
            self._least = least

    def _write(self, floor_khz: Array, ceiling_khz: Array) -> None:
        """Speed is given at once. It is taken away only while that policy has writes in hand."""
        before = self._band
        self._writes, self._earned_s = (
            np.minimum(self._writes + WRITES_PER_S * self._earned_s, WRITES_IN_HAND),
            0.0,
        )
        self._held_back = False
        if self._writes[self._writes.argmin()] < 2:
            wanted, spent = (floor_khz, ceiling_khz), self._writes < 2
            floor_khz, ceiling_khz = (
                np.maximum(new, old * spent) for new, old in zip(wanted, before, strict=True)
            )
            self._held_back = bool(np.count_nonzero(floor_khz + ceiling_khz - wanted[0] - wanted[1]))
        writes = 1.0 * (ceiling_khz != before.ceiling_khz) + (floor_khz != before.floor_khz)
        if np.count_nonzero(writes):
            self._writes = np.maximum(self._writes - writes, -WRITES_IN_HAND)
            self._band = Band(floor_khz, ceiling_khz)
