"""The cycle: declare, observe, believe, plan, arbitrate, apply, report."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from dvfsd.beliefs.store import ModelStore
from dvfsd.config import Config, WorkloadConfig
from dvfsd.core.backend import Backend
from dvfsd.core.errors import DvfsdError
from dvfsd.cycle.apply import Applier, Mode
from dvfsd.cycle.arbitrate.arbiter import Arbiter, Decision
from dvfsd.cycle.declare.fitness import check_fitness
from dvfsd.cycle.declare.roster import Roster
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.observe.meter import Meter, Spent, Totals
from dvfsd.cycle.pace import Pace
from dvfsd.estimation import Estimate
from dvfsd.linux.backend import LinuxBackend
from dvfsd.report.host_rows import Status
from dvfsd.report.reporter import Reporter
from dvfsd.report.saving.holdback import Holdback

_SAVE_S = 600.0
_REBUILT_FOR = ("power", "interval_s", "counters", "presence", "sensors")


class Cycle:
    """The control cycle on any backend."""

    def __init__(self, config: Config, backend: Backend, seed: int | None = None) -> None:
        self.config, self.backend, self.totals, self.pace = config, backend, Totals(), Pace()
        self.roster, self.arbiter, self.applier = Roster(backend), Arbiter(backend), Applier(backend)
        self.reporter = Reporter(backend, self.roster, self.arbiter, self.applier, self.pace, self.totals)
        self._holdback = Holdback(backend, self.settle, seed)
        self.seen: Seen | None = None  # in the last step, if it had a sample to trust
        self._save_at = -math.inf

    def __enter__(self) -> Self:
        self.backend.open()
        try:
            check_fitness(self.config, self.backend)
            self._store = ModelStore(self.backend)
            self._build(self._store.load())
        except BaseException:
            self.backend.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.roster.close()
            self.observer.close()
        finally:
            try:
                self.backend.close()
            finally:
                self._save()

    def step(self, now: float) -> float:
        """Returns the time of the next step."""
        if not self.pace.begin(now):
            return self.pace.now + self.config.interval_s
        self._declare(now)
        self.seen = seen = self._observe(now)
        self._believe(seen)
        self._plan(seen)
        decision = self.arbiter.decide(seen, idle=self.pace.idle)
        self._apply(decision, now)
        self._report(now)
        return self._next_step()

    def reload(self, config: Config) -> None:
        """Switch configuration without giving the CPUs back. If it does not fit, nothing changes."""
        check_fitness(config, self.backend)
        before, self.config = self.config, config
        if any(getattr(before, key) != getattr(config, key) for key in _REBUILT_FOR):
            self._rebuild()
        else:
            self._configure()

    def declare(self, origin: str, workloads: Sequence[WorkloadConfig]) -> None:
        """The workloads of an origin other than the configuration, in place of those that it had."""
        self.roster.declare(origin, workloads)
        self._enlist()

    def settle(self) -> Spent:
        """The exact energy up to the last step. Not for export: see `Totals`."""
        self.observer.meter.review(self.pace.now)
        return self.totals.spent

    def set_mode(self, mode: Mode) -> None:
        self.applier.mode = mode
        self.applier.enlist(self.roster.workloads)
        if mode is not Mode.STEERING:
            # The next step may be seconds away, and until then nothing would raise a ceiling that a goal left.
            for workload in self.roster.workloads:
                workload.fail_open()
        if mode is Mode.RELEASED:
            self._holdback.release()

    def status(self) -> Status:
        return self.reporter.status() | {"saving": self._holdback.status()}

    def _declare(self, now: float) -> None:
        on_battery = self.roster.on_battery
        if self.pace.review and self.roster.review(now):
            self._enlist()
            if self.roster.on_battery != on_battery:
                self._holdback.abandon()

    def _observe(self, now: float) -> Seen | None:
        sample, pace, workloads = self.backend.sample(now), self.pace, self.roster.workloads
        if self.backend.topology is not self.observer.topology:
            self._rebuild()
        if sample is None or pace.went_back or not self.observer.has_baseline:
            self.observer.restart(now)
            return None
        counted = [w.view.cpu_mask for w in workloads if w.goal.wants_counts or w.view.needs_counters]
        wanted = None if pace.idle or not counted else counted[0] if len(counted) == 1 else np.any(counted, axis=0)
        seen = self.observer.observe(sample, review=pace.review, metered=self._metered, counted=wanted)
        if pace.review:
            applier = self.applier
            self.observer.delivery.review(sample, applier.decision.band, steered=applier.unsteered is None)
        return seen

    def _believe(self, seen: Seen | None) -> None:
        if not seen:
            self.pace.idle = False
            return
        for workload in self.roster.workloads:
            workload.observe(seen, self.applier.in_force, idle=self.pace.idle)
        if seen.review:
            self.pace.follow_load()
        for workload in self.roster.workloads:
            workload.believe(idle=self.pace.idle, steering=self.applier.mode is Mode.STEERING)

    def _plan(self, seen: Seen | None) -> None:
        for workload in self.roster.workloads:
            if seen:
                workload.plan(steering=self.applier.mode is Mode.STEERING)
            else:
                workload.interrupt()

    def _apply(self, decision: Decision, now: float) -> None:
        self.applier.apply(decision, now)
        if not self.pace.review:
            return
        self.backend.review(now)
        if self.backend.topology is self.observer.topology and self.observer.meter.is_current:
            self.applier.look()
        else:
            # The old band may break the new limits, and on an idle host the next step is a second away.
            self._rebuild()
            self.applier.apply(self.arbiter.decide(None), now)

    def _report(self, now: float) -> None:
        self.reporter.note(self.seen)
        if (mode := self.applier.mode) is Mode.HOLDBACK or (self.config.holdback and mode is Mode.STEERING):
            self._holdback.step(self.seen and self.seen.sample, self.roster.workloads)
            if self._holdback.holding != (mode is Mode.HOLDBACK):
                self.set_mode(Mode.HOLDBACK if self._holdback.holding else Mode.STEERING)
                self.applier.apply(self.arbiter.decide(None), now)
        if now >= self._save_at:
            self._save_at = now + _SAVE_S
            self._save()

    def _next_step(self) -> float:
        mode, block = self.applier.mode, self._holdback.block
        # A dry run is a placebo, so its two kinds of block must not differ even in dvfsd's own cost.
        if mode is Mode.STEERING or self.backend.dry_run or (mode is Mode.HOLDBACK and self._holds_a_cap):
            return self.pace.steering(self.arbiter.longest_step_s)
        return self.pace.resting(block.next_edge if block else math.inf)

    def _save(self) -> None:
        self._store.save(self.observer.meter.learned.estimates())
        self._holdback.save()

    def _rebuild(self) -> None:
        self.settle()
        self.observer.close()
        self._build(self.observer.meter.learned.estimates())

    def _build(self, known: Mapping[int, Estimate]) -> None:
        """A new meter brings a new power model, so every workload is built anew."""
        self.backend.use_sensors(self.config.sensors)
        meter = Meter(self.backend, self.config, self.totals, known)
        self.observer, self.seen = Observer(self.backend, self.config, meter), None
        self._configure()

    def _configure(self) -> None:
        self.roster.configure(self.config, self.observer)
        self._holdback.configure(self.config)
        self._enlist()

    def _enlist(self) -> None:
        """Tells each stage of a change in the workloads."""
        workloads, interval_s = self.roster.workloads, self.config.interval_s
        self._metered = any(workload.goal.reads_watts for workload in workloads)
        self._holds_a_cap = any(workload.ladder or workload.aim.max_celsius for workload in workloads)
        self.pace.enlist(workloads, interval_s)
        self.arbiter.enlist(workloads, self.roster.priorities, interval_s)
        self.reporter.enlist(self.observer)
        self.set_mode(self.applier.mode)


class Daemon:
    """Takes control of the CPUs under `root` on entry, and puts every setting back on exit.

    It takes all time from `now`, never sleeps, opens no port and sets no signal handler.
    """

    def __init__(self, config: Config, root: str | PathLike[str] = Path("/"), *, dry_run: bool = False) -> None:
        self._config, self._root, self._dry_run = config, Path(root), dry_run
        self._entered: Cycle | None = None

    def __enter__(self) -> Self:
        self._entered = Cycle(self._config, LinuxBackend(self._root, dry_run=self._dry_run)).__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        cycle, self._entered = self._cycle, None
        cycle.__exit__()

    def step(self, now: float) -> float:
        """Run one cycle at `now`, in monotonic seconds. Returns the time of the next."""
        return self._cycle.step(now)

    def reload(self, config: Config) -> None:
        """Switch configuration without giving the CPUs back. Raises ConfigError if it does not fit."""
        self._cycle.reload(config)

    def status(self) -> Status:
        """What `dvfsd status --json` prints."""
        return self._cycle.status()

    @property
    def _cycle(self) -> Cycle:
        if not self._entered:
            raise DvfsdError("the daemon is not running; use it as `with dvfsd.Daemon(config) as daemon:`")
        return self._entered
