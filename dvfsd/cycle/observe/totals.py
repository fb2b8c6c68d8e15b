"""Each CPU's time for the programs of which only the whole CPU time is read: those with a pool or a clamp."""

from collections.abc import Mapping

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S, REVIEW_S, Average

# A pool's time is all its program's, unless the kernel's own threads take more than this share of it.
_KERNEL_SHARE = 0.15
# A cgroup's time is booked up to a scheduler's tick late, so one step can show this many times what it ran.
_LATE_BOOKING = 1.12


class PoolTime:
    """Nothing but its program and the kernel can run in a pool."""

    def __init__(self, cpu_mask: Array) -> None:
        self.cpu_mask, self._own = cpu_mask, Average(REVIEW_S)

    def seconds(self, total_s: float, busy_s: Array, step_s: float) -> Array:
        """On each CPU."""
        in_pool_s: Array = busy_s * self.cpu_mask
        self._own.add(step_s, total_s, float(np.add.reduce(in_pool_s)))
        return in_pool_s if self._own.mean > 1 - _KERNEL_SHARE else in_pool_s * self._own.mean


class Unlocated:
    """Clamped programs, whose threads may be on any of their CPUs.

    Their goals still need to know how many CPUs share the load, and whether those are full. So each program is
    shown as if it ran evenly on as many CPUs as it has been seen to keep busy at once: its width. A program with
    one thread at work thus looks saturated when that thread is.
    """

    def __init__(self, masks: Mapping[int, Array], peaks: Mapping[int, float]) -> None:
        """Both are by row. `masks` has the CPUs that each may use, and `peaks` what is known of its width."""
        self.rows = np.array(list(masks), dtype=int)
        self._masks = np.array(list(masks.values()), dtype=float)
        self._counts = np.add.reduce(self._masks, axis=1)
        # Each CPU's place among those that the program may use.
        self._ranks = np.where(self._masks, self._masks.cumsum(axis=1), np.inf)
        self.peaks: Array = np.array([peaks.get(row, 0.0) for row in masks])

    def shares(self, cpus: Array, step_s: float) -> Array:
        """As [program, CPU], for programs that each kept `cpus` busy."""
        self.peaks = np.maximum(self.peaks * (1 - step_s / LASTING_S), cpus)
        widths = np.minimum(np.maximum(np.ceil(self.peaks / _LATE_BOOKING), 1.0), self._counts)
        shares: Array = (self._ranks <= widths[:, None]) * np.minimum(cpus / widths, 1.0)[:, None]
        return shares

    def left_of(self, busy: Array, cpus: Array) -> Array:
        """Each CPU's `busy` share without these programs' time, which is taken from their CPUs in proportion."""
        theirs = (cpus / (self._masks.dot(busy) + 1e-9)).dot(self._masks)
        left: Array = busy * np.maximum(1 - theirs, 0.0)
        return left
