"""The cycle: declare, observe, believe and plan, cap, choose the means, place, arbitrate, apply, report."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from dvfsd.beliefs.store import ModelStore
from dvfsd.budgets.membership import Join, Membership, join_from
from dvfsd.config import Config, WorkloadConfig
from dvfsd.core.backend import Backend
from dvfsd.core.errors import DvfsdError
from dvfsd.core.readings import PowerNeed
from dvfsd.cycle.apply import Applier, Mode
from dvfsd.cycle.arbitrate import arbitrate
from dvfsd.cycle.caps.stage import Caps
from dvfsd.cycle.confinement import Confinement
from dvfsd.cycle.declare.fitness import check_fitness
from dvfsd.cycle.declare.roster import Roster
from dvfsd.cycle.means.stage import InUse, Means
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.observe.meter import Meter, Spent, Totals
from dvfsd.cycle.pace import Pace
from dvfsd.cycle.place.placement import Placement
from dvfsd.cycle.plan.planner import Planner
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Workload, Workloads
from dvfsd.estimation import Estimate
from dvfsd.goals import Report
from dvfsd.linux.backend import LinuxBackend
from dvfsd.report.forecast.forecaster import Forecaster
from dvfsd.report.host_rows import Status
from dvfsd.report.reporter import Reporter
from dvfsd.report.saving.holdback import Holdback
from dvfsd.report.verdict import Situation

_SAVE_S = 600.0
# A change in any of these keys needs a new observer, and so new beliefs.
_OBSERVED_BY = ("power", "interval_s", "counters", "presence", "sensors")


class Cycle:
    """The control cycle on any backend. Stages know nothing of each other: this passes each one's result on."""

    def __init__(
        self, config: Config, backend: Backend, seed: int | None = None, join: Join | None = None
    ) -> None:
        """`join` makes this host a member of a budget. By default it does so through the configured store."""
        self.config, self.backend, self.totals, self.pace = config, backend, Totals(), Pace()
        self.roster, self.caps, self.applier = Roster(backend), Caps(backend), Applier(backend)
        self.reporter = Reporter(backend, self.totals, self.report, self.standing)
        self._holdback = Holdback(backend, self.settle, seed)
        join = join or partial(join_from, backend.root, watches=backend.dry_run or backend.simulated)
        self._membership = Membership(join, backend.problems)
        self.seen: Seen | None = None  # in the last step, if it had a sample to trust
        self._needs_decision = True  # something but a plan has changed since the last decision
        self._saved_at, self._confinement = -math.inf, Confinement()

    def __enter__(self) -> Self:
        self.backend.open()
        try:
            check_fitness(self.config, self.backend)
            self._store = ModelStore(self.backend)
            self._build(self._store.load())
        except BaseException:
            self._membership.leave(wait=False)
            self.backend.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            # The others are told before the cap is lifted.
            self._membership.leave(wait=True)
            self.planner.close()
            self.observer.close()
        finally:
            try:
                self.backend.close()
            finally:
                self._save()

    @property
    def workloads(self) -> Workloads:
        return self.roster.workloads

    def step(self, now: float) -> float:
        """Returns the time of the next step."""
        if not self.pace.begin(now, self.config.interval_s):
            return self.pace.now + self.config.interval_s - self.pace.offset_s
        now = self.pace.now
        if name := self._membership.workload:
            # This comes first, since a daemon that was frozen may have lost its lease.
            self._needs_decision |= self.caps.follow_share(name, self._share_watts, now)
        if self.pace.review:
            self._declare(now)
        self.seen = seen = self._observe(now)
        if seen:
            self._plan(seen)
            self._needs_decision |= self.caps.hold(seen, review=self.pace.review, idle=self.pace.idle)
            self._needs_decision |= self._placement.observe(seen, review=self.pace.review)
        else:
            self.pace.idle = False
            self.planner.fail_open(interrupted=True)
        self._needs_decision |= self._means.observe(seen, now, review=self.pace.review, idle=self.pace.idle)
        if misled := self._means.take_misled():
            self.planner.start_afresh(misled)
        self._decide_and_apply(now)
        if self.pace.review:
            self._review_host(now)
        self._report(now)
        return self._next_step() - self.pace.offset_s

    def reload(self, config: Config) -> None:
        """Switch configuration without giving the CPUs back. If it does not fit, nothing changes."""
        check_fitness(config, self.backend)
        before, self.config = self.config, config
        if any(getattr(before, key) != getattr(config, key) for key in _OBSERVED_BY):
            self._rebuild()
        else:
            self._configure()

    def declare(self, origin: str, workloads: Sequence[WorkloadConfig]) -> None:
        """The workloads of an origin other than the configuration, in place of those that it had."""
        self.roster.declare(origin, workloads)
        self._follow_workloads()

    def settle(self) -> Spent:
        """The exact energy up to the last step. Not for export: see `Totals`."""
        self.observer.meter.review(self.pace.now)
        return self.totals.spent

    def set_mode(self, mode: Mode) -> None:
        self.applier.claim(self.workloads, mode)
        self._means.pause(paused=mode is not Mode.STEERING)
        self._needs_decision = True
        if mode is not Mode.STEERING:
            # The next step may be seconds away, and until then nothing would raise a ceiling that a goal left.
            self.planner.fail_open()
        if mode is Mode.RELEASED:
            self._holdback.release()
            self._decide_and_apply(self.pace.now)

    def report(self, workload: Workload) -> Report:
        """What its goal or its cap has to say."""
        if workload.aim.caps_power:
            return self.caps.report(workload, self.pace.now)
        return self.planner.report(workload)

    def standing(self, workload: Workload) -> Standing:
        return (self.caps if workload.aim.caps_power else self.planner).standing(workload)

    def in_use(self, workload: Workload) -> InUse:
        return self._means.in_use(workload)

    def status(self) -> Status:
        facts = {"on_battery": self.roster.on_battery, "saving": self._holdback.status()}
        status = self.reporter.status(self._situation(), self.observer)
        status |= {"bad_drop_ins": list(self.config.skipped), "forecast": self.forecaster.of_host()}
        for row in status["workloads"]:
            row["forecast"] = self.forecaster.of_workload(row["name"])
        if budget := self._membership.status():
            budget["share_watts"] = share_watts = self.caps.cap_watts(budget["workload"])
            for row in status["workloads"]:
                row["target"] = share_watts if row["name"] == budget["workload"] else row["target"]
        return status | facts | {"budget": budget}

    def _share_watts(self, need: PowerNeed) -> float:
        return self._membership.cap_watts(need._replace(is_capped=self.applier.mode is not Mode.RELEASED))

    def _declare(self, now: float) -> None:
        on_battery = self.roster.on_battery
        if self.roster.review(now):
            self._follow_workloads()
        if self.roster.on_battery != on_battery:
            self._holdback.abandon()

    def _observe(self, now: float) -> Seen | None:
        sample, pace, applier = self.backend.sample(now), self.pace, self.applier
        if self.backend.topology is not self.observer.topology:
            self._rebuild()
        if sample is None or not len(sample.busy) or pace.went_back or not self.observer.has_baseline:
            self.observer.restart(now)
            return None
        if pace.review:
            self.observer.delivery.review(sample, applier.decision.band, steered=applier.unsteered is None)
        read_meter = pace.review or bool(self.workloads.power_caps) or self.planner.wants_meter(now)
        masks = [] if pace.idle else self.planner.count_on() + self.caps.count_on() + self.forecaster.count_on()
        count_on = np.logical_or.reduce(masks) if masks else None
        return self.observer.observe(
            sample, applier.in_force, self._means.speeds, read_meter=read_meter, count_on=count_on
        )

    def _plan(self, seen: Seen) -> None:
        self.planner.observe(seen, idle=self.pace.idle)
        if self.pace.review:
            busiest, usual = self.planner.activity()
            self.pace.follow_load(max(busiest, self.caps.review_load(seen)), usual)
        self.planner.plan(idle=self.pace.idle, steering=self.applier.mode is Mode.STEERING)

    def _decide_and_apply(self, now: float) -> None:
        """Most steps bring no new plan, cap or move, and then there is nothing to decide."""
        if not ((plans := self.planner.take_new_plans()) or self._needs_decision):
            self.applier.apply(None, now)
            return
        ceilings = self.caps.ceilings
        grants = self._means.wanted(plans, ceilings)
        self._confine()
        claims = self._placement.place(self.seen, plans, ceilings.khz if ceilings else None)
        # The clocks come first, so that a CPU is fast again before a pool gives it back.
        self.applier.apply(arbitrate(self.workloads, claims, ceilings), now)
        self._means.granted(self.backend.scheduler.grant(grants))
        self._needs_decision = self._confine()

    def _confine(self) -> bool:
        """Returns whether any program has gained or lost a clamp or a pool."""
        before, self._confinement = self._confinement, self._means.confinement
        if self._confinement != before:
            self.observer.watches.confine(self._confinement)
            self._placement.confine(self._confinement)
        return self._confinement != before

    def _review_host(self, now: float) -> None:
        self.backend.review(now)
        if self.backend.topology is self.observer.topology and self.observer.meter.is_current:
            self.applier.find_unsteered()
        else:
            # The old band may break the new limits, and on an idle host the next step is a second away.
            self._rebuild()
            self._decide_and_apply(now)

    def _report(self, now: float) -> None:
        if self.seen:
            self.reporter.ledger.add(self.seen)
            self.forecaster.add(self.seen)
        if self.pace.review:
            self.observer.meter.review(now)
            self.reporter.review(self._situation(), self.seen, now)
            self.forecaster.review(now)
        if (mode := self.applier.mode) is Mode.HOLDBACK or (self.config.holdback and mode is Mode.STEERING):
            self._holdback.step(self.seen and self.seen.sample, self.workloads.running, self.planner.readings)
            if self._holdback.holding != (mode is Mode.HOLDBACK):
                self.set_mode(Mode.HOLDBACK if self._holdback.holding else Mode.STEERING)
                self._decide_and_apply(now)
        if not 0 <= now - self._saved_at < _SAVE_S:
            self._saved_at = now
            self._save()

    def _situation(self) -> Situation:
        return Situation(
            self.workloads,
            self._placement.bands,
            self._placement.occupancy,
            self.caps.ceilings,
            self.applier.decision,
            self.applier.mode,
            self.pace.idle,
            self.caps.celsius,
            self.observer.delivery,
            self._means,
        )

    def _next_step(self) -> float:
        mode, block, interval_s = self.applier.mode, self._holdback.block, self.config.interval_s
        # A dry run keeps its pace during a holdback, so that dvfsd's own cost cancels out of the comparison.
        if not (mode is Mode.STEERING or self.backend.dry_run or (mode is Mode.HOLDBACK and self.caps.need_steps)):
            return self.pace.when_released(interval_s, block.next_edge if block else math.inf)
        if self.pace.idle:
            return self.pace.when_idle(interval_s, polls_urls=self.planner.polls_urls)
        wait_s = min(
            self.planner.wait_s(self.pace.now), self.caps.wait_s(), self._placement.wait_s(), self._means.wait_s()
        )
        return self.pace.now + (wait_s if wait_s < math.inf else interval_s)

    def _save(self) -> None:
        self._store.save(self.observer.meter.learned.estimates())
        self._holdback.save()

    def _rebuild(self) -> None:
        self.settle()
        self.planner.close()
        self.observer.close()
        self._holdback.abandon()
        self._build(self.observer.meter.learned.estimates())

    def _build(self, known: Mapping[int, Estimate]) -> None:
        """A new meter brings a new power model, so every goal starts afresh. Caps go on from where they were."""
        self.backend.use_sensors(self.config.sensors)
        self.observer = Observer(self.backend, self.config, Meter(self.backend, self.config, self.totals, known))
        self.planner, self.seen = Planner(self.backend, self.observer), None
        self.roster.use(self.observer.watches)
        self._placement = Placement(self.workloads, None)
        self._means, self._confinement = Means(self.backend, self.planner.need), Confinement()
        self.forecaster = Forecaster(self.observer.meter, self.totals, self.report, self._means.prospects)
        self._configure()

    def _configure(self) -> None:
        self._membership.configure(self.config)
        self.roster.configure(self.config)
        self._holdback.configure(self.config)
        self._follow_workloads()

    def _follow_workloads(self) -> None:
        workloads, self.pace.idle = self.workloads, False
        self.planner.steer(workloads)
        self.caps.cover(workloads, self.observer)
        self._placement = Placement(workloads, self._placement)
        self._placement.confine(self._confinement)
        self._means.follow(workloads, self.config)
        self.forecaster.follow(workloads, self.config.steer, all_are_dry=self.backend.dry_run)
        self.reporter.ledger.split_among(workloads, self.observer.meter.power)
        self.set_mode(self.applier.mode)


class Daemon:
    """Takes control of the CPUs under `root` on entry, and puts every setting back on exit.

    It takes all time from `now`, never sleeps, opens no port and sets no signal handler. Only a budget's lease
    runs on the real clock, in a thread that talks to the store.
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
