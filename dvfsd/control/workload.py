"""One configured workload on this host: its policies, its sources, its goal and its limits."""

import math

import numpy as np

from dvfsd.backend import Array, Backend, Band, Reading, Sample, Topology
from dvfsd.config import Aim, Config, WorkloadConfig
from dvfsd.control.counters import Counters
from dvfsd.control.feed import Feed
from dvfsd.control.heat import HeatCap
from dvfsd.goals import GOALS, Context, Observation, Rates
from dvfsd.logs import log
from dvfsd.models.demand import DemandModel
from dvfsd.models.levels import Levels
from dvfsd.models.power import PowerModel


class Workload:
    """Built anew whenever its CPUs, its aim, its uncores or the host's policies change."""

    def __init__(
        self,
        config: WorkloadConfig,
        aim: Aim,
        mask: Array,
        uncores: tuple[int, ...],
        backend: Backend,
        power: PowerModel,
        whole: Config,
    ) -> None:
        """`uncores` are the packages whose uncore it steers."""
        self.config, self.aim, self.mask, self.uncores = config, aim, mask, uncores
        self._backend, self._problems, self._counter_spec = backend, backend.problems, whole.counters
        host, kind = backend.topology, GOALS[aim.goal.name]
        self.whole_host = bool(mask.all())
        self.topology = host if self.whole_host else Topology([host.policies[k] for k in np.flatnonzero(mask)])
        self._cpu_mask, self._packages = host.per_cpu(mask), np.unique(host.package_index[mask]).tolist()
        self.subject = f"workload {config.name!r}"
        self.feed: Feed | None = None
        self._counters: Counters | None = None
        # A goal's default source is the CPUs' own counters, each read by itself.
        self._needs_counters = bool(aim.source and aim.source.location == kind.default_source)
        if aim.source and not self._needs_counters:
            source = backend.open_source(aim.source, self.topology.cpus.tolist())
            self.feed = Feed(source, aim.source, self.subject, self._problems)

        self.demand = DemandModel(self.topology, whole.interval_s)
        uncore_steps_khz = host.uncore_steps_khz[uncores[0]] if uncores else ()
        self.levels = Levels(self.topology, uncore_steps_khz, aim.min_khz or 0.0, aim.max_khz or math.inf)
        self._context = Context(self.topology, self.levels, self.demand, power, whole.interval_s, bool(self.feed))
        self.goal = kind(aim.goal, self._context)
        self.heat = HeatCap(self.topology, aim.max_celsius) if aim.max_celsius else None
        self.capping = bool(kind.caps_power or self.heat or aim.max_khz)

        self._limits = (self.levels.khz[0], self.levels.khz[-1]) if aim.min_khz or aim.max_khz else None
        self._asked = self.applied = self.topology.open_band
        self.band = self.open_band = self._limited(self._asked)
        self.sample: Sample | None = None
        self.reading: Reading | None = None
        self._levels_in_force: Array | None = None
        self.fault = self.capped_by = ""
        self._unmetered_s = 0.0

    @property
    def source_up(self) -> bool | None:
        return not self.fault if self.aim.source else None

    @property
    def uncore_khz(self) -> float:
        return float(self.levels.uncore_khz[self.goal.setting.uncore])

    def estimate(self, sample: Sample, *, review: bool) -> None:
        if not self.whole_host:
            sample = Sample(sample.now, sample.seconds, sample.busy[self._cpu_mask], sample.khz[self.mask])
        self.sample = sample
        if review or self.goal.follows_demand:
            self.demand.update(sample)
        if review:
            self.demand.review()

    def decide(self, package_watts: list[float], *, review: bool, idle: bool, steering: bool) -> None:
        """Set `band` from the last sample. Without a measurement to trust, it is the open one."""
        sample, feed, goal = self.sample, self.feed, self.goal
        assert sample
        watts = sum(package_watts[index] for index in self._packages)
        if feed:
            busy_s = 0.0 if idle else float(sample.busy[sample.busy.argmax()]) * sample.seconds
            self.reading = feed.poll(sample.now, busy_s, idle=idle, gap_s=goal.reading_gap_s * (not review))
            self.fault = feed.fault
        elif goal.caps_power:
            self._watch_meter(sample.seconds, watts)
        rates = self._read_counters(sample) if (goal.wants_counts or self._needs_counters) and not idle else None
        if self._needs_counters:
            self.reading = Reading(rates.total * rates.seconds, restarted=not rates.total) if rates else None
        if not steering and not goal.caps_power:
            self.fail_open()
            return
        seen = Observation(sample, self.reading, rates, watts, review, self._levels_in_force)
        blind = self.fault or (feed and not feed.heard)
        try:
            goal.next_s = None
            asked = goal.rest(seen) if idle or blind else goal.decide(seen)
        except Exception as error:
            # A bug in one goal must not take the other workloads, or the restore, down with it.
            self._problems.report(
                "internal", self.subject, f"{error!r}; its goal starts again. Please report this"
            )
            log.debug("traceback", exc_info=True)
            self.goal = type(goal)(self.aim.goal, self._context)
            asked = self.goal.resume(self.band, watts)
        if blind and not goal.caps_power:
            self.fail_open()
        else:
            self._ask(asked)

    def fail_open(self) -> None:
        """A power cap is the exception: it keeps the ceiling that last held it."""
        if not self.goal.caps_power:
            self.goal.pause()
            self._ask(self.topology.open_band)

    def take_over(self, old: "Workload") -> None:
        """From the workload that had this name, so that no cap lapses while this one learns."""
        if old.goal.caps_power:
            ceiling_khz = self.topology.top_khz.clip(max=old.band.ceiling_khz.max())
            self._ask(self.goal.resume(Band(self.topology.bottom_khz, ceiling_khz)))
        if self.heat and old.heat:
            self.heat.take_over(old.heat)

    def note_applied(self, host_band: Band, unsteered: Array | None) -> None:
        """`unsteered` is a mask of the host's policies that the band does not reach, if there are any."""
        self.applied = host_band if self.whole_host else Band(*(khz[self.mask] for khz in host_band))
        ceiling_khz = self.applied.ceiling_khz
        if unsteered is not None:
            ceiling_khz = np.where(unsteered[self.mask], self.topology.top_khz, ceiling_khz)
        as_asked = ceiling_khz is self.band.ceiling_khz or np.array_equal(ceiling_khz, self.band.ceiling_khz)
        self._levels_in_force = None if as_asked else self.levels.at(ceiling_khz)

    def close(self) -> None:
        if self.feed:
            self.feed.close()
        if self._counters:
            self._counters.close()
        for kind in ("sensor", "conflict", "internal"):
            self._problems.forget(kind, self.subject)
        self._problems.forget("source", f"{self.subject}: counters")

    def _ask(self, band: Band) -> None:
        if band is not self._asked:
            self._asked, self.band = (
                band,
                self.open_band if band is self.topology.open_band else self._limited(band),
            )

    def _limited(self, band: Band) -> Band:
        return Band(*(np.clip(khz, *self._limits) for khz in band)) if self._limits else band

    def _read_counters(self, sample: Sample) -> Rates | None:
        spec = self._counter_spec
        self._counters = counters = self._counters or Counters(
            self._backend.open_counters(spec, self.topology.cpus.tolist()), self.topology
        )
        before, rates, subject = counters.fault, counters.poll(sample), f"{self.subject}: counters"
        if self._needs_counters:
            self.fault = counters.fault
        # A PMU that a goal can do without is not missed.
        if counters.fault and (self._needs_counters or spec):
            outcome = (
                "the band is open until they recover" if self._needs_counters else "the goal goes on without them"
            )
            self._problems.report(
                "source", subject, f"{spec.shown if spec else 'the PMU'}: {counters.fault}; {outcome}"
            )
        elif before:
            self._problems.clear("source", subject)
        return rates

    def _watch_meter(self, seconds: float, watts: float) -> None:
        self._unmetered_s = self._unmetered_s + seconds if math.isnan(watts) else 0.0
        self.fault = "the energy meter gives no reading" if self._unmetered_s > 2.5 else ""
        if self.fault:
            self._problems.report("sensor", self.subject, f"{self.fault}; the last ceiling stays until it does")
        else:
            self._problems.clear("sensor", self.subject)
