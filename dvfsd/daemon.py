"""One step of the cycle: sample, estimate, decide, apply, report."""

import enum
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
from dvfsd.control.holdback import Holdback
from dvfsd.control.meter import Meter, Spent, Totals
from dvfsd.control.model_store import ModelStore
from dvfsd.control.placement import Placement
from dvfsd.control.state_log import LOOK_S, StateLog
from dvfsd.control.status import Hindrances, Reporter, Status, cpu_columns, policy_rows, uncore_rows, waiting_row
from dvfsd.control.workload import Workload
from dvfsd.errors import DvfsdError
from dvfsd.goals import State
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
# While the host has its own settings, dvfsd all but sleeps, so that its own cost counts against it.
_RELEASED_S = 3.5


class Mode(enum.Enum):
    STEERING = enum.auto()
    HOLDBACK = enum.auto()  # the host has its own settings back, within the caps and frequency limits
    RELEASED = enum.auto()  # the host has all its own settings back, and dvfsd only measures


class Cycle:
    """The control cycle on any backend."""

    placement: Placement
    _band: Band
    _uncore_khz: dict[int, float]

    def __init__(self, config: Config, backend: Backend, seed: int | None = None) -> None:
        self.config, self.backend = config, backend
        self.totals, self.reporter, self._state_log = Totals(), Reporter(), StateLog()
        self._holdback = Holdback(backend, self.settle, seed)
        self.steps, self.idle = 0, False
        self.sample: Sample | None = None
        self.mode, self._rebuilt = Mode.STEERING, True
        self._unsteered: Array | None = None  # a mask of the policies that no band reaches, if there are any
        self.now = self._review_at = self._look_at = self._save_at = -math.inf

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
            self.placement.close()
            self._save()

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
        if self.config.holdback or self.mode is Mode.HOLDBACK:
            self._hold_back(sample)
        return self._next_step(now)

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
            self._enlist(self.placement.workloads)
        else:
            self._rebuild()

    def settle(self) -> Spent:
        """The exact energy up to the last step. Not for export: see `Totals`."""
        self.meter.review(self.now)
        return self.totals.spent

    def set_mode(self, mode: Mode) -> None:
        self.mode, placement = mode, self.placement
        claimed = placement.limited if mode is Mode.HOLDBACK else placement.claimed & (mode is Mode.STEERING)
        self.backend.claim(claimed, placement.capping)
        self._uncore_khz = {}
        self.backend.apply_uncore({})
        if mode is not Mode.STEERING:
            # The next step may be seconds away, and until then nothing would raise a ceiling that a goal left.
            for workload in placement.workloads:
                workload.fail_open()
        if mode is Mode.RELEASED:
            self._holdback.release()

    def status(self) -> Status:
        backend, placement = self.backend, self.placement
        hindrances = Hindrances(backend, self._delivery)
        rows = [self.reporter.describe(w, hindrances, self.now, self._rest) for w in placement.workloads]
        for config in placement.waiting:
            reason = f"{config.unit} is not running." if config.unit else "Its CPUs are offline or have no policy."
            rows.append(waiting_row(config.name, config.aim.goal.name, reason))
        return {
            "version": __version__,
            "simulated": backend.simulated,
            "dry_run": backend.dry_run,
            "idle": self.idle,
            "on_battery": placement.on_battery,
            "temperature_celsius": placement.celsius,
            "energy_joules": self.totals.coarse_joules,
            "power_watts": self.totals.coarse_watts,
            "contested_policies": sum(kind == "rival" for kind, _ in backend.problems.active),
            "errors": dict(backend.problems.counts),
            "problems": list(backend.problems.active.values())[:20],
            "workloads": rows,
            "policies": policy_rows(backend.topology, hindrances, self.meter, self._band, placement.workloads),
            "uncores": uncore_rows(backend),
            "cpus": cpu_columns(backend.topology, self.meter),
            "saving": self._holdback.status(),
        }

    @property
    def _rest(self) -> State | None:
        """Why no goal is at work just now, if none is."""
        return State.HOLDBACK if self.mode is Mode.HOLDBACK else State.IDLE if self.idle else None

    def _hold_back(self, sample: Sample | None) -> None:
        if self.mode is Mode.RELEASED:
            return
        if sample:
            self._holdback.step(sample, self.placement.workloads)
        else:
            self._holdback.abandon()
        if self._holdback.holding != (self.mode is Mode.HOLDBACK):
            self.set_mode(Mode.HOLDBACK if self._holdback.holding else Mode.STEERING)
            self._apply(self.now, review=True)

    def _next_step(self, now: float) -> float:
        interval_s, workloads = self.config.interval_s, self.placement.workloads
        # A dry run is a placebo, so its two kinds of block must not differ even in dvfsd's own cost.
        if self.mode is not Mode.STEERING and not self.backend.dry_run:
            edge = self._holdback.block.next_edge if self._holdback.block else math.inf
            if self.mode is Mode.RELEASED or not any(w.goal.caps_power or w.heat for w in workloads):
                return max(min(now + _RELEASED_S, edge), now + interval_s)
        if self.idle:
            return now + self._idle_s
        return now + min([workload.goal.next_s or interval_s for workload in workloads] or [interval_s])

    def _estimate_and_decide(self, sample: Sample, *, review: bool) -> None:
        workloads = self.placement.workloads
        self.meter.add(sample, read_now=review or self.placement.needs_watts)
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
            workload.decide(self.meter.watts, review=review, idle=self.idle, steering=self.mode is Mode.STEERING)

    def _fail_open(self, now: float) -> None:
        self._rebuilt = self.idle = False
        self.meter.restart(now)
        for workload in self.placement.workloads:
            workload.fail_open()
            if workload.feed:
                workload.feed.interrupt()

    def _apply(self, now: float, *, review: bool) -> None:
        band = self._topology.open_band if self.mode is Mode.RELEASED else self.placement.arbiter.band()
        self.backend.apply(band, now)
        if self.placement.steers_uncore and self.mode is not Mode.RELEASED:
            steered = (w for w in self.placement.workloads if self.mode is Mode.STEERING or w.goal.caps_power)
            uncore_khz = {package: w.uncore_khz for w in steered for package in w.uncores}
            if uncore_khz != self._uncore_khz:
                self._uncore_khz = uncore_khz
                self.backend.apply_uncore(uncore_khz)
        if band is not self._band or review:
            self._band = band
            for workload in self.placement.workloads:
                workload.note_applied(band, self._unsteered)

    def _review(self, now: float) -> None:
        self._review_at = now + _REVIEW_S - self.config.interval_s / 2
        self.meter.review(now)
        self.placement.arbiter.report_conflicts(self.backend.problems)
        self.backend.review(now)
        self._find_unsteered()
        self._follow_placement(now)
        if now >= self._look_at and self.mode is not Mode.RELEASED:
            self._look_at, hindrances = now + LOOK_S, Hindrances(self.backend, self._delivery)
            workloads = self.placement.workloads
            self._state_log.look(
                {w.config.name: self.reporter.state(w, hindrances, now, self._rest) for w in workloads}
            )
        if now >= self._save_at:
            self._save_at = now + _SAVE_S
            self._save()

    def _follow_placement(self, now: float) -> None:
        if self.backend.topology is not self._topology:
            self._rebuild()
        elif self.placement.review(now, idle=self.idle):
            self._holdback.abandon()
            self.set_mode(self.mode)
        else:
            return
        # The old band may break the new limits, and on an idle host the next step is a second away.
        self._apply(now, review=True)

    def _save(self) -> None:
        self._store.save(self.meter.learned.estimates())
        self._holdback.save()

    def _find_unsteered(self) -> None:
        backend, hands_off = self.backend, self.backend.hands_off()
        self._unsteered = None
        if hands_off or backend.dry_run:
            self._unsteered = np.array(
                [backend.dry_run or p.number in hands_off for p in backend.topology.policies]
            )

    def _rebuild(self) -> None:
        """A new meter brings a new power model, so every workload is built anew."""
        self.meter = Meter(self.backend, self.config, self.totals, self.meter.learned.estimates())
        self._rebuilt = True
        self._enlist(self.placement.workloads)

    def _enlist(self, before: Sequence[Workload] = ()) -> None:
        self._topology, self._band = self.backend.topology, self.backend.topology.open_band
        self.placement = Placement(self.backend, self.config, self.meter.power, before)
        self._find_unsteered()
        self.idle, self._delivery = False, Delivery(self.backend)
        polls_urls = any(workload.feed and workload.feed.off_loop for workload in self.placement.workloads)
        self._idle_s = max(_IDLE_WITH_URL_S if polls_urls else _IDLE_S, self.config.interval_s)
        self._holdback.configure(self.config)
        self.set_mode(self.mode)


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
