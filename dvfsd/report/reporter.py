"""The daemon's state as plain data, for `status`, `top` and the metrics, and its lasting changes in the log."""

import math
from collections.abc import Callable

import numpy as np

from dvfsd import __version__
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.topology import Topology
from dvfsd.cycle.apply import Mode
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.observe.meter import Totals
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Report
from dvfsd.report import energy
from dvfsd.report.blame import Blame
from dvfsd.report.host_rows import Status, cpu_columns, policy_rows, uncore_rows
from dvfsd.report.state_log import LOOK_S, StateLog
from dvfsd.report.verdict import Hindrances, Situation, capped_by, verdict
from dvfsd.report.workload_rows import means_row, program_row, waiting_row, workload_row

_MOST_PROBLEMS = 20


class Reporter:
    def __init__(
        self,
        backend: Backend,
        totals: Totals,
        report_of: Callable[[Workload], Report],
        standing_of: Callable[[Workload], Standing],
    ) -> None:
        self._backend, self._totals, self._report_of, self._standing_of = backend, totals, report_of, standing_of
        self.ledger, self._blame, self.state_log = energy.Ledger(totals), Blame(), StateLog()
        self._conflicts: set[str] = set()  # the subjects of those that are reported
        self._looked_at = -math.inf
        self.lent_cpus = frozenset[int]()  # whose frequency another program is meant to set just now

    def review(self, situation: Situation, seen: Seen | None, now: float) -> None:
        self.ledger.review()
        self._note_conflicts(situation)
        if seen and seen.presence and situation.occupancy:
            self._blame.review(
                situation.workloads, situation.occupancy, seen.presence, situation.decision.band.ceiling_khz
            )
        if not 0 <= now - self._looked_at < LOOK_S and situation.mode is not Mode.RELEASED:
            self._looked_at, hindrances = now, self._hindrances(situation)
            self.state_log.look(
                {
                    each.name: verdict(each, self._report_of(each), self._standing_of(each), situation, hindrances)
                    for each in situation.workloads.running
                }
            )

    def status(self, situation: Situation, observer: Observer) -> Status:
        backend, workloads, joules = self._backend, situation.workloads, self.ledger.coarse_joules
        hindrances = self._hindrances(situation)
        rows = self._workload_rows(situation, hindrances, observer)
        # A tenant's problem is in that workload's own reason, which not everyone may see.
        theirs = tuple(f"workload {config.name!r}" for config in workloads.configs if config.tenant)
        problems = [
            text for (_, subject), text in backend.problems.active.items() if not subject.startswith(theirs)
        ]
        return {
            "version": __version__,
            "simulated": backend.simulated,
            "dry_run": backend.dry_run,
            "idle": situation.idle,
            "temperature_celsius": situation.celsius,
            "energy_joules": self._totals.coarse_joules,
            "power_watts": self._totals.coarse_watts,
            "platform_watts": self._totals.coarse_platform_watts,
            "estimated_joules": {
                key[1:]: joules.get(key, 0.0) for key in (energy.IDLE, energy.BYSTANDERS, energy.ENDED)
            },
            "contested_policies": self._contested_policies(),
            "errors": dict(backend.problems.counts),
            "problems": problems[:_MOST_PROBLEMS],
            "workloads": [row | {"estimated_joules": joules.get(row["name"])} for row in rows],
            "policies": policy_rows(workloads, hindrances, observer.meter, situation.decision.band),
            "uncores": uncore_rows(backend),
            "cpus": cpu_columns(backend.topology, observer.meter),
        }

    def _contested_policies(self) -> int:
        contested = {subject for kind, subject in self._backend.problems.active if kind == "rival"}
        lent = (policy for policy in self._backend.topology.policies if not self.lent_cpus.isdisjoint(policy.cpus))
        return len(contested - {f"policy{policy.number}" for policy in lent})

    def _hindrances(self, situation: Situation) -> Hindrances:
        return Hindrances(self._backend, situation.delivery, self._blame.held_shares(situation.workloads))

    def _workload_rows(self, situation: Situation, hindrances: Hindrances, observer: Observer) -> list[Status]:
        workloads, band, rows = situation.workloads, situation.decision.band, []
        whereabouts = self._blame.whereabouts(workloads, situation.occupancy)
        clocks_khz = workloads.topology.per_cpu(np.array([*band, hindrances.effective_khz(band.ceiling_khz)]))
        in_use = {each.name: situation.means.in_use(each) for each in workloads.programs}
        # A tenant cannot choose its `steer`.
        advisable = {
            each.name
            for each in workloads.programs
            if whereabouts[each.name].held_up_by and in_use[each.name].steer != "auto" and not each.config.tenant
        }
        prospects = situation.means.prospects(advisable)
        for workload in workloads.running:
            name, own_khz, program = workload.name, clocks_khz, None
            report, standing = self._report_of(workload), self._standing_of(workload)
            if workload.place:
                program = program_row(workload, observer.watches.way(workload.place), standing, whereabouts[name])
                program |= means_row(in_use[name], prospects[name] if name in advisable else None)
                own_khz = _under_clamp(clocks_khz, in_use[name].speed, workloads.topology)
            finding = verdict(workload, report, standing, situation, hindrances)
            rows.append(workload_row(workload, report, standing, finding, own_khz) | {"program": program})
        return rows + [waiting_row(waiting) | {"program": None} for waiting in workloads.waiting]

    def _note_conflicts(self, situation: Situation) -> None:
        problems, before, self._conflicts = self._backend.problems, self._conflicts, set()
        for workload in situation.workloads.running if situation.caps else ():
            if cause := capped_by(workload, self._standing_of(workload), situation):
                self._conflicts.add(workload.subject)
                problems.report("conflict", workload.subject, f"it wants more speed than {cause} allows")
        for subject in before - self._conflicts:
            problems.clear("conflict", subject, "no longer held back by a cap")


def _under_clamp(clocks_khz: Array, speed: float, topology: Topology) -> Array:
    """The floor and the ceilings as a program with that clamp finds them. A floor stands above any clamp."""
    if speed >= 1:
        return clocks_khz
    khz: Array = np.minimum(clocks_khz, np.maximum(speed * topology.per_cpu(topology.top_khz), clocks_khz[0]))
    return khz
