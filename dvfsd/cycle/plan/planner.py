"""Gives each goal its turns, and keeps one workload's failure from the others."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from dvfsd.beliefs.beliefs import Beliefs
from dvfsd.beliefs.noise import Innovations
from dvfsd.config import MOST_WORKLOADS
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.horizons import REVIEW_S
from dvfsd.core.logs import fault_of
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.readings import Reading
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.plan.controller import Controller
from dvfsd.cycle.plan.guard import Guard
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Workload, Workloads
from dvfsd.goals import Need, Observation, Report, State

# A goal that has raised an error starts afresh after this long.
_RETRY_S = 10.0


class Planner:
    """For one observer, since a new topology or power model makes every belief wrong."""

    def __init__(self, backend: Backend, observer: Observer) -> None:
        self._backend, self._observer = backend, observer
        self._controllers: dict[str, Controller] = {}
        # By name, with what they were learned on. Those of stopped programs are kept for their return.
        self._beliefs: dict[str, tuple[object, Beliefs]] = {}
        self._failures: dict[str, str] = {}  # of the workloads whose goal has raised an error
        self._failed_at = self._now = -math.inf  # when the first of those failed, and the last step
        self._new_plans: dict[str, Plan] = {}
        self._turns: dict[int, Observation] = {}  # in this step, by row
        self.readings: dict[str, Reading] = {}  # those that this step's turns took

    def steer(self, workloads: Workloads) -> None:
        """These, in place of the last. A goal goes on undisturbed if only its target has changed."""
        self._workloads, before, self._controllers = workloads, self._controllers, {}
        self._forget_failures()
        self._failures = {}
        for workload in workloads.goals:
            with self._contained(workload):
                self._controllers[workload.name] = self._controller(workload, before.pop(workload.name, None))
        for gone in before.values():
            with suppress(Exception):
                gone.close()
            # A tenant's program does not return under the same name.
            if gone.workload.config.tenant and gone.workload.name not in workloads.names:
                self._beliefs.pop(gone.workload.name, None)
        for name in list(self._beliefs)[: -2 * MOST_WORKLOADS]:
            del self._beliefs[name]
        self._new_plans = {name: controller.plan for name, controller in self._controllers.items()}
        self._set_guard()

    def start_afresh(self, names: Iterable[str]) -> None:
        """Those workloads' goals forget what they have learned."""
        for name in names:
            self._discard(name)
        self.steer(self._workloads)

    def wants_meter(self, now: float) -> bool:
        return self._reads_watts or self._guard.is_due(now)

    def count_on(self) -> list[Array]:
        """Masks of the CPUs whose hardware counters are wanted."""
        return list(self._counting.values())

    def observe(self, seen: Seen, *, idle: bool) -> None:
        """The goals that are due look at what has happened since their last turn."""
        self._now, self._turns, self.readings = seen.sample.now, {}, {}
        if self._failures and not 0 <= self._now - self._failed_at < _RETRY_S:
            self.steer(self._workloads)
        elif len(self._rows) != len(self._controllers):
            self._set_guard()
        for controller in self._rows:
            controller.steps.append(seen)
        due = self._guard.due(seen)
        for row in self._remote_rows:
            with self._contained((controller := self._rows[row]).workload):
                if controller.poll_remote(self._now, idle=idle):
                    due.append(row)
        for row in dict.fromkeys(due):
            with self._contained((controller := self._rows[row]).workload):
                self._turns[row] = controller.observe(idle=idle)

    def activity(self) -> tuple[float, float]:
        """The most CPUs that any workload keeps busy, and the highest load on a server of any service."""
        services = (each.goal for each in self._rows if each.workload.serves)
        usual = max((goal.load.level / goal.balance.servers for goal in services), default=0.0)
        return max((each.busiest for each in self._rows), default=0.0), usual

    def plan(self, *, idle: bool, steering: bool) -> None:
        """The goals that are due believe and plan."""
        for row, seen in self._turns.items():
            controller = self._rows[row]
            name, before = controller.workload.name, controller.plan
            if name in self._failures:
                continue
            with self._contained(controller.workload):
                controller.decide(seen, idle=idle, steering=steering)
                if controller.plan != before:
                    self._new_plans[name] = controller.plan
                if seen.reading:
                    self.readings[name] = seen.reading
                self._schedule(row)
        for row, at in list(self._second_plans.items()):
            if self._guard.is_due(self._now, at):
                del self._second_plans[row]
                self._new_plans[self._rows[row].workload.name] = self._rows[row].take_second_plan()
        if idle:
            # The guard will not look again for a second, so no ceiling may stay low unless its goal has said so.
            self.fail_open([row for row in range(len(self._rows)) if row not in self._turns])
        if self._turns:
            self._guard.refresh()

    def fail_open(self, rows: list[int] | None = None, *, interrupted: bool = False) -> None:
        """Those rows, or else all. If they were `interrupted`, some time went unsampled."""
        self.readings = {} if interrupted else self.readings
        for row in range(len(self._rows)) if rows is None else rows:
            with self._contained((controller := self._rows[row]).workload):
                controller.interrupt() if interrupted else controller.fail_open()
                self._new_plans[controller.workload.name] = OPEN
                self._schedule(row)
        self._guard.refresh()

    def take_new_plans(self) -> dict[str, Plan]:
        """Those that have changed since the last call, by workload. That of a dry run is always the open one."""
        plans, self._new_plans = self._new_plans, {}
        if unheeded := self._workloads.dry_runs.union(self._failures):
            plans |= dict.fromkeys(unheeded.intersection(plans), OPEN)
        return plans

    def wait_s(self, now: float) -> float:
        """Until the next step that any goal needs."""
        interval_s = self._workloads.interval_s
        due_at = min([self._guard.next_due_at, *self._second_plans.values()])
        return min(max(due_at - now, interval_s), self._guard.check_every_s)

    def report(self, workload: Workload) -> Report:
        with self._contained(workload):
            if controller := self._controllers.get(workload.name):
                report = controller.goal.report()
                return report._replace(state=State(report.state))
        return Report(State.NO_DATA, "")

    def need(self, workload: Workload) -> Need:
        with self._contained(workload):
            if controller := self._controllers.get(workload.name):
                need = controller.goal.need()
                return need._replace(work_cpus=None) if controller.fault else need
        return Need()

    def standing(self, workload: Workload) -> Standing:
        with self._contained(workload):
            if controller := self._controllers.get(workload.name):
                return controller.standing(self._guard.load(self._row_of[workload.name]))
        busy = np.zeros(len(workload.levels.topology.cpus))
        return Standing(busy, (0.0, len(busy)), Innovations(), True, self._failures[workload.name])

    def close(self) -> None:
        for controller in self._controllers.values():
            controller.close()
        self._forget_failures()

    def _forget_failures(self) -> None:
        for name in self._failures:
            self._backend.problems.forget("internal", f"workload {name!r}")

    @contextmanager
    def _contained(self, workload: Workload) -> Iterator[None]:
        """A workload that raises an error fails open, and starts afresh a while later."""
        try:
            yield
        except Exception as error:
            name, problems = workload.name, self._backend.problems
            self._failed_at = self._failed_at if self._failures else self._now
            self._failures[name] = fault_of(error, problems)
            problems.report(
                "internal", workload.subject, f"{self._failures[name]}. Its band is open", counted=True
            )
            self._new_plans[name] = OPEN
            self._discard(name)

    def _discard(self, name: str) -> None:
        """That workload's controller, and all that it has learned."""
        self._beliefs.pop(name, None)
        if controller := self._controllers.pop(name, None):
            with suppress(Exception):
                controller.close()

    def _controller(self, workload: Workload, old: Controller | None) -> Controller:
        if old and old.workload.is_retargeted_as(workload):
            old.retarget(workload)
            return old
        if old:
            old.close()
        name, source = workload.name, workload.aim.untargeted.source
        key = (
            workload.levels,
            workload.config.program,
            workload.aim.goal.name,
            source and replace(source, quantile=0.0),
        )
        known_key, beliefs = self._beliefs.pop(name, (None, None))
        if not beliefs or known_key != key:
            beliefs = Beliefs(workload.levels, self._observer.meter.power)
        self._beliefs[name] = key, beliefs
        return Controller(workload, beliefs, self._backend, self._observer.counters, self._workloads.interval_s)

    def _set_guard(self) -> None:
        self._rows = rows = list(self._controllers.values())
        self._row_of = {name: row for row, name in enumerate(self._controllers)}
        self._guard = Guard(
            [controller.workload for controller in rows], self._workloads.rows, self._workloads.interval_s
        )
        self._remote_rows = [row for row, each in enumerate(rows) if each.feed and each.feed.is_remote]
        self.polls_urls, self._reads_watts = bool(self._remote_rows), any(each.goal.reads_watts for each in rows)
        self._second_plans: dict[int, float] = {}  # when each takes over, by row
        self._counting: dict[int, Array] = {}  # by row
        for row, controller in enumerate(rows):
            with self._contained(controller.workload):
                self._schedule(row)
        self._guard.refresh()

    def _schedule(self, row: int) -> None:
        controller, interval_s = self._rows[row], self._workloads.interval_s
        wake, load, due_at = controller.wake, controller.goal.load, controller.turn_at + controller.wake.after_s
        # A goal that has nothing but the hardware counters waits for their next reading.
        latest_at = due_at + REVIEW_S if controller.awaits_counts else due_at
        self._guard.set(
            row, due_at, latest_at, controller.review_at, wake, load.level, load.next_sample(interval_s)[0]
        )
        if wake.then:
            self._second_plans[row] = controller.turn_at + wake.then[0]
        else:
            self._second_plans.pop(row, None)
        if controller.wants_counts:
            self._counting[row] = controller.workload.cpu_mask
        else:
            self._counting.pop(row, None)
