"""With no tick lately, as on an idle or nohz_full CPU, scaling_cur_freq gives the floor and not the clock."""

from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band
from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.policies import Found
from dvfsd.linux.sysfs import CPU, Sysfs

# This many steps' worth of work cannot all have fallen between the ticks that a reading would show.
_TICKED_WORK = 2.0
_MAY_BE_TICKLESS = 0.85
_BATCH_STEPS = 10


class FloorReadings:
    """The last other reading stands in for the floor, until so much work is done that a tick must have come."""

    def __init__(self, sysfs: Sysfs, found: Sequence[Found]) -> None:
        self._own_floor_khz = np.array([each.domain.bounds.floor_shown(each.domain.floor.found) for each in found])
        tickless = read_cpus(sysfs, f"{CPU}/nohz_full")
        self._tickless = np.array([not tickless.isdisjoint(each.policy.cpus) for each in found], dtype=bool)
        self._band_bytes = b""  # comparing these is cheaper than working out the floors again
        self._floor_khz = self._assumed_khz = self._own_floor_khz
        self._ticked_khz: Array = np.full(len(found), np.inf)
        self._likely_khz = self._ticked_khz
        self._stale_work: Array = np.zeros(len(found))
        self._batch: list[tuple[Array, Array, Array]] = []

    def corrected(self, instant: Array, band: Band, busy: Array) -> Array:
        if (band_bytes := band.floor_khz.tobytes() + band.ceiling_khz.tobytes()) != self._band_bytes:
            self._band_bytes = band_bytes
            self._floor_khz = np.minimum(np.maximum(band.floor_khz, self._own_floor_khz), band.ceiling_khz)
            self._assumed_khz = np.minimum(self._likely_khz, band.ceiling_khz)
        stale = instant == self._floor_khz
        self._batch.append((instant, stale, busy))
        if len(self._batch) == _BATCH_STEPS:
            self._learn()
            self._assumed_khz = np.minimum(self._likely_khz, band.ceiling_khz)
        return np.where(stale, self._assumed_khz, instant) if np.count_nonzero(stale) else instant

    def _learn(self) -> None:
        (instant, stale, busy), self._batch = map(np.array, zip(*self._batch, strict=True)), []
        highest_khz, work = np.fmax.reduce(instant, where=~stale, initial=0.0), np.add.reduce(busy)
        ticked = highest_khz > 0
        self._stale_work = np.where(ticked, 0.0, self._stale_work + work)
        self._ticked_khz = np.where(ticked, highest_khz, self._ticked_khz)
        self._likely_khz = np.where(self._stale_work > _TICKED_WORK, self._floor_khz, self._ticked_khz)
        self._likely_khz[self._tickless | (work > _MAY_BE_TICKLESS * _BATCH_STEPS)] = np.inf
