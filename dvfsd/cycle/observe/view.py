"""One workload's part of what was observed."""

import math
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.readings import LEAST_COUNTED_BUSY
from dvfsd.cycle.observe.counters import Counted
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.observe.presence import ROUNDING_S
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Rates

# A CPU's counters are a workload's if it did this much of the CPU's work.
OWN_SHARE = 0.85


def own_busy(workload: Workload, seen: Seen) -> Array:
    """Its share of each of the host's CPUs."""
    if not seen.presence or workload.aim.caps_power:
        return seen.sample.busy
    return seen.presence.shares[seen.presence.rows[workload.place.key]] if workload.place else seen.presence.rest


def own_clocks(workload: Workload, seen: Seen) -> Array:
    """The clock that its work ran at on each of the host's CPUs."""
    if seen.presence and workload.place:
        return seen.clocks_of(seen.presence.rows[workload.place.key])
    return seen.clocks


class Energy:
    """Adds up a workload's part of the meter's readings.

    Others' work would be done anyway, so it is no reason to race. A job that ends sooner frees the host sooner, so
    jobs share the idle power by CPU time. A service keeps the host awake at any speed, so it counts all of that.
    """

    def __init__(self, workload: Workload, *, is_service: bool) -> None:
        self._packages = np.unique(workload.host.package_index[workload.mask]).tolist()
        self._place, self._is_service = workload.place, is_service
        self._joules = self._others_joules = self._seconds = 0.0

    def add(self, seen: Seen) -> None:
        if not (metered := seen.metered):
            return
        if presence := seen.presence:
            row = presence.rows[self._place.key] if self._place else -1
            idle_share = 1.0 if self._is_service else presence.cpus.item(row) / max(presence.all_cpus, 1e-9)
            watts = metered.active_watts[row] + idle_share * metered.idle_watts
            self._others_joules += (metered.all_active_watts - metered.active_watts[row]) * metered.seconds
        else:
            watts = sum([metered.package_watts[package] for package in self._packages])
        self._joules += watts * metered.seconds
        self._seconds += metered.seconds

    def take_watts(self) -> tuple[float, float]:
        """Its own mean since the last call, or NaN, and what other work added."""
        seconds = self._seconds or math.nan
        watts = self._joules / seconds, self._others_joules / seconds
        self._joules = self._others_joules = self._seconds = 0.0
        return watts


class Instructions:
    """Finds a workload's part of the hardware counters."""

    def __init__(self, workload: Workload, counted: Counted) -> None:
        self._cpu_mask, self._cpu_index = workload.cpu_mask, workload.cpu_index
        self._is_program = bool(workload.place) and not workload.aim.caps_power
        self.skip_to(counted)

    def skip_to(self, counted: Counted) -> None:
        self._last = counted
        self._own_s: Array | float = 0.0  # on each CPU, since then

    def rates(self, steps: Sequence[Seen], lengths_s: Array, busy: Array) -> Rates | None:
        """`busy` is its own, as [step, CPU]. Returns None unless the counters were read in one of the steps."""
        counted, last = steps[-1].counted, self._last
        if counted.read_at == last.read_at:
            self._own_s = self._own_s + lengths_s.dot(busy)
            return None
        covered = sum(step.sample.now <= counted.read_at for step in steps)
        rates = self._rates(counted, last, self._own_s + lengths_s[:covered].dot(busy[:covered]))
        self._last, self._own_s = counted, lengths_s[covered:].dot(busy[covered:])
        return rates

    def _rates(self, counted: Counted, last: Counted, own_s: Array) -> Rates:
        seconds, busy_s, read_s = (
            counted.seconds - last.seconds,
            counted.busy_s - last.busy_s,
            counted.read_s - last.read_s,
        )
        # A program's time is known more finely than a CPU's, which is in ticks.
        rounding_s = ROUNDING_S if self._is_program else 0.0
        own_s = np.minimum(own_s, busy_s + rounding_s)
        worked = self._cpu_mask & (own_s >= LEAST_COUNTED_BUSY * seconds)
        sound = worked & (own_s + rounding_s / 2 >= OWN_SHARE * busy_s) & (read_s + read_s > busy_s)
        per_s = np.divide(1.0, read_s, out=np.zeros(len(read_s)), where=sound)
        by_cpu = (counted.instructions - last.instructions) * per_s
        # The work that was read stands for the rest, such as a thread's last moments on the CPU that it left.
        sound_s, all_s = float(own_s.dot(sound)), float(own_s.dot(self._cpu_mask if self._is_program else worked))
        whole = sound_s > all_s / 2 if self._is_program else sound_s == all_s > 0
        total = float(by_cpu.dot(own_s)) * all_s / sound_s / seconds if whole else 0.0
        by_cpu = np.where(sound, by_cpu, math.nan)[self._cpu_index]
        # Misses matter only where threads may wait for each other.
        has_threads = self._is_program and np.count_nonzero(sound) > 1
        return Rates(seconds, by_cpu, total, (counted.misses - last.misses) * per_s if has_threads else None)
