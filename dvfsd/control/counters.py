"""A workload's hardware counters, as each CPU's instructions for each busy second."""

import math

import numpy as np

from dvfsd.backend import Array, CpuCounters, Sample, Topology
from dvfsd.errors import SourceError
from dvfsd.goals import Rates

# A CPU that is less busy runs too little of any one program for its rate to mean much.
_LEAST_BUSY = 0.25
# No CPU retires more instructions than this in a cycle.
_MOST_IPC = 16.0
_GRACE_S, _SILENT_S = 1.5, 35.0


class Counters:
    def __init__(self, source: CpuCounters, topology: Topology) -> None:
        self._source, self._topology = source, topology
        self.fault, self.heard = "", False
        self._failing_s = self._seconds = 0.0
        self._busy_s: Array | float = 0.0
        self._khz = self._lowest_khz = self._highest_khz = topology.per_cpu(topology.top_khz)

    def poll(self, sample: Sample) -> Rates | None:
        """Instructions for each cycle, times the clock. Neither depends on just when a page was written."""
        self._seconds += sample.seconds
        self._busy_s = busy_s = self._busy_s + sample.busy * sample.seconds
        self._khz = khz = self._topology.per_cpu(sample.khz)
        self._lowest_khz, self._highest_khz = np.minimum(self._lowest_khz, khz), np.maximum(self._highest_khz, khz)
        wanted = busy_s >= _LEAST_BUSY * self._seconds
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
        by_cpu = np.where(sound, counts.instructions * hertz, math.nan) / np.maximum(counts.cycles, 1.0)
        whole = sound.any() and not (wanted & ~sound).any()
        total = float(by_cpu[sound] @ busy_s[sound]) / self._seconds if whole else 0.0
        rates = Rates(self._seconds, by_cpu, total)
        self.fault, self.heard, self._failing_s = "", True, 0.0
        self._begin()
        return rates

    def close(self) -> None:
        self._source.close()

    def _begin(self) -> None:
        self._seconds = self._busy_s = 0.0
        self._lowest_khz = self._highest_khz = self._khz
