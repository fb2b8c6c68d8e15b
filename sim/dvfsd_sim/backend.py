"""The simulated host, behind the same protocol as Linux."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.logs import Problems
from dvfsd.core.readings import (
    CpuCounters,
    PlatformEnergy,
    PowerTable,
    Restraint,
    RunQueues,
    Sample,
    Sensors,
    Shares,
    Source,
    SourceSpec,
    UncoreState,
)
from dvfsd.core.scheduler import Grants
from dvfsd.core.topology import EAGER_GOVERNORS, Band, Policy, Topology
from dvfsd_sim.apps import Requests
from dvfsd_sim.kernel import KERNEL_GOVERNORS, TICK_S, Schedutil
from dvfsd_sim.plant import Plant
from dvfsd_sim.programs import SimPrograms
from dvfsd_sim.scenario import Scenario
from dvfsd_sim.scheduler import SimScheduler
from dvfsd_sim.shared import SharedPlant, make_plant
from dvfsd_sim.sources import AppSource, PlantCounters

# What a step of the daemon itself is charged, in CPU time at the top step; what a counter adds to each step; and
# what a histogram, which is read once a second, adds to each second. docs/performance.md has the measurements.
STEP_COST_S, COUNTER_COST_S, HISTOGRAM_COST_S = 0.0006, 0.0019, 0.004
_STAT_TICK_S = 0.01
_CLOCK_NOISE, _METER_NOISE = 0.02, 0.005
# A longer gap, as when a live run is stopped and continued, is treated as a suspend.
_LONGEST_GAP_S = 30.0


class SimBackend:
    """Time moves when the daemon samples, so a real clock and a virtual one drive it alike."""

    simulated, cpu_model = True, "simulated"
    root = Path("/")
    state_folder: Path | None = None

    def __init__(self, scenario: Scenario, seed: int = 0, *, dry_run: bool = False, scored: bool = False) -> None:
        self.dry_run, self.problems = dry_run, Problems()
        self.plant = make_plant(scenario, seed, scored=scored)
        self.programs, self.scheduler = SimPrograms(self.plant), SimScheduler(self.plant)
        self.topology = Topology(
            [
                Policy(
                    d.cpus.start,
                    tuple(d.cpus),
                    tuple(d.cpus),
                    0,
                    tuple(d.khz),
                    d.khz[-1],
                    "simulated",
                    d.switch_s,
                    eager=scenario.governor in EAGER_GOVERNORS,
                )
                for d in self.plant.domains
            ],
            {0: tuple(map(round, scenario.uncore.khz))} if len(scenario.uncore.khz) > 1 else None,
        )
        self._seed, self._random = seed, np.random.default_rng([seed, 0, 1])
        self._own = KERNEL_GOVERNORS[scenario.governor]()
        self._follower = Schedutil() if scenario.governor == "powersave" else self._own
        self._claimed = [False] * len(self.plant.domains)
        self._limits = [(0, domain.top) for domain in self.plant.domains]
        self._written = list(self._limits)  # not yet in force, where limits land late
        self._histogram_cost_s = 0.0
        self._sampled_at = self._read_joules = math.nan
        self._totals, self._step_cost_s = self._counters(), STEP_COST_S

    @property
    def period_s(self) -> float:
        """How often the kernel's governor must be run. A pinned clock needs none."""
        pinned = all(low == high for low, high in self._limits)
        return (
            1.0 if pinned else self._follower.period_s if any(self._claimed) else max(self._own.period_s, TICK_S)
        )

    def __call__(self, plant: Plant) -> list[int]:
        wanted = self._follower(plant)
        if self._own is not self._follower:
            wanted = [
                a if claimed else b for a, b, claimed in zip(wanted, self._own(plant), self._claimed, strict=True)
            ]
        if isinstance(plant, SharedPlant) and plant.scenario.has_clamps:
            clamped = zip(wanted, plant.domains, plant.clamps(), strict=True)
            wanted = [min(level, domain.at_or_above(clamp * domain.khz[-1])) for level, domain, clamp in clamped]
        return [min(max(level, low), high) for level, (low, high) in zip(wanted, self._limits, strict=True)]

    def open(self) -> None:
        """There is nothing to find or to lock."""

    def close(self) -> None:
        self.claim(np.zeros(len(self._claimed), dtype=bool))
        self.apply_uncore({})
        self.scheduler.grant(Grants())

    def claim(self, policies: Array, capping: Array | None = None) -> None:
        self._claimed = [bool(wanted) and not self.dry_run for wanted in policies]
        kept = zip(self._limits, self._claimed, self.plant.domains, strict=True)
        self._limits = [limits if claimed else (0, domain.top) for limits, claimed, domain in kept]
        self._written = list(self._limits)

    def sample(self, now: float) -> Sample | None:
        plant, seconds, self._sampled_at = self.plant, now - self._sampled_at, now
        if not 0 < seconds < _LONGEST_GAP_S:
            return None
        end = plant.now + seconds
        if self._written != self._limits:
            plant.play(self, min(plant.now + self._random.uniform(0, 2 * plant.scenario.limit_delay_s), end))
            self._limits = list(self._written)
        if isinstance(plant, SharedPlant):
            plant.ceilings_khz = [d.khz[high] for d, (_, high) in zip(plant.domains, self._limits, strict=True)]
        plant.play(self, end)
        if not self.dry_run:
            cost_s = self._step_cost_s + self._histogram_cost_s * min(seconds, 1.0)
            plant.joules += cost_s * max(domain.busy_watts[-1] - domain.idle_watts[-1] for domain in plant.domains)
        before, self._totals = self._totals, self._counters()
        idle_ticks, busy_s, cycles = (new - old for new, old in zip(self._totals, before, strict=True))
        busy_s = self.topology.mean(busy_s) * self.topology.sizes
        resting_khz = np.array([domain.khz[domain.level] for domain in plant.domains], dtype=float)
        khz = np.divide(cycles, busy_s, out=resting_khz, where=busy_s > 1e-9)
        # A clock that roams a band is read less exactly than a pinned one.
        roams = np.array([0.1 + (high > low) for low, high in self._limits])
        khz *= 1 + _CLOCK_NOISE * roams * self._random.standard_normal(len(khz))
        return Sample(now, seconds, (1 - idle_ticks * _STAT_TICK_S / seconds).clip(0, 1), khz)

    def run_queues(self) -> RunQueues | None:
        """Where one service has the host, each of its requests is taken to be a task."""
        app = self.plant.app
        if isinstance(self.plant, SharedPlant) or not isinstance(app, Requests):
            return None
        return RunQueues(np.array(self.plant.busy_s), np.array(app.waited_s))

    def apply(self, band: Band, now: float) -> None:
        for index, domain in enumerate(self.plant.domains):
            if self._claimed[index]:
                self._written[index] = (
                    domain.at_or_above(band.floor_khz[index]),
                    domain.at_or_below(band.ceiling_khz[index]),
                )

    def review(self, now: float) -> None:
        """Nothing is plugged in or out here, and nobody else writes."""

    def hands_off(self) -> dict[int, str]:
        return {}

    def restraints(self) -> dict[int, Restraint]:
        return {}

    def why_above_ceiling(self, index: int) -> str:
        return "its limits take effect late"

    def apply_uncore(self, ceilings_khz: Mapping[int, float]) -> None:
        steps_khz = self.plant.scenario.uncore.khz
        ceiling_khz = math.inf if self.dry_run else ceilings_khz.get(0, math.inf)
        self.plant.set_uncore(max(bisect_right(steps_khz, ceiling_khz) - 1, 0))

    def uncore_states(self) -> list[UncoreState]:
        khz = self.plant.scenario.uncore.khz[self.plant.uncore]
        return [UncoreState(0, khz, khz, "")] * bool(self.topology.uncore_steps_khz)

    def sensor_mistakes(self, sensors: Sensors) -> list[str]:
        return []

    def use_sensors(self, sensors: Sensors) -> None:
        """The simulated host has one of each."""

    def meter_lag_s(self) -> float:
        return 0.0

    def metered_packages(self) -> frozenset[int]:
        return frozenset([0] if self.plant.scenario.meter else [])

    def energy_joules(self, now: float) -> Array:
        joules, self._read_joules = self.plant.joules - self._read_joules, self.plant.joules
        readable = self.plant.scenario.meter and joules > 0
        return np.array([joules * self._random.normal(1, _METER_NOISE) if readable else math.nan])

    def meters_dram(self) -> bool:
        return False

    def platform_energy(self, now: float) -> PlatformEnergy:
        return PlatformEnergy()

    def energy_model(self) -> dict[frozenset[int], PowerTable]:
        return {}

    def temperature_celsius(self) -> float | None:
        return float(round(self.plant.celsius))

    def on_battery(self) -> bool:
        return self.plant.scenario.on_battery

    def present_cpus(self) -> frozenset[int]:
        return frozenset(self.topology.cpus.tolist())

    def open_source(self, spec: SourceSpec, cpus: Sequence[int], shares: Shares | None = None) -> Source:
        """Whatever the source is called, it counts the simulated application, or the one that it names."""
        if spec.histogram:
            self._histogram_cost_s = HISTOGRAM_COST_S
        else:
            self._step_cost_s = STEP_COST_S + COUNTER_COST_S
        tenants = self.plant.tenants if isinstance(self.plant, SharedPlant) else []
        named = (tenant for tenant in tenants if spec.location == f"simulated:{tenant.program.name}")
        return AppSource(next(named, tenants[0]) if tenants else self.plant, spec)

    def open_counters(self, spec: SourceSpec | None, cpus: Sequence[int]) -> CpuCounters:
        self._step_cost_s = STEP_COST_S + COUNTER_COST_S
        return PlantCounters(self.plant, cpus, self._seed)

    def _counters(self) -> tuple[Array, Array, Array]:
        busy_s = np.array(self.plant.busy_s)
        return np.floor((self.plant.now - busy_s) / _STAT_TICK_S + 1e-4), busy_s, np.array(self.plant.cycles)
