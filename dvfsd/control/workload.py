"""One configured workload on this host: its policies, its source, its goal and its limits."""

import math

import numpy as np

from dvfsd.backend import Array, Backend, Band, Reading, Sample, Topology
from dvfsd.config import Aim, WorkloadConfig
from dvfsd.control.feed import Feed
from dvfsd.control.heat import HeatCap
from dvfsd.goals import GOALS, Observation, Setting
from dvfsd.logs import log
from dvfsd.models.demand import DemandModel
from dvfsd.models.power import PowerModel


class Workload:
    """Built anew whenever its CPUs, its aim or the host's policies change."""

    def __init__(
        self, config: WorkloadConfig, aim: Aim, mask: Array, backend: Backend, power: PowerModel, interval_s: float
    ) -> None:
        self.config, self.aim, self.mask, self._problems = config, aim, mask, backend.problems
        host = backend.topology
        self.whole_host = bool(mask.all())
        self.topology = host if self.whole_host else Topology([host.policies[k] for k in np.flatnonzero(mask)])
        self._cpu_mask, self._packages = host.per_cpu(mask), np.unique(host.package_index[mask])
        self.demand = DemandModel(self.topology, interval_s)
        self._setting = Setting(self.topology, self.demand, power)
        self.goal = GOALS[aim.goal.name](aim.goal, self._setting)
        self.subject = f"workload {config.name!r}"
        self.feed = None
        if aim.source:
            source = backend.open_source(aim.source, self.topology.cpus.tolist())
            self.feed = Feed(source, aim.source, self.subject, self._problems)
        self.heat = HeatCap(self.topology, aim.max_celsius) if aim.max_celsius else None
        self.capping = bool(self.goal.caps_power or self.heat or aim.max_khz)

        self._limits = None
        if aim.min_khz or aim.max_khz:
            highest_khz = self.topology.steps.round_down(aim.max_khz or math.inf)
            self._limits = (
                np.minimum(self.topology.steps.round_up(aim.min_khz or 0.0), highest_khz),
                highest_khz,
            )
        self._asked = self.applied = self.topology.open_band
        self.band = self.open_band = self._limited(self._asked)
        self.sample: Sample | None = None
        self.reading: Reading | None = None
        self.obeyed = False
        self.fault = self.capped_by = ""
        self._unmetered_s = 0.0

    def estimate(self, sample: Sample, *, review: bool) -> None:
        if not self.whole_host:
            sample = Sample(sample.now, sample.seconds, sample.busy[self._cpu_mask], sample.khz[self.mask])
        self.sample = sample
        self.demand.update(sample)
        if review:
            self.demand.review()

    def decide(self, package_watts: Array, *, review: bool, idle: bool, steering: bool) -> None:
        """Set `band` from the last sample. Without a measurement to trust, it is the open one."""
        sample, feed, watts = self.sample, self.feed, math.nan
        assert sample
        if feed:
            self.reading = feed.poll(sample.now, float(sample.busy.max()) * sample.seconds * (not idle), idle=idle)
            self.fault = feed.fault
        elif self.goal.caps_power:
            watts = float(package_watts[self._packages].sum())
            self._watch_meter(sample.seconds, watts)
        if not steering:
            self.fail_open()
            return
        seen = Observation(sample, self.reading, watts, review, self.obeyed)
        blind = self.fault or (feed and not feed.heard)
        try:
            asked = self.goal.rest(seen) if idle or blind else self.goal.decide(seen)
        except Exception as error:
            # A bug in one goal must not take the other workloads, or the restore, down with it.
            self._problems.report(
                "internal", self.subject, f"{error!r}; its goal starts again. Please report this"
            )
            log.debug("traceback", exc_info=True)
            self.goal, blind = type(self.goal)(self.aim.goal, self._setting), True
        if blind or asked is self.topology.open_band:
            self.fail_open()
        elif asked is not self._asked:
            self._asked, self.band = asked, self._limited(asked)

    def fail_open(self) -> None:
        self._asked, self.band = self.topology.open_band, self.open_band

    def note_applied(self, host_band: Band, *, steered: bool) -> None:
        self.applied = host_band if self.whole_host else Band(*(khz[self.mask] for khz in host_band))
        as_asked = self.applied is self._asked or all(map(np.array_equal, self.applied, self._asked))
        self.obeyed = steered and as_asked

    def close(self) -> None:
        if self.feed:
            self.feed.close()
        for kind in ("sensor", "conflict", "internal"):
            self._problems.clear(kind, self.subject)

    def _limited(self, band: Band) -> Band:
        return Band(*(np.clip(khz, *self._limits) for khz in band)) if self._limits else band

    def _watch_meter(self, seconds: float, watts: float) -> None:
        self._unmetered_s = self._unmetered_s + seconds if math.isnan(watts) else 0.0
        self.fault = "the energy meter gives no reading" if self._unmetered_s > 2.5 else ""
        if self.fault:
            self._problems.report("sensor", self.subject, f"{self.fault}; the cap is not held until it does")
        else:
            self._problems.clear("sensor", self.subject)
