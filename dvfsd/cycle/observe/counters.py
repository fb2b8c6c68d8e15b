"""The hardware counters, as each CPU's instructions for each busy second. All workloads share one set."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.errors import SourceError
from dvfsd.core.horizons import RECENT_S
from dvfsd.core.readings import LEAST_COUNTED_BUSY, Counts, CpuCounters, Sample, SourceSpec
from dvfsd.core.units import percent

# No CPU retires more instructions than this in a cycle.
_MOST_IPC = 16.0
_GRACE_S, _SILENT_S = 1.5, 35.0
# Cycles are set against busy time and the clock once there are this many seconds of both.
_EVIDENCE_S = 3.0
# Fewer cycles than this share of those cannot be a misread clock. With less idle time, its cycles cannot be told.
_LEAST_CYCLES, _LEAST_IDLE = 0.85, 0.08


class Counted(NamedTuple):
    """Each CPU's totals since the start, so that a workload can take the difference over its own span."""

    read_at: float
    seconds: float
    busy_s: Array
    read_s: Array  # the part of the busy time for which there was a sound reading
    instructions: Array  # in that time
    misses: Array  # of the last cache, likewise. They stay 0 where they are not counted


@dataclass
class _Cycles:
    """Fading sums over the CPUs that were read, in thousands."""

    counted: float = 0.0
    least: float = 0.0  # the busy time at the lowest clock that was seen
    most: float = 0.0  # the same at the highest
    if_never_idle: float = 0.0
    seconds: float = 0.0


class Counters:
    """They are opened when they are first wanted."""

    def __init__(self, backend: Backend, spec: SourceSpec | None) -> None:
        self._backend, self._topology, self.spec = backend, backend.topology, spec
        self._source: CpuCounters | None = None
        self.totals, self.fault = Counted(-math.inf, 0.0, *np.zeros((4, len(backend.topology.cpus)))), ""
        self._cycles = _Cycles()
        self._polled_at, self._failing_s = math.inf, 0.0
        self._overlong = False  # the next counts have cycles from time in which nobody asked
        # Since the last reading.
        self._seconds = 0.0
        self._busy_s: Array | float = 0.0
        self._lowest_khz = self._highest_khz = self._topology.per_cpu(self._topology.top_khz)

    def poll(self, sample: Sample, asked: Array) -> None:
        self._source = self._source or self._backend.open_counters(self.spec, self._topology.cpus.tolist())
        self._overlong |= sample.now - self._polled_at > 1.5 * sample.seconds
        self._polled_at = sample.now
        self._seconds += sample.seconds
        self._busy_s = busy_s = self._busy_s + sample.busy * sample.seconds
        khz = self._topology.per_cpu(sample.khz)
        self._lowest_khz, self._highest_khz = np.minimum(self._lowest_khz, khz), np.maximum(self._highest_khz, khz)
        wanted = asked & (busy_s >= LEAST_COUNTED_BUSY * self._seconds)
        try:
            counts = self._source.poll(sample.now, wanted)
        except SourceError as error:
            self._failing_s += sample.seconds
            if self._failing_s >= _GRACE_S:
                self.fault = str(error)
            self._begin_span(khz)
            return
        if counts:
            self._take(sample.now, counts, wanted, busy_s)
            self._begin_span(khz)
        elif self._seconds > _SILENT_S and wanted.any():
            self.fault = "the counters stand still while the CPUs work"

    def close(self) -> None:
        if self._source:
            self._source.close()

    def _take(self, now: float, counts: Counts, wanted: Array, busy_s: Array) -> None:
        """Instructions for each cycle, times the clock. Neither depends on just when a page was written."""
        sound = wanted & (counts.instructions > 0) & (counts.instructions < _MOST_IPC * counts.cycles)
        read_s, cycles = np.where(sound, busy_s, 0.0), np.where(sound, counts.cycles, 0.0)
        if not self._overlong:
            self.fault = self._implausibility(float(np.add.reduce(cycles)), read_s, sound, counts.omits_guests)
        self._overlong, self._failing_s = False, 0.0
        if self.fault:
            return
        # Cycles give the mean clock across a change of limit, but only the samples are sure of the timing.
        run = np.minimum(np.maximum(cycles, 1e3 * self._lowest_khz * read_s), 1e3 * self._highest_khz * read_s)
        scale, old = run / np.maximum(cycles, 1.0), self.totals
        # fmax turns the NaN of a CPU that was not read into 0.
        instructions = old.instructions + np.fmax(counts.instructions * scale, 0.0)
        misses = old.misses if counts.misses is None else old.misses + np.fmax(counts.misses * scale, 0.0)
        self.totals = Counted(
            now, old.seconds + self._seconds, old.busy_s + busy_s, old.read_s + read_s, instructions, misses
        )

    def _implausibility(self, cycles: float, read_s: Array, sound: Array, omits_guests: bool) -> str:
        """Why the cycles cannot be right, if so. A miscount makes a program seem not to depend on the clock."""
        keep, sums = RECENT_S / (RECENT_S + self._seconds), self._cycles
        sums.counted = keep * sums.counted + 1e-3 * cycles
        sums.least = keep * sums.least + float(read_s.dot(self._lowest_khz))
        sums.most = keep * sums.most + float(read_s.dot(self._highest_khz))
        sums.if_never_idle = keep * sums.if_never_idle + self._seconds * float(self._highest_khz.dot(sound))
        sums.seconds = keep * sums.seconds + (self._seconds if cycles else 0.0)
        if sums.seconds < _EVIDENCE_S:
            return ""
        idle = sums.if_never_idle - sums.most
        if idle > _LEAST_IDLE * sums.if_never_idle and sums.counted > sums.most + idle / 2:
            return "they count on while the CPUs are idle; remove idle=poll, or give the workload a source"
        if sums.counted < _LEAST_CYCLES * sums.least and omits_guests:
            return "KVM's mediated PMU hides the work of virtual machines from them; give the workload a source"
        # The PMU's own counts are scaled for the time in which it counted something else, and a page's are not.
        if sums.counted < _LEAST_CYCLES * sums.least and self.spec:
            return (
                f"they show {percent(sums.counted / sums.least)} of the cycles that were run, "
                "so the PMU is shared or guests are left out; "
                "have node_exporter count only cycles and instructions, or remove [counters]"
            )
        return ""

    def _begin_span(self, khz: Array) -> None:
        self._seconds = self._busy_s = 0.0
        self._lowest_khz = self._highest_khz = khz
