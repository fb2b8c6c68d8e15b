"""One step's observation of the whole host."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.config import Config
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import Sample
from dvfsd.cycle.observe.counters import Counted, Counters
from dvfsd.cycle.observe.delivery import Delivery
from dvfsd.cycle.observe.meter import Meter
from dvfsd.cycle.observe.presence import Presence, Watches


class Seen(NamedTuple):
    sample: Sample
    review: bool
    clocks: Array  # each CPU's, as a share of its top step
    package_watts: list[float]  # NaN unless they were read at this step
    counted: Counted | None
    presence: Presence | None = None  # None if no program is followed
    program_watts: list[float] | None = None  # the metered watts that each program is charged, and last the rest


class Observer:
    """For one topology."""

    def __init__(self, backend: Backend, config: Config, meter: Meter) -> None:
        self._backend, self.topology, self.meter = backend, backend.topology, meter
        self.counters_spec, self._per_khz = config.counters, 1 / backend.topology.top_khz
        self.watches = Watches(backend, config.presence)
        self._counters: Counters | None = None
        self.delivery, self.has_baseline = Delivery(backend), False

    @property
    def counters_fault(self) -> str:
        return self._counters.fault if self._counters else ""

    def restart(self, now: float) -> None:
        """Sets the baselines, at the start or after time that went unsampled."""
        self.has_baseline = True
        self.meter.restart(now)
        self.watches.restart(now)

    def observe(self, sample: Sample, *, review: bool, metered: bool, counted: Array | None) -> Seen:
        """`counted` is a mask of the CPUs whose hardware counters are wanted, if any are."""
        presence, meter = self.watches.read(sample), self.meter
        meter.add(sample, read_now=review or metered)
        clocks = self.topology.per_cpu(sample.khz * self._per_khz)
        counts = None if counted is None else self._count(sample, counted)
        charged = self._charged(sum(meter.watts), presence, sample.khz) if presence else None
        return Seen(sample, review, clocks, meter.watts, counts, presence, charged)

    def close(self) -> None:
        self.watches.close()
        if self._counters:
            self._counters.close()

    def _count(self, sample: Sample, wanted: Array) -> Counted | None:
        if not self._counters:
            source = self._backend.open_counters(self.counters_spec, self.topology.cpus.tolist())
            self._counters = Counters(source, self.topology, scaled=not self.counters_spec)
        return self._counters.poll(sample, wanted)

    def _charged(self, watts: float, presence: Presence, khz: Array) -> list[float]:
        """Others' work would be done anyway, so it is no reason to race. The idle power is shared by CPU time."""
        if math.isnan(watts):
            return [watts] * (len(presence.shares) + 1)
        idle_watts, active_watts = self.meter.power.parts(khz)
        shares = np.concatenate([presence.shares, presence.others[None]])
        cpus, active = (
            np.add.reduce(shares, axis=1).tolist(),
            shares.dot(self.topology.per_cpu(active_watts)).tolist(),
        )
        idle = float(idle_watts.dot(self.topology.sizes))
        scale, idle = watts / (sum(active) + idle), idle / max(sum(cpus), 1e-9)
        return [scale * (own + idle * share) for own, share in zip(active, cpus, strict=True)]
