"""One workload at work: its view of the host, its beliefs, its goal, and what that asks for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.beliefs import Beliefs
from dvfsd.beliefs.levels import Ladder, Levels, Need, Setting
from dvfsd.config import Aim, WorkloadConfig
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.logs import log
from dvfsd.core.program import Place
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.observe.view import View
from dvfsd.goals import GOALS, Context

# Work on a CPU sets a workload's pace if it is this share of the work on its busiest one.
_SETS_THE_PACE = 0.5


class Assignment(NamedTuple):
    """What a workload is to do, and where. When this changes, it is built anew around the same beliefs."""

    config: WorkloadConfig
    aim: Aim
    place: Place | None  # of the program that it follows. None if it covers all else on its policies
    policies: tuple[int, ...]  # by index: those that its caps and limits cover, and that it may run on
    uncores: tuple[int, ...]  # the packages whose uncore it has a say in
    ranks: int  # for a cap, how many priorities there are


class InForce(NamedTuple):
    """The limits that held during a step. Never changed in place."""

    ceiling_khz: Array
    uncore_khz: Mapping[int, float]  # by package
    ranks: Array  # each policy's place among the priorities, from the highest


class Workload:
    """A goal's arrays are over `topology`: the whole host for a program, so that no move can change them."""

    def __init__(
        self,
        assignment: Assignment,
        levels: Levels,
        beliefs: Beliefs | None,
        backend: Backend,
        observer: Observer,
        interval_s: float,
    ) -> None:
        self.assignment, self._host, self._problems = assignment, backend.topology, backend.problems
        self.config, self.aim, self.place, policies, self.uncores, ranks = assignment
        self.name, kind = self.config.name, GOALS[self.aim.goal.name]
        self.subject, self.levels, self.topology = f"workload {self.name!r}", levels, levels.topology
        self.mask = np.isin(np.arange(len(self._host.policies)), policies)
        self.frame: Array = self.mask | bool(self.place)
        self.view = View(self.subject, kind, self.aim.source, self.frame, self.mask, backend, observer)

        self.ladder = Ladder(levels, ranks) if kind.caps_power else None
        own_levels, rungs = (self.ladder.levels, self.ladder.rungs_in_a_rank) if self.ladder else (levels, 0)
        self.beliefs = beliefs or Beliefs(own_levels, observer.meter.power)
        self._context = Context(self.beliefs, interval_s, bool(self.view.feed), bool(self.place), rungs)
        self.goal, self.load = kind(self.aim.goal, self._context), self.beliefs.load
        self.capping = bool(kind.caps_power or self.aim.max_celsius or self.aim.max_khz)

        self.need, self.band = self.goal.levels.open, levels.open_band
        self.cap_khz = self.ladder.ceilings_khz(-1) if self.ladder else None  # [rank, policy]
        self._compared: tuple[object, object, Array | None] = None, None, None
        self._working = False

    @property
    def covers_the_rest(self) -> bool:
        """Its goal is for all the work on its CPUs that no program names. A cap's is for nobody's work."""
        return not self.place and not self.ladder

    @property
    def uncore_khz(self) -> float:
        return float(self.levels.uncore_khz[self.need.uncore])

    def observe(self, host: Seen, in_force: InForce, *, idle: bool) -> None:
        goal, view = self.goal, self.view
        held = self._in_force(host, in_force) if host.review or goal.reads_watts else (None, None)
        seen = view.observe(host, goal, *held, idle=idle)
        if host.review or goal.follows_load:
            self.load.update(seen.now, seen.seconds, seen.busy, seen.clocks)
        if host.review:
            self.load.review()

    def believe(self, *, idle: bool, steering: bool) -> None:
        goal, view = self.goal, self.view
        self._working = (steering or goal.caps_power) and not (idle or view.blind)
        if self._working and view.seen:
            try:
                goal.believe(view.seen)
            except Exception as error:
                self._start_again(error)

    def plan(self, *, steering: bool) -> None:
        """Without a measurement to trust, the need is the open one."""
        goal, seen = self.goal, self.view.seen
        goal.next_s = None
        if seen and (steering or goal.caps_power):
            try:
                self._ask(goal.plan(seen) if self._working else goal.rest(seen))
            except Exception as error:
                self._start_again(error)
        if not steering or self.view.blind:
            self.fail_open()

    def fail_open(self) -> None:
        """A power cap is the exception: it keeps the ceiling that last held it."""
        if not self.goal.caps_power:
            self.goal.pause()
            self._ask(self.levels.open)

    def interrupt(self) -> None:
        """Some time went unsampled."""
        self.fail_open()
        if self.view.feed:
            self.view.feed.interrupt()

    def take_over(self, old: "Workload") -> None:
        """From the workload that had this name, so that no cap lapses while this one learns."""
        if self.ladder and old.cap_khz is not None:
            self._ask(self.goal.resume(self.ladder.highest_within(old.cap_khz)))

    def close(self) -> None:
        self.view.close()
        for kind in ("conflict", "internal"):
            self._problems.forget(kind, self.subject)

    def _ask(self, need: Need) -> None:
        if need is not self.need:
            self.need = need
            if self.ladder:
                self.cap_khz = self.ladder.ceilings_khz(int(need.ceiling))
            else:
                self.band = self.levels.band(need)

    def _start_again(self, error: Exception) -> None:
        """A bug in one goal must not take the other workloads, or the restore, down with it."""
        self._problems.report("internal", self.subject, f"{error!r}; its goal starts again. Please report this")
        log.debug("traceback", exc_info=True)
        self.beliefs.forget()
        self.goal, self._working = type(self.goal)(self.aim.goal, self._context), False
        assert self.view.seen
        self._ask(self.goal.resume(int(np.max(self.need.ceiling)), self.view.seen.watts))

    def _in_force(self, host: Seen, in_force: InForce) -> tuple[Setting | None, Array | None]:
        """The setting that it ran at and each CPU's level, unless they were as it asked."""
        levels, asked = self._levels_in_force(in_force), self.goal.setting
        uncore = self._uncore_in_force(host, in_force) if self.uncores else asked.uncore
        if levels is None:
            return (None if uncore == asked.uncore else asked._replace(uncore=uncore)), None
        busy = self.view.own(host)[0] if self.place else self.view.own(host)[0][self.view.cpu_mask]
        if self.ladder:
            working = (busy > 0) & self.topology.per_cpu(self.mask[self.frame])
            ranks = self.topology.per_cpu(in_force.ranks[self.frame])
            core = self.ladder.in_force(asked.core, levels[working], ranks[working])
        else:
            core = int(levels[busy >= _SETS_THE_PACE * busy[busy.argmax()]].min())
        return (None if (core, uncore) == asked else Setting(core, uncore)), levels

    def _levels_in_force(self, in_force: InForce) -> Array | None:
        if self._compared[0] is not in_force or self._compared[1] is not self.need:
            khz = in_force.ceiling_khz if self.topology is self._host else in_force.ceiling_khz[self.frame]
            asked_khz = self.band.ceiling_khz if self.cap_khz is None else self.cap_khz[-1]
            as_asked = not self.place and (khz is asked_khz or np.array_equal(khz, asked_khz))
            self._compared = in_force, self.need, None if as_asked else self.levels.at(khz)
        return self._compared[2]

    def _uncore_in_force(self, host: Seen, in_force: InForce) -> int:
        topology = self._host
        busiest = topology.per_cpu(topology.package_index)[(self.view.own(host)[0] * self.view.cpu_mask).argmax()]
        packages = (topology.packages[busiest],) if self.place else self.uncores
        khz = min(in_force.uncore_khz.get(package, np.inf) for package in packages)
        return min(int(self.levels.uncore_khz.searchsorted(khz)), self.levels.top.uncore)
