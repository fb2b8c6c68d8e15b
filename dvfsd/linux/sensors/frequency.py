"""The frequency that was delivered, fused from the readings that the host offers."""

import time
from collections.abc import Mapping, Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.logs import Problems
from dvfsd.core.timing import Backoff
from dvfsd.core.topology import Band
from dvfsd.estimation import fuse_scalar_pair
from dvfsd.linux.policies import Found, may_boost
from dvfsd.linux.sensors.floor_readings import FloorReadings
from dvfsd.linux.sysfs import Gauges, Sysfs, first_number

# Some kernels take 10 to 20 ms over each read. Three slow passes in a row are not just preemption.
_SLOW_READ_S, _SLOW_PASS_S, _SLOW_PASSES = 0.001, 0.01, 3
_HIGHEST_KHZ = 2e7
# Standard deviations. scaling_cur_freq is one instant of a clock that roams the band. time_in_state
# covers the whole step, but counts requests, which hardware need not honour.
_INSTANT_BAND_SHARE, _INSTANT_KHZ = 0.3, 5e3
_RESIDENCY_BAND_SHARE, _RESIDENCY_KHZ = 0.05, 5e4


class FrequencyReader:
    def __init__(self, sysfs: Sysfs, problems: Problems, found: Sequence[Found]) -> None:
        self._problems, self._gaps = problems, False
        self._instant = Gauges(sysfs, [f"{each.domain.folder}/scaling_cur_freq" for each in found])
        paths = [f"{each.domain.folder}/stats/time_in_state" for each in found]
        tops = [(each.domain.range_khz[1], each.policy.steps_khz[-1]) for each in found]
        boosted = {top for top, each in zip(tops, found, strict=True) if may_boost(sysfs, each.domain)}
        self._residency = (
            Residency(sysfs, paths, dict(boosted)) if paths and all(map(sysfs.read_bytes, paths)) else None
        )
        self._floors = (
            FloorReadings(sysfs, found) if any(each.domain.driver.self_scaling for each in found) else None
        )
        self.instant_khz: Array | None = None  # as scaling_cur_freq last gave it
        self._count, self._slow_passes, self._retry = len(found), 0, Backoff(300.0, 3600.0)

    def khz(self, band: Band, now: float, busy: Array) -> Array:
        """With no reading, the ceiling is assumed. That overstates demand, which is the safe side."""
        instant = self.instant_khz = self._read_instant(now)
        if instant is not None and self._floors:
            instant = self._floors.corrected(instant, band, busy)
        mean = self._residency.mean_khz() if self._residency else None
        if mean is not None:
            if instant is None:
                instant = mean
            else:
                width = band.ceiling_khz - band.floor_khz
                fused = fuse_scalar_pair(
                    instant,
                    (_INSTANT_BAND_SHARE * width + _INSTANT_KHZ) ** 2,
                    mean,
                    (_RESIDENCY_BAND_SHARE * width + _RESIDENCY_KHZ) ** 2,
                ).x
                instant = np.where(np.isnan(fused), np.fmax(instant, mean), fused)
        if instant is None:
            return band.ceiling_khz
        return (
            np.where(np.isnan(instant), band.ceiling_khz, instant) if self._gaps or mean is not None else instant
        )

    def close(self) -> None:
        self._instant.close()
        if self._residency:
            self._residency.close()

    def _read_instant(self, now: float) -> Array | None:
        if not self._retry.over(now):
            return None
        began = time.perf_counter()
        texts = self._instant.read()
        if time.perf_counter() - began < max(_SLOW_READ_S * self._count, _SLOW_PASS_S):
            self._slow_passes = 0
            self._problems.clear("sensor", "scaling_cur_freq")
        else:
            self._slow_passes += 1
            if self._slow_passes >= _SLOW_PASSES:
                self._retry.begin(now)
                self._problems.report("sensor", "scaling_cur_freq", "reads block, so it is left out for now")
        try:
            values = list(map(int, texts))
            self._gaps = not 0 < min(values) <= max(values) < _HIGHEST_KHZ
        except ValueError:
            self._gaps = True
        if not self._gaps:
            return np.array(values, dtype=float)
        return np.array(
            [khz if 0 < (khz := first_number(text) or 0) < _HIGHEST_KHZ else np.nan for text in texts], dtype=float
        )


class Residency:
    """The mean requested frequency since the last call, from stats/time_in_state."""

    def __init__(self, sysfs: Sysfs, paths: Sequence[str], boost_khz: Mapping[int, int]) -> None:
        """`boost_khz` gives the real clock of table entries that stand for a boost range."""
        self._gauges, self._boost_khz = Gauges(sysfs, paths), boost_khz
        self._ticks: Array = np.zeros(0)

    def mean_khz(self) -> Array | None:
        texts = self._gauges.read(4096)
        lines, joined = [text.count(b"\n") for text in texts], b"".join(texts)
        before, self._ticks = self._ticks, np.zeros(0)
        if not all(lines) or joined.translate(None, b"0123456789 \n"):
            return None
        numbers = np.fromstring(joined, dtype=np.int64, sep=" ")
        if len(numbers) != 2 * sum(lines):
            return None
        self._ticks = numbers[1::2]
        if len(before) != len(self._ticks):
            return None
        spent, starts = np.maximum(self._ticks - before, 0.0), np.cumsum([0, *lines[:-1]])
        khz = numbers[::2]
        for entry_khz, real_khz in self._boost_khz.items():
            khz = np.where(numbers[::2] == entry_khz, real_khz, khz)
        total, weighted = np.add.reduceat(spent, starts), np.add.reduceat(spent * khz, starts)
        mean: Array = weighted / np.where((weighted > 0) & (weighted < total * _HIGHEST_KHZ), total, np.nan)
        return mean

    def close(self) -> None:
        self._gauges.close()
