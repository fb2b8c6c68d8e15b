"""The one list of workloads. Whoever declares one, it enters here."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dvfsd.beliefs.beliefs import Beliefs
from dvfsd.beliefs.levels import Levels
from dvfsd.config import MOST_WORKLOADS, Aim, Config, WorkloadConfig
from dvfsd.core.backend import Backend
from dvfsd.core.logs import log
from dvfsd.core.topology import Topology
from dvfsd.cycle.declare.matches import Match, among, matches
from dvfsd.cycle.declare.uncores import own_uncores
from dvfsd.cycle.observe.host import Observer
from dvfsd.cycle.workload import Assignment, Workload
from dvfsd.goals import GOALS, State

_LOOK_S, _RETRY_S = 2.0, 30.0
_MOST_KEPT_PRIORITIES = 8


class Waiting(NamedTuple):
    """A workload that is not being steered for just now."""

    config: WorkloadConfig
    state: State
    reason: str


class Roster:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._origins: dict[str, Sequence[WorkloadConfig]] = {}  # besides the configuration
        self.workloads: list[Workload] = []
        self.waiting: list[Waiting] = []
        self.priorities: tuple[int, ...] = (0,)  # falling
        self.on_battery = False
        self._levels: dict[object, Levels] = {}
        # By name, with what they were learned on. Those of stopped programs are kept for their return.
        self._beliefs: dict[str, tuple[object, Beliefs]] = {}
        self._problems: set[tuple[str, str]] = set()
        self._observer: Observer | None = None
        self._look_at = self._retry_at = -math.inf

    @property
    def declared(self) -> list[WorkloadConfig]:
        """The default goal stands unless the configuration has others, or a command has taken CPUs for itself."""
        others = [config for configs in self._origins.values() for config in configs]
        displaced = self._config.workloads or not self._config.has_default or any(not c.program for c in others)
        return [*(self._config.workloads if displaced else self._config.effective_workloads), *others]

    def configure(self, config: Config, observer: Observer) -> None:
        """A new observer brings a new topology or power model, so nothing that was believed still fits."""
        renewed, self._config, self._observer = observer is not self._observer, config, observer
        self.priorities = (0,)
        if renewed:
            self._levels, self._beliefs = {}, {}
        self._assign(renewed=renewed)

    def declare(self, origin: str, workloads: Sequence[WorkloadConfig]) -> None:
        """All that this origin has, in place of what it had."""
        # A tenant's program does not return under the same name.
        staying = {config.name for config in workloads}
        for config in self._origins.get(origin, ()):
            if config.tenant and config.name not in staying:
                self._beliefs.pop(config.name, None)
        self._origins[origin] = workloads
        self._assign()

    def review(self, now: float) -> bool:
        """Follows programs as they start and stop, and the battery. Returns whether the workloads changed."""
        if now < self._look_at or not (self._moves and self._observer):
            return False
        self._look_at = now + _LOOK_S - self._config.interval_s
        before, rows = self.workloads, self._observer.watches.rows
        if now >= self._retry_at:
            self._retry_at = now + _RETRY_S
            self._observer.watches.retry()
        self._assign()
        return self.workloads != before or self._observer.watches.rows is not rows

    def close(self) -> None:
        for workload in self.workloads:
            workload.close()

    def _assign(self, *, renewed: bool = False) -> None:
        assert self._observer
        declared, problems = self.declared, dict[tuple[str, str], str]()
        watches_battery = any(config.battery_aim for config in declared)
        self._moves = watches_battery or any(config.program for config in declared)
        self._follow_battery(watches_battery and self._backend.on_battery())
        self._follow_priorities(declared)
        self.waiting = []
        assignments = self._assignments(self._running(declared, problems), problems)

        before = {workload.name: workload for workload in self.workloads}
        self.workloads = [
            self._workload(each, before.pop(each.config.name, None), renewed) for each in assignments
        ]
        for workload in self.workloads:
            workload.view.row = self._observer.watches.rows[workload.place] if workload.place else None
        for gone in before.values():
            gone.close()
        for name in list(self._beliefs)[: -2 * MOST_WORKLOADS]:
            del self._beliefs[name]
        for key in self._problems - problems.keys():
            self._backend.problems.forget(*key)
        for key, message in problems.items():
            self._backend.problems.report(*key, message)
        self._problems = set(problems)

    def _follow_priorities(self, declared: list[WorkloadConfig]) -> None:
        """A cap learns anew when they change, so those of pods that come and go are kept for a while."""
        present = {0, *(config.priority for config in declared)}
        kept = present.union(self.priorities if self._config.kubernetes else ())
        self.priorities = tuple(sorted(kept if len(kept) <= _MOST_KEPT_PRIORITIES else present, reverse=True))

    def _follow_battery(self, on_battery: bool) -> None:
        if on_battery != self.on_battery:
            log.info("now on %s", "battery" if on_battery else "mains power")
        self.on_battery = on_battery

    def _running(self, declared: list[WorkloadConfig], problems: dict[tuple[str, str], str]) -> list[Match]:
        found, surplus = [], list[str]()
        # What was named outright comes before what a glob happens to match.
        own = [config for config in declared if not config.tenant]
        room = MOST_WORKLOADS - sum(not (config.program and config.program.is_glob) for config in own)
        for config in own:
            each = matches(config, self._backend.programs)
            if fault := each[0].fault:
                problems["sensor", f"workload {config.name!r}: presence"] = fault
                self.waiting.append(Waiting(config, State.NO_DATA, f"It is not steered for: {fault}."))
            elif config.program and not each[0].place:
                absence = "matches nothing that is running" if config.program.is_glob else "is not running"
                self.waiting.append(Waiting(config, State.IDLE, f"{config.program} {absence}."))
            elif config.program and config.program.is_glob:
                found += each[: max(room, 0)]
                surplus += [match.config.name for match in each[max(room, 0) :]]
                room -= len(each)
            else:
                found += each
        if surplus:
            problems["config", "workloads"] = (
                f"there are more than {MOST_WORKLOADS}, so {surplus[0]!r} and {len(surplus) - 1} more are "
                "treated as bystanders; name the slice that holds them instead"
            )
        return found + self._tenants_running([config for config in declared if config.tenant], found)

    def _tenants_running(self, declared: list[WorkloadConfig], others: list[Match]) -> list[Match]:
        """They have only the room and the names that the administrator's workloads leave."""
        found: list[Match] = []
        taken = {match.config.name for match in others} | {waiting.config.name for waiting in self.waiting}
        for config in (config for config in declared if config.name not in taken):
            (match,) = matches(config, self._backend.programs)
            if not match.place:
                self.waiting.append(Waiting(config, State.IDLE, "It is not running, or has no cgroup of its own."))
            elif len(others) + len(found) >= MOST_WORKLOADS:
                reason = f"It is not steered for, since this host already has {MOST_WORKLOADS} workloads."
                self.waiting.append(Waiting(config, State.NO_DATA, reason))
            else:
                found.append(among(match, others))
        return found

    def _assignments(self, found: list[Match], problems: dict[tuple[str, str], str]) -> list[Assignment]:
        assert self._observer
        topology, watches, assignments = self._backend.topology, self._observer.watches, []
        watches.follow(place for _, place, _ in found if place)
        covering = {cpus: topology.covering(cpus) for cpus in {p.cpus if p else c.cpus for c, p, _ in found}}
        for config, place, _ in found:
            aim = config.battery_aim if self.on_battery and config.battery_aim else config.aim
            policies = tuple(covering[place.cpus if place else config.cpus].nonzero()[0].tolist())
            if place and (fault := watches.faults.get(place)):
                outcome = "its goal covers every CPU that it may use" if config.unit else "it is not steered for"
                problems["sensor", f"workload {config.name!r}: presence"] = f"{fault}. Until then, {outcome}"
                if not config.unit:
                    reason = f"It cannot be seen where it runs, so it is not steered for: {fault}."
                    self.waiting.append(Waiting(config, State.NO_DATA, reason))
                    continue
                place = None
            if policies:
                ranks = len(self.priorities) * GOALS[aim.goal.name].caps_power
                assignments.append(Assignment(config, aim, place, policies, (), ranks))
            else:
                self.waiting.append(Waiting(config, State.IDLE, "Its CPUs are offline or have no policy."))
        return [each._replace(uncores=own_uncores(each, assignments, topology, problems)) for each in assignments]

    def _workload(self, assignment: Assignment, old: Workload | None, renewed: bool) -> Workload:
        assert self._observer
        if old and old.assignment == assignment and not renewed:
            return old
        if old:
            old.close()
        config, aim, *_, ranks = assignment
        levels = self._levels_for(assignment)
        key = levels, ranks, config.program, aim.goal.name, _counted(aim)
        known_key, beliefs = self._beliefs.pop(config.name, (None, None))
        beliefs = beliefs if known_key == key else None
        workload = Workload(assignment, levels, beliefs, self._backend, self._observer, self._config.interval_s)
        self._beliefs[config.name] = key, workload.beliefs
        if old:
            workload.take_over(old)
        return workload

    def _levels_for(self, assignment: Assignment) -> Levels:
        host, (_, aim, place, policies, uncores, _) = self._backend.topology, assignment
        part = () if place or len(policies) == len(host.policies) else policies
        limits = host.uncore_steps_khz[uncores[0]] if uncores else (), aim.min_khz or 0.0, aim.max_khz or math.inf
        if (part, limits) not in self._levels:
            self._levels[part, limits] = Levels(
                Topology([host.policies[k] for k in part]) if part else host, *limits
            )
        return self._levels[part, limits]


def _counted(aim: Aim) -> object:
    """The source, whatever the target."""
    return aim.source and replace(aim.source, target_s=0.0, quantile=0.0)
