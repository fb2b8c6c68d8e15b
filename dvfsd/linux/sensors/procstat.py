"""Utilisation from /proc/stat."""

import os
import re

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.errors import KernelFileError, reason
from dvfsd.linux.sysfs import Sysfs

# After the CPU's number: user nice system idle iowait irq softirq steal guest guest_nice.
# Idle time is exact while busy time is sampled, so work is what remains. iowait is idle; steal is not work.
_IDLE, _IOWAIT, _STEAL, _COLUMNS = 4, 5, 8, 9
_WORKING = [1, 2, 3, 6, 7]
_NOT_WORKING = np.isin(range(_COLUMNS), [_IDLE, _IOWAIT, _STEAL]).astype(float)
_INTERRUPTS = np.isin(range(_COLUMNS), [6, 7]).astype(float)
# Sums a CPU's ticks in two ways at once: all of them, and those that are no work.
_SUMS = np.array([np.ones(_COLUMNS), _NOT_WORKING])
# Each column is rounded down on its own.
_ROUNDING_TICKS = 3
_BYTES_PER_CPU = 256


def parse(data: bytes) -> Array:
    """A row for each CPU: its number, and its ticks up to steal. A cell that is no count reads as 0."""
    start = data.find(b"\ncpu") if data.startswith(b"cpu ") else 0
    end = data.find(b"\n", data.rfind(b"\ncpu") + 1)
    text = data[start : end if end > 0 else None].strip()
    if start < 0 or not text.startswith(b"cpu"):
        raise ValueError("it has no cpuN lines")
    lines = text.translate(None, b"cpu")
    if lines.translate(None, b"0123456789 \n"):
        lines = re.sub(rb"(?<= )\S*[^\d\s]\S*", b"0", text).replace(b"cpu", b"")
        if lines.translate(None, b"0123456789 \n"):
            raise ValueError("it has lines that are no CPU's")
    table = np.fromstring(lines, dtype=np.int64, sep=" ").reshape(lines.count(b"\n") + 1, -1)
    if table.shape[1] <= _IDLE:
        raise ValueError("its lines are too short")
    if table.shape[1] < _COLUMNS:
        table = np.pad(table, ((0, 0), (0, _COLUMNS - table.shape[1])))
    # One copy makes all the arithmetic that follows quicker.
    return table[:, :_COLUMNS].astype(float)


def _busy_ticks(spent: Array, elapsed: float) -> Array:
    """From the columns that make sense, when one does not. With none, a CPU counts as fully busy."""

    def sane(ticks: Array) -> Array:
        plausible: Array = (ticks >= 0) & (ticks <= 1.5 * elapsed + _ROUNDING_TICKS)
        return plausible

    # iowait may fall when a sleep is rebooked as idle, so the two are judged together first.
    idle = spent[:, _IDLE] + np.where(sane(spent[:, _IDLE] + spent[:, _IOWAIT]), spent[:, _IOWAIT], 0)
    work = np.where(sane(spent), spent, 0)[:, _WORKING].sum(axis=1)
    # Steal that would overfill the step is not believed either.
    steal = np.maximum(spent[:, _STEAL], 0)
    steal[steal + idle + work > 1.1 * elapsed + _ROUNDING_TICKS] = 0
    stuck = (idle == 0) & (work + steal < elapsed / 2 - 1)
    from_work = np.where((work > 0) | (idle > 0), work, elapsed)
    ticks: Array = np.where(sane(idle) & ~stuck, elapsed - idle - steal, from_work)
    return ticks


class ProcStat:
    def __init__(self, sysfs: Sysfs, cpus: Array) -> None:
        self._sysfs, self._cpus = sysfs, cpus
        self._descriptor: int | None = None
        self._most_bytes = _BYTES_PER_CPU * (len(cpus) + 4)
        self._seconds_per_tick = 1 / os.sysconf("SC_CLK_TCK")
        self._numbers = b""
        self._rows: Array | None = None
        self._ticks: Array | None = None
        self._spent: Array = np.zeros((len(cpus), _COLUMNS))
        self.cpus_changed = False

    def busy(self, seconds: float) -> Array | None:
        """Each CPU's utilisation over the `seconds` since the last call. None without a baseline."""
        before, self._ticks = self._ticks, None
        try:
            ticks = parse(self._read())
        except (OSError, ValueError) as error:
            self.close()
            raise KernelFileError(f"cannot read {self._sysfs.root / 'proc/stat'}: {reason(error)}") from error
        if (numbers := ticks[:, 0]).tobytes() != self._numbers:
            self._match(numbers)
            before = None
        self._ticks = ticks
        if before is None:
            return None
        spent, elapsed = ticks - before, seconds / self._seconds_per_tick
        self._spent = spent
        # Sound columns rise, and add up to the time that has passed.
        # On small arrays, argmin and dot cost a third of what min and sum do.
        unaccounted = elapsed - _SUMS.dot(spent.T)
        misfit = max(unaccounted.item(unaccounted[0].argmax()), -unaccounted.item(unaccounted[0].argmin()))
        if spent.item(spent.argmin()) >= 0 and misfit <= _ROUNDING_TICKS + 0.1 * elapsed:
            busy: Array = unaccounted[1] / elapsed
        else:
            busy = _busy_ticks(spent, elapsed) / elapsed
        np.minimum(np.maximum(busy, 0.0, out=busy), 1.0, out=busy)
        return busy if self._rows is None else np.append(busy, 1.0)[self._rows]

    def interrupts_s(self) -> Array:
        """Each CPU's time in interrupts, within the last utilisation."""
        seconds: Array = np.maximum(self._spent.dot(_INTERRUPTS), 0.0) * self._seconds_per_tick
        return seconds if self._rows is None else np.append(seconds, 0.0)[self._rows]

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _read(self) -> bytes:
        if self._descriptor is None:
            self._descriptor = self._sysfs.open("proc/stat")
        # The long interrupt line that follows the CPUs is not needed.
        while (
            len(data := os.pread(self._descriptor, self._most_bytes, 0)) == self._most_bytes
            and b"\nintr" not in data
        ):
            self._most_bytes *= 2
        return data

    def _match(self, numbers: Array) -> None:
        """Lines are matched by CPU number. A CPU without one is taken to be fully busy."""
        self.cpus_changed, self._numbers = bool(self._numbers), numbers.tobytes()
        row = {cpu: index for index, cpu in enumerate(numbers.astype(int).tolist())}
        rows = np.array([row.get(cpu, -1) for cpu in self._cpus.tolist()], dtype=int)
        self._rows = None if np.array_equal(numbers, self._cpus) else rows
