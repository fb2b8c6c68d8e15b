"""The goals that `dvfsd exec` holds, and what each has cost."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dvfsd.config import MOST_WORKLOADS, WorkloadConfig
from dvfsd.core.errors import DvfsdError
from dvfsd.cycle.declare.fitness import check_fitness
from dvfsd.cycle.means.stage import InUse
from dvfsd.daemon import Cycle
from dvfsd.report.host_rows import Status
from dvfsd.report.workload_rows import means_row

Result = dict[str, Any]
Release = Callable[[], Result]


class Holds:
    """The administrator's. Each begins and ends with a step of its own, and gets the meter's exact reading."""

    def __init__(self, cycle: Cycle, step: Callable[[], None], changed: Callable[[], None]) -> None:
        self._cycle, self._step, self._changed = cycle, step, changed
        self._held: list[WorkloadConfig] = []
        self._means: dict[str, deque[InUse]] = {}  # by workload, at the last two reviews

    def tend(self) -> None:
        """After each step."""
        if self._means and self._cycle.pace.review:
            for workload in self._cycle.workloads.programs:
                if workload.name in self._means:
                    self._means[workload.name].append(self._cycle.in_use(workload))

    def add(self, workload: WorkloadConfig) -> Release:
        """Until the function that is returned is called."""
        cycle, name = self._cycle, workload.name
        declared = [other for other in cycle.roster.declared if not other.tenant]
        if any(other.name == name for other in declared):
            raise DvfsdError(f"there is already a workload named {name!r}")
        if len(declared) >= MOST_WORKLOADS:
            raise DvfsdError(f"there are already {MOST_WORKLOADS} workloads, which is the limit")
        check_fitness(replace(cycle.config, origin="dvfsd exec", workloads=(workload,)), cycle.backend)
        self._declare([*self._held, workload])
        self._step()
        self._means[name] = deque(maxlen=2)
        began, cost = cycle.settle(), Cost(cycle, name)

        def release() -> Result:
            # Before the step, which may find that the command has ended.
            status = cycle.status()
            self._step()
            spent = cycle.settle().since(began)
            joules = {"measured": spent.measured_joules, "modelled": spent.modelled_joules}
            result: Result = cost.result(status, exact=True) | {
                "energy_joules": {k: v for k, v in joules.items() if v}
            }
            # The last review may have come after the command's end, and found its pool gone with its cgroup.
            if (means := self._means.pop(name)) and (program := (result["workload"] or {}).get("program")):
                program |= means_row(means[0], None) | {"under_auto": program["under_auto"]}
            self._declare([other for other in self._held if other is not workload])
            return result

        return release

    def _declare(self, held: list[WorkloadConfig]) -> None:
        self._cycle.declare("exec", held)
        self._held = held
        self._changed()


class Cost:
    def __init__(self, cycle: Cycle, name: str) -> None:
        self._ledger, self._name = cycle.reporter.ledger, name
        self._ledger.weigh()
        self._others_s = self._ledger.cpu_s_besides(name)

    def result(self, status: Status, *, exact: bool) -> Result:
        """The host's own energy is left out, since a span of the caller's choice is for root alone."""
        ledger, name = self._ledger, self._name
        joules = ledger.estimate_joules(name, exact=exact)
        return {
            "simulated": status["simulated"],
            "energy_joules": {},
            "estimated_joules": joules,
            "cpu_seconds": round(ledger.cpu_s.get(name, 0.0), 2),
            "other_cpu_seconds": round(ledger.cpu_s_besides(name) - self._others_s, 2),
            "workload": next((row for row in status["workloads"] if row["name"] == name), None),
        }
