"""One step of the cycle: sample, estimate, decide, apply, report."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from dvfsd import __version__
from dvfsd.backend import Array, Backend, Band, Sample
from dvfsd.config import Config
from dvfsd.control.delivery import Delivery
from dvfsd.control.fitness import check_fitness
from dvfsd.control.meter import Meter, Spent, Totals
from dvfsd.control.model_store import ModelStore
from dvfsd.control.roster import Roster
from dvfsd.control.status import Hindrances, Reporter, Status, policy_rows, uncore_rows, waiting_row
from dvfsd.control.workload import Workload
from dvfsd.errors import DvfsdError
from dvfsd.linux.backend import LinuxBackend

# Whatever need not happen at every step waits for a review.
_REVIEW_S = 1.0
# The host falls idle when no CPU is busier than the first, and wakes when one is busier than the second.
_IDLE_BELOW, _AWAKE_ABOVE = 0.04, 0.07
# The longer sleep leaves room for the wake-ups that polling a URL costs.
_IDLE_S, _IDLE_WITH_URL_S = 1.0, 1.5
_SAVE_S = 600.0
# Utilisation over less than one tick of /proc/stat means nothing.
_SHORTEST_STEP_S = 0.01


class Cycle:
    """The control cycle on any backend."""

    roster: Roster
    _band: Band
    _uncore_khz: dict[int, float]

    def __init__(self, config: Config, backend: Backend) -> None:
        self.config, self.backend = config, backend
        self.totals, self._reporter = Totals(), Reporter()
        self.steps, self.idle = 0, False
        self.sample: Sample | None = None
        self._steering, self._rebuilt = True, True
        self._unsteered: Array | None = None  # a mask of the policies that no band reaches, if there are any
        self.now = self._review_at = self._save_at = -math.inf

    def __enter__(self) -> Self:
        self.backend.open()
        try:
            check_fitness(self.config, self.backend)
            self._store = ModelStore(self.backend)
            self.meter = Meter(self.backend, self.config, self.totals, self._store.load())
            self._enlist()
        except BaseException:
            self.backend.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.backend.close()
        finally:
            self.roster.close()
            self._store.save(self.meter.learned.estimates())

    def step(self, now: float) -> float:
        """Returns the time of the next step."""
        if 0 <= now - self.now < _SHORTEST_STEP_S * 0.999:
            return self.now + self.config.interval_s
        went_back, self.now, backend = now < self.now, now, self.backend
        self.steps += 1

        sample = backend.sample(now)
        if backend.topology is not self._topology:
            self._rebuild()
        self.sample = sample = None if went_back or self._rebuilt else sample
        review = now >= self._review_at
        if sample is None:
            self._fail_open(now)
        else:
            self._estimate_and_decide(sample, review=review)
        self._apply(now, review=review)
        if review or went_back:
            self._review(now)
        if self.idle:
            return now + self._idle_s
        interval_s = self.config.interval_s
        return now + min(
            (workload.goal.next_s or interval_s for workload in self.roster.workloads), default=interval_s
        )

    def reload(self, config: Config, *, check: bool = True) -> None:
        """Switch configuration without giving the CPUs back. If it does not fit, nothing changes."""
        if check:
            check_fitness(config, self.backend)
        before, self.config = self.config, config
        if (before.power, before.interval_s, before.counters) == (
            config.power,
            config.interval_s,
            config.counters,
        ):
            self._enlist(self.roster.workloads)
        else:
            self._rebuild()

    def settle(self) -> Spent:
        """The exact energy up to the last step. Not for export: see `Totals`."""
        self.meter.review(self.now)
        return self.totals.spent

    def set_steering(self, steering: bool) -> None:
        """While off, the host has its own settings back, and dvfsd only measures."""
        self._steering = steering
        self.backend.claim(self.roster.claimed & steering, self.roster.capping)
        self._uncore_khz = {}
        self.backend.apply_uncore({})

    def status(self) -> Status:
        backend, roster = self.backend, self.roster
        hindrances = Hindrances(backend, self._delivery)
        rows = [self._reporter.describe(w, hindrances, self.now, idle=self.idle) for w in roster.workloads]
        for config in roster.waiting:
            reason = f"{config.unit} is not running." if config.unit else "Its CPUs are offline or have no policy."
            rows.append(waiting_row(config.name, config.aim.goal.name, reason))
        return {
            "version": __version__,
            "simulated": backend.simulated,
            "dry_run": backend.dry_run,
            "idle": self.idle,
            "on_battery": roster.on_battery,
            "temperature_celsius": roster.celsius,
            "energy_joules": self.totals.coarse_joules,
            "power_watts": self.totals.coarse_watts,
            "contested_policies": sum(kind == "rival" for kind, _ in backend.problems.active),
            "errors": dict(backend.problems.counts),
            "problems": list(backend.problems.active.values())[:20],
            "workloads": rows,
            "policies": policy_rows(backend.topology, hindrances, self.meter, self._band, roster.workloads),
            "uncores": uncore_rows(backend),
        }

    def _estimate_and_decide(self, sample: Sample, *, review: bool) -> None:
        workloads = self.roster.workloads
        self.meter.add(sample, read_now=review or self.roster.needs_watts)
        for workload in workloads:
            workload.estimate(sample, review=review)
        if review:
            self._delivery.review(sample, self._band, steered=self._unsteered is None)
            busiest = max((float(workload.demand.busy.max()) for workload in workloads), default=0.0)
            was_idle, self.idle = self.idle, busiest < (_AWAKE_ABOVE if self.idle else _IDLE_BELOW)
            if was_idle and not self.idle:
                # What was learned in the lull says nothing about the burst that ended it.
                for workload in workloads:
                    workload.demand.restart()
        for workload in workloads:
            workload.decide(self.meter.watts, review=review, idle=self.idle, steering=self._steering)

    def _fail_open(self, now: float) -> None:
        self._rebuilt = self.idle = False
        self.meter.restart(now)
        for workload in self.roster.workloads:
            workload.fail_open()
            if workload.feed:
                workload.feed.interrupt()

    def _apply(self, now: float, *, review: bool) -> None:
        band = self.roster.arbiter.band() if self._steering else self._topology.open_band
        self.backend.apply(band, now)
        if self.roster.steers_uncore and self._steering:
            uncore_khz = {package: w.uncore_khz for w in self.roster.workloads for package in w.uncores}
            if uncore_khz != self._uncore_khz:
                self._uncore_khz = uncore_khz
                self.backend.apply_uncore(uncore_khz)
        if band is not self._band or review:
            self._band = band
            for workload in self.roster.workloads:
                workload.note_applied(band, self._unsteered)

    def _review(self, now: float) -> None:
        self._review_at = now + _REVIEW_S - self.config.interval_s / 2
        self.meter.review(now)
        self.roster.arbiter.report_conflicts(self.backend.problems)
        self.backend.review(now)
        self._find_unsteered()
        if self.backend.topology is not self._topology:
            self._rebuild()
        elif self.roster.review(now, idle=self.idle):
            self.set_steering(self._steering)
        if now >= self._save_at:
            self._save_at = now + _SAVE_S
            self._store.save(self.meter.learned.estimates())

    def _find_unsteered(self) -> None:
        backend, hands_off = self.backend, self.backend.hands_off()
        self._unsteered = None
        if hands_off or backend.dry_run:
            self._unsteered = np.array(
                [backend.dry_run or p.number in hands_off for p in backend.topology.policies]
            )

    def _rebuild(self) -> None:
        held_khz = {
            w.config.name: float(w.band.ceiling_khz.max()) for w in self.roster.workloads if w.goal.caps_power
        }
        self.roster.close()
        self.meter = Meter(self.backend, self.config, self.totals, self.meter.learned.estimates())
        self._rebuilt = True
        self._enlist()
        for workload in self.roster.workloads:
            workload.resume(held_khz.get(workload.config.name, math.inf))

    def _enlist(self, kept: Sequence[Workload] = ()) -> None:
        self._topology, self._band = self.backend.topology, self.backend.topology.open_band
        self.roster = Roster(self.backend, self.config, self.meter.power, kept)
        self._find_unsteered()
        self.idle, self._delivery = False, Delivery(self.backend)
        polls_urls = any(workload.feed and workload.feed.off_loop for workload in self.roster.workloads)
        self._idle_s = max(_IDLE_WITH_URL_S if polls_urls else _IDLE_S, self.config.interval_s)
        self.set_steering(self._steering)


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
