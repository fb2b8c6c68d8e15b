"""The daemon's state as plain data, for `status`, `top` and the metrics, and its lasting changes in the log."""

import math

import numpy as np

from dvfsd import __version__
from dvfsd.core.backend import Backend
from dvfsd.cycle.apply import Applier, Mode
from dvfsd.cycle.arbitrate.arbiter import Arbiter
from dvfsd.cycle.declare.roster import Roster
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.observe.meter import COARSE_S, Totals
from dvfsd.cycle.pace import Pace
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Goal, Report, State
from dvfsd.report import energy
from dvfsd.report.blame import Blame
from dvfsd.report.host_rows import Status, cpu_columns, policy_rows, uncore_rows
from dvfsd.report.state_log import LOOK_S, StateLog
from dvfsd.report.verdict import Hindrances, Situation, capping, verdict
from dvfsd.report.workload_rows import program_row, waiting_row, workload_row


class Reporter:
    def __init__(
        self, backend: Backend, roster: Roster, arbiter: Arbiter, applier: Applier, pace: Pace, totals: Totals
    ) -> None:
        self._backend, self._roster, self._arbiter, self._applier = backend, roster, arbiter, applier
        self._pace, self._totals = pace, totals
        self.ledger, self._blame, self.state_log = energy.Ledger(totals), Blame(), StateLog()
        self._held: dict[Goal, tuple[float, Report]] = {}
        self._capped_by: dict[str, str] = {}
        self._look_at = -math.inf

    def enlist(self, observer: Observer) -> None:
        self._observer, roster, topology = observer, self._roster, self._backend.topology
        names = {*(w.name for w in roster.workloads), *(waiting.config.name for waiting in roster.waiting)}
        self.ledger.enlist(roster.workloads, names, topology, observer.meter.power)
        self._blame.enlist(self._arbiter.sharing, topology)
        self._held = {w.goal: self._held[w.goal] for w in roster.workloads if w.goal in self._held}

    def note(self, seen: Seen | None) -> None:
        """After each step."""
        if seen:
            self.ledger.add(seen)
        if not self._pace.review:
            return
        self._observer.meter.review(self._pace.now)
        self.ledger.review()
        self._note_conflicts()
        if seen and seen.presence and (sharing := self._arbiter.sharing):
            cpus = [seen.presence.shares[w.view.row].sum() for w in sharing.programs]
            self._blame.review(self._applier.decision.band.ceiling_khz, np.r_[cpus, seen.presence.others.sum()])
        if self._pace.now >= self._look_at and self._applier.mode is not Mode.RELEASED:
            self._look_at, situation = self._pace.now + LOOK_S, self._situation()
            self.state_log.look({w.name: verdict(w, self.report(w), situation) for w in self._roster.workloads})

    def report(self, workload: Workload) -> Report:
        """A power cap's is held back, since it is an energy reading too. A new cap is a new goal."""
        goal, now = workload.goal, self._pace.now
        if not goal.caps_power:
            return goal.report()
        if goal not in self._held or now - self._held[goal][0] >= COARSE_S or self._held[goal][1].value is None:
            report = goal.report()
            value, attainment = (number and float(f"{number:.3g}") for number in (report.value, report.attainment))
            self._held[goal] = now, report._replace(value=value, attainment=attainment)
        return self._held[goal][1]

    def status(self) -> Status:
        backend, roster, meter, situation = self._backend, self._roster, self._observer.meter, self._situation()
        band, joules = situation.decision.band, self.ledger.coarse_joules
        return {
            "version": __version__,
            "simulated": backend.simulated,
            "dry_run": backend.dry_run,
            "idle": self._pace.idle,
            "on_battery": roster.on_battery,
            "temperature_celsius": self._arbiter.thermostat.celsius,
            "energy_joules": self._totals.coarse_joules,
            "power_watts": self._totals.coarse_watts,
            "estimated_joules": {
                key[1:]: joules.get(key, 0.0) for key in (energy.IDLE, energy.BYSTANDERS, energy.ENDED)
            },
            "contested_policies": sum(kind == "rival" for kind, _ in backend.problems.active),
            "errors": dict(backend.problems.counts),
            "problems": self._hosts_problems()[:20],
            "workloads": [
                row | {"estimated_joules": joules.get(row["name"])} for row in self._workload_rows(situation)
            ],
            "policies": policy_rows(backend.topology, situation.hindrances, meter, band, roster.workloads),
            "uncores": uncore_rows(backend),
            "cpus": cpu_columns(backend.topology, meter),
        }

    def _hosts_problems(self) -> list[str]:
        """A tenant's problem is in that workload's own reason, which not everyone may see."""
        theirs = tuple(f"workload {config.name!r}" for config in self._roster.declared if config.tenant)
        return [text for (_, on), text in self._backend.problems.active.items() if not on.startswith(theirs)]

    def _workload_rows(self, situation: Situation) -> list[Status]:
        band, whereabouts, rows = situation.decision.band, self._blame.whereabouts(), []
        effective_khz = situation.hindrances.effective_khz(self._backend.topology, band.ceiling_khz)
        for workload in self._roster.workloads:
            report, program = self.report(workload), None
            if workload.place:
                program = program_row(
                    workload, self._observer.watches.way(workload.place), whereabouts[workload.name]
                )
            row = workload_row(workload, report, verdict(workload, report, situation), band, effective_khz)
            rows.append(row | {"program": program})
        return rows + [waiting_row(waiting) | {"program": None} for waiting in self._roster.waiting]

    def _situation(self) -> Situation:
        rest = State.HOLDBACK if self._applier.mode is Mode.HOLDBACK else State.IDLE if self._pace.idle else None
        return Situation(
            Hindrances(self._backend, self._observer.delivery),
            self._applier.decision,
            self._capped_by,
            rest,
            self._arbiter.thermostat.celsius,
        )

    def _note_conflicts(self) -> None:
        problems, caps, self._capped_by = self._backend.problems, self._arbiter.caps, {}
        for workload in self._roster.workloads:
            if cause := capping(workload, caps, self._applier.decision.ranks):
                self._capped_by[workload.name] = cause
                problems.report("conflict", workload.subject, f"it wants more speed than {cause} allows")
            else:
                problems.clear("conflict", workload.subject)
