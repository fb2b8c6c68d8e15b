"""The true clock while busy, from hardware's own counters. It corrects the cheaper readings."""

import re
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Topology
from dvfsd.linux.sensors.perf import DEVICES, Event, Group
from dvfsd.linux.sysfs import CPU, Sysfs

# Each read interrupts a CPU. So only busy ones are read, once a second, and only so many.
_MOST_POLICIES, _LEAST_BUSY = 16, 0.3
_WEIGHT = 0.3
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 10.0


class Counters(Protocol):
    def khz(self) -> float | None:
        """The mean clock while busy since the last call, if known. Raises OSError."""

    def close(self) -> None: ...


class Aperf:
    def __init__(self, sysfs: Sysfs, cpu: int) -> None:
        pmu = sysfs.number(f"{DEVICES}/msr/type") or 0
        self._group = Group([Event(pmu, config) for config in range(3)], cpu)

    def khz(self) -> float | None:
        seconds, (tsc, aperf, mperf) = self._group.read() or (0.0, (0.0, 0.0, 0.0))
        return tsc / seconds / 1e3 * aperf / mperf if mperf > 0 else None

    def close(self) -> None:
        self._group.close()


class CppcFeedback:
    """For Arm servers, where scaling_cur_freq only echoes the request."""

    def __init__(self, sysfs: Sysfs, cpu: int) -> None:
        self._sysfs, self._cpu = sysfs, f"{CPU}/cpu{cpu}"
        mhz, nominal, reference = (
            sysfs.number(f"{self._cpu}/acpi_cppc/{name}") or 0
            for name in ("nominal_freq", "nominal_perf", "reference_perf")
        )
        self._reference_khz = 1e3 * mhz * (reference or nominal) / nominal if nominal else 0.0
        self._counts = self._read()

    def khz(self) -> float | None:
        before, self._counts = self._counts, self._read()
        reference, delivered = (new - old for old, new in zip(before, self._counts, strict=True))
        # Counters that wrap at 32 bits give no sample then.
        if min(*before, reference, delivered, self._reference_khz) > 0:
            return self._reference_khz * delivered / reference
        return self._sysfs.number(f"{self._cpu}/cpufreq/cpuinfo_avg_freq")

    def close(self) -> None:
        """Nothing is held."""

    def _read(self) -> tuple[int, int]:
        match = re.match(r"ref:(\d+) del:(\d+)", self._sysfs.read(f"{self._cpu}/acpi_cppc/feedback_ctrs") or "")
        return (int(match[1]), int(match[2])) if match else (0, 0)


def find_counters(sysfs: Sysfs, cpu: int) -> tuple[str, Callable[[int], Counters]] | None:
    """Their name, and what opens them on a CPU."""
    if sysfs.exists(f"{DEVICES}/msr/events/aperf"):
        return ("APERF/MPERF", partial(Aperf, sysfs)) if sysfs.is_this_host else None
    if sysfs.exists(f"{CPU}/cpu{cpu}/acpi_cppc/feedback_ctrs"):
        return "CPPC's feedback counters", partial(CppcFeedback, sysfs)
    return None


class BusyClock:
    def __init__(self, open_counters: Callable[[int], Counters], topology: Topology) -> None:
        self._open_counters, self._topology = open_counters, topology
        self._counters: dict[int, Counters] = {}
        self._steps: list[tuple[Array, Array]] = []
        self._factors: Array = np.ones(len(topology.policies))

    def corrected(self, busy: Array, khz: Array) -> Array:
        self._steps.append((busy, khz))
        corrected: Array = khz * self._factors
        return corrected

    def review(self) -> None:
        """Compare the last second's readings with the counters. Raises OSError if they cannot be used."""
        steps, self._steps = self._steps, []
        if not steps:
            return
        busy = self._topology.mean(np.array([busy for busy, _ in steps]))
        believed_khz = (busy * [khz for _, khz in steps]).sum(axis=0) / (busy.sum(axis=0) + 1e-9)
        load = busy.mean(axis=0)
        # Policies that are already being counted keep their place while they stay busy.
        ranked = sorted(np.flatnonzero(load >= _LEAST_BUSY).tolist(), key=lambda k: k not in self._counters)
        chosen = ranked[:_MOST_POLICIES]
        for index in self._counters.keys() - chosen:
            self._counters.pop(index).close()
            self._factors[index] = 1.0
        for index in chosen:
            if index not in self._counters:
                self._counters[index] = self._open_counters(self._topology.policies[index].cpus[0])
            elif khz := self._counters[index].khz():
                ratio = min(max(khz / believed_khz[index], _LEAST_FACTOR), _MOST_FACTOR)
                self._factors[index] += _WEIGHT * (ratio - self._factors[index])

    def close(self) -> None:
        while self._counters:
            self._counters.popitem()[1].close()
