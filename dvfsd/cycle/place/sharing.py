"""Each clock's band on a host that named programs share: the highest need among those who are there.

Arrays are [party, policy]. The parties are the programs, and last the bystanders.
"""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array, carried
from dvfsd.core.horizons import relaxed_s
from dvfsd.core.plan import WRITE_BURST, WRITES_PER_S
from dvfsd.core.topology import Band
from dvfsd.cycle.confinement import Confinement
from dvfsd.cycle.observe.presence import ROUNDING_S, Presence
from dvfsd.cycle.place.footprints import Footprints, Housekeeping
from dvfsd.cycle.place.loss_account import PROGRAM_LOSS, LossAccount
from dvfsd.cycle.place.migration import Migration
from dvfsd.cycle.workload import Workloads

# A clock that must stay above this share of the need saves too little to be worth slowing anyone for.
_WORTH_THE_RISK = 0.9
# In shorter steps than this, a third of a CPU's work would show as no more than rounding.
_SHORTEST_STEP_S = ROUNDING_S / 0.3


class Occupancy(NamedTuple):
    here: Array  # whether each party is on each clock, or may be again before the next step
    needs_khz: Array
    least_khz: Array | None  # what each party must find wherever it may arrive, if any must


class Sharing:
    def __init__(self, workloads: Workloads, before: "Sharing | None") -> None:
        """What was measured of a party `before` is kept, by its name."""
        programs, topology, interval_s = workloads.programs, workloads.topology, workloads.interval_s
        self._topology, self._interval_s = topology, interval_s
        self._shortest_s = min(max(interval_s / 2, _SHORTEST_STEP_S), interval_s)
        self._longest_s = relaxed_s(interval_s)
        self._rows: dict[str, int] = {workload.name: row for row, workload in enumerate(programs)}
        self._presence_rows = workloads.party_rows
        self._serves = np.array([*(workload.serves for workload in programs), False])
        self._keys = [workload.place.key for workload in programs if workload.place]
        exclusive = frozenset[int]().union(*(each.place.exclusive_cpus for each in programs if each.place))
        open_to_all = topology.covering(frozenset(topology.cpus.tolist()) - exclusive)
        self._allowed = np.array([*(workload.mask for workload in programs), open_to_all])
        self._reach = self._allowed  # the same, within pools or without them
        self._pooled: Array = np.zeros(len(topology.policies), dtype=bool)
        # The programs that are not followed from CPU to CPU, and so are taken to be on all that they can reach.
        self._unfollowed: Array | None = None
        bands = [*(workload.levels.open_band for workload in programs), topology.open_band]
        self._floors_khz, self._needs_khz = (np.array(each) for each in zip(*bands, strict=True))
        self._footprints = Footprints(self._serves, len(topology.policies))
        self._losses, self._migration = LossAccount(*self._allowed.shape), Migration(len(bands))
        self._housekeeping, self._writes = Housekeeping(), _WriteLimit(topology.open_band)
        self.step_s = self._longest_s  # the longest that the next step may be
        self._least: Array = np.zeros(self._allowed.shape)  # the share of its need that each must find on a clock
        if before:
            # Where each party was among those before, or -1.
            old = np.array([*(before._rows.get(name, -1) for name in self._rows), len(before._rows)])
            self._footprints.take_over(before._footprints, old)
            self._losses.take_over(before._losses, old)
            self._migration.take_over(before._migration, old)
            self._housekeeping, self._writes, self.step_s = before._housekeeping, before._writes, before.step_s
            self._least = carried(before._least, old)
            self._pooled = before._pooled

    def confine(self, confinement: Confinement) -> None:
        _, unlocated, pools = confinement
        in_pools = {row: self._topology.covering(pools[key]) for row, key in enumerate(self._keys) if key in pools}
        before, self._pooled = self._pooled, np.any([np.zeros_like(self._pooled), *in_pools.values()], axis=0)
        self._reach = self._allowed & ~self._pooled
        for row, mask in in_pools.items():
            self._reach[row] = mask
        unfollowed = np.array([*(key in unlocated or key in pools for key in self._keys), False])
        self._unfollowed = unfollowed if unfollowed.any() else None
        # The bystanders may be on a clock as soon as it is given back, and before they can be seen there.
        self._footprints.expect(-1, before & ~self._pooled)
        self._losses.expect(before & ~self._pooled)

    def want(self, name: str, band: Band) -> None:
        self._floors_khz[self._rows[name]], self._needs_khz[self._rows[name]] = band

    def observe(self, presence: Presence, seconds: float, *, review: bool) -> bool:
        """Returns whether the band may have to change."""
        topology, footprints = self._topology, self._footprints
        by_cpu = presence.shares.take(self._presence_rows, axis=0)
        by_cpu[-1] = self._housekeeping.removed(presence, seconds, topology.per_cpu(footprints.here[-1]))
        if self._unfollowed is not None:
            by_cpu[self._unfollowed] = 0.0
        shares = topology.highest(by_cpu)
        peaks, totals = np.maximum.reduce(shares, axis=1), np.add.reduce(shares, axis=1) + 1e-9
        changed = footprints.update(shares, peaks, totals, seconds)
        changed |= self._migration.update(shares, totals, seconds, review=review)
        self._writes.earn(seconds)
        # Unless it serves requests, a party's threads may all be waiting for the one that is slowed.
        pace_setters = np.where(self._serves, totals, peaks + 1e-9)
        if self._losses.charge(shares, pace_setters, seconds, review=review) or review:
            changed |= self._protect(seconds)
        return changed or self._writes.is_behind

    def band(self, rest: Band, caps_khz: Array | None) -> tuple[Band, Occupancy]:
        """`rest` is what all else asks for. `caps_khz` is the most that the caps would leave each party."""
        here, migrating, tied = self._footprints.here, self._migration.migrating, self._topology.tied
        self._floors_khz[-1], self._needs_khz[-1] = rest
        if self._unfollowed is not None:
            # The kernel's own threads are bystanders that can be seen even in a pool.
            here = np.vstack([((here | self._unfollowed[:, None]) & self._reach)[:-1], here[-1]])
        needs_khz = self._needs_khz if caps_khz is None else np.minimum(self._needs_khz, caps_khz)
        wanted_khz = tied(np.maximum.reduce(self._needs_khz, where=here, initial=0.0))
        empty, empty_khz = wanted_khz == 0, rest.ceiling_khz
        if np.count_nonzero(migrating):
            # The slowest of them sets the empty clocks, since the others have no reason to go there then.
            may_arrive = (migrating & here.any(axis=1))[:, None] & self._reach
            empty_khz = np.minimum(empty_khz, np.minimum.reduce(needs_khz, where=may_arrive, initial=math.inf))
        ceiling_khz = wanted_khz = np.where(empty, empty_khz, wanted_khz)
        least_khz = None
        if np.count_nonzero(self._least):
            least_khz = np.where(self._reach, self._least * needs_khz, 0.0)
            ceiling_khz = np.maximum(wanted_khz, self._topology.steps.round_up(np.maximum.reduce(least_khz)))
        floor_khz = np.maximum(np.maximum.reduce(self._floors_khz, where=here, initial=0.0), rest.floor_khz)
        band = self._writes.limited(Band(floor_khz, ceiling_khz))
        self._losses.note(needs_khz, wanted_khz, band.ceiling_khz)
        self._migration.note(band.ceiling_khz, here, needs_khz, empty & self._reach)
        return band, Occupancy(here, self._needs_khz, least_khz)

    def _protect(self, seconds: float) -> bool:
        """Shorter steps make an arrival cheaper. Where even those leave little to save, no harm is risked."""
        needs_every_clock = self._losses.least_shares(self._shortest_s, repaying=False) > _WORTH_THE_RISK
        step_s = max(self._losses.harmless_step_s(~needs_every_clock), self._shortest_s)
        # A program that moves runs at others' clocks for a step, so it may not take longer ones.
        moving = float(self._footprints.strays[:-1].max()) > PROGRAM_LOSS
        self.step_s = min(step_s, self._interval_s if moving else self._longest_s)
        step_s, before = min(seconds, self.step_s), self._least
        on_usual = np.where(needs_every_clock, 1.0, self._losses.least_shares(step_s))
        on_others = self._losses.least_shares_elsewhere(step_s)
        on_others = np.where(on_others > _WORTH_THE_RISK, on_usual, np.minimum(on_others, on_usual))
        self._least = np.where(self._losses.usual_clocks, on_usual[:, None], on_others[:, None])
        return bool(np.count_nonzero(before != self._least))


class _WriteLimit:
    """Speed is given at once. It is taken away only while a policy has writes in hand for both limits."""

    def __init__(self, band: Band) -> None:
        self._band, self._earned_s = band, 0.0
        self._in_hand: Array = np.full(len(band.floor_khz), WRITE_BURST)
        self.is_behind = False  # some limit is higher than is wanted

    def earn(self, seconds: float) -> None:
        self._earned_s += seconds

    def limited(self, wanted: Band) -> Band:
        in_hand, self._earned_s = np.minimum(self._in_hand + WRITES_PER_S * self._earned_s, WRITE_BURST), 0.0
        before, band, self.is_behind = self._band, wanted, False
        if np.count_nonzero(spent := in_hand < len(wanted)):
            band = Band(
                *(np.where(spent, np.maximum(new, old), new) for new, old in zip(wanted, before, strict=True))
            )
            self.is_behind = bool(np.count_nonzero(np.not_equal(band, wanted)))
        writes = np.add.reduce(np.not_equal(band, before), dtype=int)
        self._band, self._in_hand = band, np.maximum(in_hand - writes, -WRITE_BURST)
        return band
