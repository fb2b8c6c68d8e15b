"""Energy: measured where there is a meter, modelled elsewhere, and never one passed off as the other."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.learned_power import LearnedPower
from dvfsd.beliefs.power import PowerModel
from dvfsd.config import Config
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import PlatformEnergy, Sample
from dvfsd.estimation import Estimate

# Fine-grained energy readings leak what the CPU is computing (the Platypus attack).
# So what leaves the process moves only this often, and is rounded.
COARSE_S = 10.0
_REFRESH_S = 30.0
# The polynomial is only a prior and a fallback, so one review in this many is enough to fit it.
_LEARN_EVERY = 3
_ORIGINS = ("measured", "modelled")


class Spent(NamedTuple):
    seconds: float = 0.0
    measured_joules: float = 0.0
    modelled_joules: float = 0.0
    # These two are apart from the CPUs' energy, and each is over only the seconds for which its meter answered.
    dram_joules: float = 0.0
    dram_seconds: float = 0.0
    node_joules: float = 0.0
    node_seconds: float = 0.0

    @property
    def platform_watts(self) -> dict[str, float]:
        parts = {"dram": (self.dram_joules, self.dram_seconds), "node": (self.node_joules, self.node_seconds)}
        return {part: joules / seconds for part, (joules, seconds) in parts.items() if seconds > 0}

    def since(self, earlier: "Spent") -> "Spent":
        return Spent(*(now - then for now, then in zip(self, earlier, strict=True)))


class Totals:
    """What has been spent so far. It outlives reloads and hotplug."""

    def __init__(self) -> None:
        self.spent = Spent()
        self.published = Spent()  # when the coarse figures last moved
        self.coarse_joules: dict[str, float] = {}
        self.coarse_watts: dict[str, float] = {}
        self.coarse_platform_watts: dict[str, float] = {}

    def add_platform(self, seconds: float, energy: PlatformEnergy) -> None:
        if (dram := energy.dram_joules) > 0:
            spent = self.spent
            self.spent = spent._replace(
                dram_joules=spent.dram_joules + dram, dram_seconds=spent.dram_seconds + seconds
            )
        if (node := energy.node_joules) > 0:
            spent = self.spent
            self.spent = spent._replace(
                node_joules=spent.node_joules + node, node_seconds=spent.node_seconds + seconds
            )

    def add(self, seconds: float, measured: float, modelled: float) -> None:
        spent = self.spent
        self.spent = Spent(
            spent.seconds + seconds, spent.measured_joules + measured, spent.modelled_joules + modelled, *spent[3:]
        )
        if self.spent.seconds - self.published.seconds >= COARSE_S - 0.05:
            span = self.spent.since(self.published)
            span_s, *lately = span[:3]
            self.coarse_platform_watts = {part: float(f"{w:.3g}") for part, w in span.platform_watts.items()}
            self.coarse_watts = {o: float(f"{j / span_s:.3g}") for o, j in zip(_ORIGINS, lately, strict=True) if j}
            self.coarse_joules |= {
                o: float(math.floor(j)) for o, j in zip(_ORIGINS, self.spent[1:3], strict=True) if j
            }
            self.published = self.spent


class Meter:
    """Steps only queue their samples. The arithmetic is done for a second's worth at once."""

    def __init__(self, backend: Backend, config: Config, totals: Totals, known: Mapping[int, Estimate]) -> None:
        self._backend, self._topology, self._totals = backend, backend.topology, totals
        everyone = frozenset(cpu for policy in self._topology.policies for cpu in policy.members)
        given = {entry.cpus or everyone: entry.table for entry in config.power}
        self.learned = LearnedPower(self._topology, known)
        self.power = PowerModel(self._topology, given, backend.energy_model(), self.learned)
        self.power.meter_lag_s = backend.meter_lag_s()
        self._watts = [math.nan] * len(self._topology.packages)
        self.samples: list[Sample] = []  # those of the last review
        self._queue: list[Sample] = []
        self._joules: Array | None = None
        self._refreshed_at = self._read_at = -math.inf
        self._unlearned = _LEARN_EVERY
        self._metered = backend.metered_packages()
        totals.coarse_joules.setdefault("measured" if self._metered else "modelled", 0.0)

    @property
    def is_current(self) -> bool:
        """False once the host has another meter."""
        return (self._metered, self.power.meter_lag_s) == (
            self._backend.metered_packages(),
            self._backend.meter_lag_s(),
        )

    def restart(self, now: float) -> None:
        """Set the meter's baseline after time that went unsampled."""
        self._queue, self._joules = [], None
        self.read(now)
        self._joules = None
        self._backend.platform_energy(now)

    def add(self, sample: Sample) -> None:
        self._queue.append(sample)
        self.samples = self.samples or [sample]

    def review(self, now: float) -> None:
        samples, self._queue = self._queue, []
        if not samples:
            return
        self.read(now)
        self.samples, joules, self._joules = samples, self._joules, None
        span_s = now - samples[0].now + samples[0].seconds
        self._totals.add_platform(span_s, self._backend.platform_energy(now))
        metered = math.nan if joules is None else sum(joules.tolist())
        self._unlearned += 1
        if self._unlearned < _LEARN_EVERY and not math.isnan(metered):
            self._totals.add(span_s, metered, 0.0)
            return
        seconds, self._unlearned = np.array([sample.seconds for sample in samples]), 0
        busy = self._topology.mean(np.array([sample.busy for sample in samples]))
        khz = np.array([sample.khz for sample in samples])
        if joules is None:
            self._totals.add(span_s, 0.0, float(seconds.dot(self.power.watts(busy, khz)).sum()))
            return

        unknown, modelled = np.isnan(joules), 0.0
        if unknown.any():
            modelled = float(seconds.dot(self.power.watts(busy, khz))[unknown[self._topology.package_index]].sum())
        self._totals.add(span_s, float(joules[~unknown].sum()), modelled)
        self.learned.update(seconds, busy, khz, joules / span_s)
        if now - self._refreshed_at >= _REFRESH_S:
            self._refreshed_at = now
            self.power.refresh()

    def read(self, now: float) -> list[float]:
        """Each package's watts since the last reading, or NaN."""
        if self._metered and now > self._read_at:
            joules = self._backend.energy_joules(now)
            self._watts, self._read_at = (joules / min(now - self._read_at, 1e9)).tolist(), now
            self._joules = joules if self._joules is None else self._joules + joules
        return self._watts
