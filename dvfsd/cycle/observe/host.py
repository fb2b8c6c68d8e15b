"""One step's observation of the whole host."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.power import PowerModel
from dvfsd.config import Config
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.program import PlaceKey
from dvfsd.core.readings import Sample
from dvfsd.cycle.observe.counters import Counted, Counters
from dvfsd.cycle.observe.delivery import Delivery
from dvfsd.cycle.observe.meter import Meter
from dvfsd.cycle.observe.presence import Presence, Watches


@dataclass(frozen=True)
class InForce:
    """The limits that held during a step."""

    ceiling_khz: Array
    uncore_khz: Mapping[int, float]  # by package
    priorities: Array  # each policy's
    _levels: dict[Levels, Array] = field(default_factory=dict)

    def levels(self, levels: Levels, policies: Array | slice) -> Array:
        """Each CPU's level. Programs share their levels, so this is worked out once for all of them."""
        if levels not in self._levels:
            self._levels[levels] = levels.within(self.ceiling_khz[policies])
        return self._levels[levels]

    def uncore_level(self, levels: Levels, packages: tuple[int, ...]) -> int:
        """The lowest among those packages."""
        khz = min(self.uncore_khz.get(package, math.inf) for package in packages)
        return int(levels.uncore_khz[:-1].searchsorted(khz))


class Metered(NamedTuple):
    """The power over the `seconds` since the meter was last read. It is NaN where the meter gave nothing."""

    seconds: float
    package_watts: list[float]
    # Those are split into the power of an idle host, and what each party adds. The last party is the bystanders.
    idle_watts: float = math.nan
    active_watts: Sequence[float] = ()
    all_active_watts: float = math.nan


class Seen(NamedTuple):
    sample: Sample
    clocks: Array  # each CPU's, as a share of its top step
    in_force: InForce
    metered: Metered | None  # None unless the meter was read at this step
    counted: Counted  # so far
    presence: Presence | None  # None if no program is followed
    # The clock that each party's work ran at on each CPU. It is `clocks` itself unless some program has a clamp.
    party_clocks: Array
    speeds: Mapping[PlaceKey, float]  # those of the clamps in force

    def clocks_of(self, row: int) -> Array:
        return self.clocks if self.party_clocks is self.clocks else self.party_clocks[row]

    def active_watts(self, power: PowerModel, by_cpu: Array) -> Array:
        """What each party's work adds, from what a busy CPU adds at each one's delivered clock."""
        assert self.presence
        watts: Array = self.presence.shares.dot(by_cpu)
        if self.party_clocks is not self.clocks:
            # A CPU's clock is a mixture of those of all who ran there, so clamped work is priced at its own.
            rows = [
                self.presence.rows[key] for key in self.presence.confinement.clamped if key in self.presence.rows
            ]
            work_cpus = np.add.reduce(self.presence.shares * self.party_clocks, axis=1)[rows]
            cpus = self.presence.cpus[rows]
            watts[rows] = cpus * power.added_watts(work_cpus / (cpus + 1e-9))
        return watts


class Observer:
    """For one topology."""

    def __init__(self, backend: Backend, config: Config, meter: Meter) -> None:
        self.topology, self.meter, self._per_khz = backend.topology, meter, 1 / backend.topology.top_khz
        self.watches, self.counters = Watches(backend, config.presence), Counters(backend, config.counters)
        self.delivery, self.has_baseline = Delivery(backend), False
        self._unmetered_s = 0.0

    def restart(self, now: float) -> None:
        """Sets the baselines, at the start or after time that went unsampled."""
        self.has_baseline, self._unmetered_s = True, 0.0
        self.meter.restart(now)
        self.watches.restart(now)

    def observe(
        self,
        sample: Sample,
        in_force: InForce,
        speeds: Mapping[PlaceKey, float],
        *,
        read_meter: bool,
        count_on: Array | None,
    ) -> Seen:
        """`count_on` is a mask of the CPUs whose hardware counters are wanted, if any are."""
        presence, clocks = self.watches.read(sample), self.topology.per_cpu(sample.khz * self._per_khz)
        party_clocks = clocks
        if presence and presence.confinement.clamped:
            party_clocks = _party_clocks(presence, clocks, speeds)
        if count_on is not None:
            self.counters.poll(sample, count_on)
        seen = Seen(sample, clocks, in_force, None, self.counters.totals, presence, party_clocks, speeds)
        self.meter.add(sample)
        self._unmetered_s += sample.seconds
        if not read_meter:
            return seen
        watts, seconds, self._unmetered_s = self.meter.read(sample.now), self._unmetered_s, 0.0
        return seen._replace(metered=Metered(seconds, watts, *(self._split(sum(watts), seen) if presence else ())))

    def close(self) -> None:
        self.watches.close()
        self.counters.close()

    def _split(self, watts: float, seen: Seen) -> tuple[float, list[float], float]:
        """In the proportions of the power model."""
        idle_watts, active_watts = self.meter.power.parts(seen.sample.khz)
        active = seen.active_watts(self.meter.power, self.topology.per_cpu(active_watts))
        idle = float(idle_watts.dot(self.topology.sizes))
        scale = watts / (float(np.add.reduce(active)) + idle)
        return scale * idle, (scale * active).tolist(), watts - scale * idle


def _party_clocks(presence: Presence, clocks: Array, speeds: Mapping[PlaceKey, float]) -> Array:
    """An unlocated program is taken to have run as fast as its clamp and the fastest CPU allow.

    If the governor gave it less, that overstates its load, which is the safe side.
    """
    unlocated = presence.confinement.unlocated
    most = np.array([*(speeds.get(key, math.inf) for key in presence.rows), math.inf])
    is_unlocated = np.array([*(key in unlocated for key in presence.rows), False])
    by_party: Array = np.minimum(np.where(is_unlocated[:, None], clocks.max(), clocks), most[:, None])
    return by_party
