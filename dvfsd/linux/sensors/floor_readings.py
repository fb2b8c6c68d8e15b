"""With no tick lately, as on an idle or nohz_full CPU, scaling_cur_freq gives the floor and not the clock."""

from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band
from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.policies import Found
from dvfsd.linux.sysfs import Sysfs

# This many steps' worth of work cannot all have fallen between the ticks that a reading would show.
_TICKED_WORK = 2.0
_MAY_BE_TICKLESS = 0.85
_BATCH_STEPS = 10


class FloorReadings:
    """The last other reading stands in for the floor, until so much work is done that a tick must have come."""

    def __init__(self, sysfs: Sysfs, found: Sequence[Found]) -> None:
        self._own_floor_khz = np.array([each.domain.bounds.floor_shown(each.domain.floor.found) for each in found])
        tickless = read_cpus(sysfs, "sys/devices/system/cpu/nohz_full")
        self._tickless = np.array([not tickless.isdisjoint(each.policy.cpus) for each in found], dtype=bool)
        self._band: Band | None = None
        self._floor_khz = self._assumed_khz = self._own_floor_khz
        self._ticked_khz: Array = np.full(len(found), np.inf)
        self._likely_khz, self._stale_work = self._ticked_khz, np.zeros(len(found))
        self._batch: list[tuple[Array, Array, Array]] = []

    def corrected(self, instant: Array, band: Band, busy: Array) -> Array:
        if band is not self._band:
            self._floor_khz = np.minimum(np.maximum(band.floor_khz, self._own_floor_khz), band.ceiling_khz)
            self._band, self._assumed_khz = band, np.minimum(self._likely_khz, band.ceiling_khz)
        stale = instant == self._floor_khz
        self._batch.append((instant, stale, busy))
        if len(self._batch) == _BATCH_STEPS:
            self._learn()
            self._assumed_khz = np.minimum(self._likely_khz, band.ceiling_khz)
        return np.where(stale, self._assumed_khz, instant)

    def _learn(self) -> None:
        (instant, stale, busy), self._batch = np.array(self._batch).transpose(1, 0, 2), []
        highest_khz, work = np.fmax.reduce(instant * (1 - stale)), np.add.reduce(busy)
        self._stale_work = (self._stale_work + work) * (highest_khz == 0)
        self._ticked_khz = np.where(highest_khz > 0, highest_khz, self._ticked_khz)
        self._likely_khz = np.where(self._stale_work > _TICKED_WORK, self._floor_khz, self._ticked_khz)
        self._likely_khz[self._tickless | (work > _MAY_BE_TICKLESS * _BATCH_STEPS)] = np.inf
