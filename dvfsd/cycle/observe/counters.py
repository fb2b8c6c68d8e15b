"""The hardware counters, as each CPU's instructions for each busy second. All workloads share one set."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.errors import SourceError
from dvfsd.core.horizons import RECENT_S
from dvfsd.core.readings import CpuCounters, Sample
from dvfsd.core.topology import Topology
from dvfsd.core.units import percent
from dvfsd.goals import LEAST_READ

# No CPU retires more instructions than this in a cycle.
_MOST_IPC = 16.0
_GRACE_S, _SILENT_S = 1.5, 35.0
# Cycles are set against busy time and the clock once there are this many seconds of both.
_EVIDENCE_S = 3.0
# Fewer cycles than this share of those cannot be a misread clock. With less idle time, its cycles cannot be told.
_LEAST_CYCLES, _LEAST_IDLE = 0.85, 0.08


class Counted(NamedTuple):
    seconds: float
    busy_s: Array
    by_cpu: Array  # instructions for each busy second. NaN where a CPU was not read
    misses: Array | None = None  # of the last cache, likewise


class Counters:
    def __init__(self, source: CpuCounters, topology: Topology, *, scaled: bool = True) -> None:
        """`scaled` counts make up for the time in which the PMU counted something else."""
        self._source, self._topology, self._scaled = source, topology, scaled
        # Of late, over the CPUs that were read: the cycles, those of busy time at the lowest and the highest
        # clock, and those of all the time.
        self._cycles, self._checked_s = np.zeros(4), 0.0
        self.fault, self._polled_at, self._overlong = "", math.inf, False
        self._failing_s = self._seconds = 0.0
        self._busy_s: Array | float = 0.0
        self._khz = self._lowest_khz = self._highest_khz = topology.per_cpu(topology.top_khz)

    def poll(self, sample: Sample, asked: Array) -> Counted | None:
        """Instructions for each cycle, times the clock. Neither depends on just when a page was written."""
        # Counters run on while nobody asks, and the next counts then have cycles from before this span.
        self._overlong |= sample.now - self._polled_at > 1.5 * sample.seconds
        self._seconds, self._polled_at = self._seconds + sample.seconds, sample.now
        self._busy_s = busy_s = self._busy_s + sample.busy * sample.seconds
        self._khz = khz = self._topology.per_cpu(sample.khz)
        self._lowest_khz, self._highest_khz = np.minimum(self._lowest_khz, khz), np.maximum(self._highest_khz, khz)
        wanted = asked & (busy_s >= LEAST_READ * self._seconds)
        try:
            counts = self._source.poll(sample.now, wanted)
        except SourceError as error:
            self._failing_s += sample.seconds
            self.fault = str(error) if self._failing_s >= _GRACE_S else self.fault
            self._begin()
            return None
        if not counts:
            if self._seconds > _SILENT_S and wanted.any():
                self.fault = "the counters stand still while the CPUs work"
            return None
        sound = wanted & (counts.instructions > 0) & (counts.instructions < _MOST_IPC * counts.cycles)
        # Cycles give the mean clock across a change of limit, but only the samples are sure of the timing.
        hertz = counts.cycles / np.maximum(busy_s, 1e-9)
        hertz = np.minimum(np.maximum(hertz, 1e3 * self._lowest_khz), 1e3 * self._highest_khz)
        per_s = np.where(sound, hertz, math.nan) / np.maximum(counts.cycles, 1.0)
        misses = None if counts.misses is None else counts.misses * per_s
        counted, self._failing_s = Counted(self._seconds, busy_s, counts.instructions * per_s, misses), 0.0
        if not self._overlong:
            self.fault = self._misfit(counts.cycles, busy_s, sound)
        self._overlong = False
        self._begin()
        return None if self.fault else counted

    def close(self) -> None:
        self._source.close()

    def _misfit(self, cycles: Array, busy_s: Array, sound: Array) -> str:
        """Either kind of miscount makes a program look as if the clock did not matter to it."""
        keep, read_s = RECENT_S / (RECENT_S + self._seconds), busy_s * sound
        amounts = (
            1e-3 * cycles[sound].sum(),
            read_s.dot(self._lowest_khz),
            read_s.dot(self._highest_khz),
            self._seconds * self._highest_khz.dot(sound),
        )
        self._cycles = keep * self._cycles + amounts
        self._checked_s = keep * self._checked_s + self._seconds * bool(amounts[0])
        counted, least, most, always = self._cycles.tolist()
        if self._checked_s < _EVIDENCE_S:
            return ""
        if always - most > _LEAST_IDLE * always and counted > (most + always) / 2:
            return "they count on while the CPUs are idle; remove idle=poll, or give the workload a source"
        if counted < _LEAST_CYCLES * least and not self._scaled:
            return (
                f"they show {percent(counted / least)} of the cycles that were run, so the PMU is shared or "
                "guests are left out; have node_exporter count only cycles and instructions, or remove [counters]"
            )
        return ""

    def _begin(self) -> None:
        self._seconds = self._busy_s = 0.0
        self._lowest_khz = self._highest_khz = self._khz
