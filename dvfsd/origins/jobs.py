"""The goals of this node's Slurm jobs, which the prolog and the epilog tell of through a folder."""

import os
import re
import socket
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from dvfsd.config import Aim, Tenancy, Tenant, WorkloadConfig
from dvfsd.core.errors import ConfigError, PresenceError, reason
from dvfsd.core.logs import log, printable
from dvfsd.core.program import ALL_JOBS, Name
from dvfsd.core.readings import LEAST_COUNTED_BUSY
from dvfsd.cycle.workload import Workload
from dvfsd.daemon import Cycle
from dvfsd.goals import State
from dvfsd.origins.job_file import FULL_SPEED, JobFile, job_aim, read_job_file
from dvfsd.origins.job_log import append_line
from dvfsd.origins.stated import admits, too_many

FOLDER, WATCHED, _ENDED = "run/dvfsd/jobs", ".watched", ".ended"
# So many are dealt with at one review, however many an array job brings.
_AT_ONCE = 32
# One workload for all the jobs that there is no room for, so that a goal for all other work does not slow them.
_OTHER_JOBS = WorkloadConfig("job/others", FULL_SPEED, tenant=Tenant("slurm", ALL_JOBS, 0))


@dataclass
class _Job:
    number: str
    file: JobFile
    aim: Aim | None = None
    stated_in: str | None = None
    mistake: str = ""
    followed_s: float = 0.0
    overruled_s: float = 0.0
    overruled_on: frozenset[int] = frozenset()  # CPUs
    lost_s: float | None = None
    goal_lost_s: float = 0.0  # the part of that under its present goal, whose own account begins at 0

    @property
    def name(self) -> str:
        return f"job/{self.number}"

    @property
    def program(self) -> Name:
        return Name("job", f"job_{self.number} {self.file.sluid}")


class Jobs:
    def __init__(self, cycle: Cycle, root: Path, rules: Tenancy) -> None:
        self._cycle, self._root, self._rules, self._folder = cycle, root, rules, root / FOLDER
        self._jobs: dict[str, _Job | None] = {}  # oldest first. None if its file is of no use
        self._unwritten: dict[str, dict[str, object]] = {}  # the lines of jobs that have ended, by id
        self._widest: dict[int, tuple[float, float]] = {}  # each policy's range while there have been jobs
        self._reviewed_at: float | None = None
        # A daemon that only looks on must leave the files for the one that steers.
        self._owns = not (cycle.backend.dry_run or cycle.backend.simulated)
        if self._owns:
            try:
                self._folder.mkdir(parents=True, exist_ok=True, mode=0o700)
                (self._folder / WATCHED).touch()
            except OSError as error:
                cycle.backend.problems.report("state", "Slurm", f"cannot write to {self._folder}: {reason(error)}")

    def configure(self, rules: Tenancy) -> None:
        self._rules = rules
        for job in filter(None, self._jobs.values()):
            self._read(job)

    def listen(self, now: float) -> None:
        """The folder is read only at reviews."""

    def review(self, now: float) -> list[WorkloadConfig]:
        self._account(now)
        try:
            names = {name for name in os.listdir(self._folder) if re.fullmatch(r"\d{1,20}(\.ended)?", name)}
        except OSError:
            names = set()
        ended = sorted(name.removesuffix(_ENDED) for name in names if name.endswith(_ENDED))
        if self._owns:
            for number in [number for number in ended if number not in self._unwritten][:_AT_ONCE]:
                self._end(number)
            self._write_lines()
        for number in self._jobs.keys() - names - set(ended if self._owns else ()):
            del self._jobs[number]
        new = (name for name in names - self._jobs.keys() - set(ended) if name.isdigit())
        for number in sorted(new, key=int)[:_AT_ONCE]:
            self._jobs[number] = self._load(number, self._folder / number)
        return self._workloads()

    def close(self) -> None:
        self._cycle.backend.problems.forget("state", "Slurm")
        self._cycle.reporter.lent_cpus = frozenset()
        with suppress(OSError):
            if self._owns:
                (self._folder / WATCHED).unlink()

    def _load(self, number: str, path: Path) -> _Job | None:
        try:
            job = _Job(number, read_job_file(path))
        except (OSError, ValueError) as error:
            log.warning("%s", printable(f"Slurm job {number} has no goal: {path}: {reason(error)}"))
            return None
        self._read(job)
        return job

    def _read(self, job: _Job) -> None:
        """After a mistake the job runs at full speed, since its owner may have meant to opt out."""
        job.aim, job.stated_in, job.mistake = None, None, ""
        if admits(self._rules, job.file.account):
            try:
                job.aim, job.stated_in = job_aim(job.file.comment, self._rules)
            except ConfigError as error:
                job.aim, job.mistake = FULL_SPEED, "; ".join(error.problems)

    def _workloads(self) -> list[WorkloadConfig]:
        """A job with no goal is followed for its energy, unless that would take it from a goal that covers it."""
        present, workloads, counts = self._cycle.workloads, [], Counter[int]()
        covered = any(workload.covers_the_rest for workload in present.running)
        left_out = {each.config.name for each in present.waiting if each.state is State.NO_DATA}
        followed = [job for job in self._jobs.values() if job and (job.aim or (job.stated_in and not covered))]
        absent = self._absent(followed)
        for job in sorted(followed, key=lambda job: (job.number in absent, not job.aim)):
            counts[job.file.uid] += 1
            if counts[job.file.uid] <= self._rules.most_each:
                tenant = Tenant("slurm", job.program, job.file.uid)
                aim = FULL_SPEED if job.overruled_on or not job.aim else job.aim
                workloads.append(WorkloadConfig(job.name, aim, tenant=tenant))
            elif job.aim and job.number not in absent:
                left_out.add(job.name)
                job.mistake = too_many(self._rules, "the user")
        unprotected = covered and any(job.name in left_out for job in followed)
        return [_OTHER_JOBS, *workloads] if unprotected else workloads

    def _absent(self, jobs: list[_Job]) -> set[str]:
        """Of users who are over their limit, the jobs with no process here, as when an epilog never ran."""
        counts, find, absent = (
            Counter(job.file.uid for job in jobs),
            self._cycle.backend.programs.finder(),
            set[str](),
        )
        for job in (job for job in jobs if counts[job.file.uid] > self._rules.most_each):
            with suppress(PresenceError):
                if not find(job.program):
                    absent.add(job.number)
        return absent

    def _account(self, now: float) -> None:
        seconds, self._reviewed_at = (now - self._reviewed_at if self._reviewed_at else 0.0), now
        narrowed, running = self._narrowed(), {each.name: each for each in self._cycle.workloads.running}
        for job in filter(None, self._jobs.values()):
            if not (workload := running.get(job.name)):
                continue
            # A CPU that it has been on stays its own while the limit lasts, so that a pause does not end this.
            standing = self._cycle.standing(workload)
            working = workload.levels.topology.cpus[standing.busy >= LEAST_COUNTED_BUSY].tolist()
            job.overruled_on = narrowed & job.overruled_on.union(working)
            job.followed_s += seconds
            if job.overruled_on:
                job.overruled_s += seconds
            if (lost_s := standing.lost_s) is not None:
                job.lost_s = (job.lost_s or 0.0) + lost_s - (job.goal_lost_s if lost_s >= job.goal_lost_s else 0.0)
            job.goal_lost_s = lost_s or 0.0
        self._cycle.reporter.lent_cpus = self._lent_cpus(running)

    def _lent_cpus(self, running: dict[str, Workload]) -> frozenset[int]:
        """Those of the jobs whose frequency Slurm has set. A step may set it on CPUs that it leaves idle, too."""
        overruled = (job for job in self._jobs.values() if job and job.overruled_on and job.name in running)
        return frozenset[int]().union(*(place.cpus for job in overruled if (place := running[job.name].place)))

    def _narrowed(self) -> frozenset[int]:
        """The CPUs whose frequency someone else has set since the jobs began, as a step's --cpu-freq does."""
        topology, hands_off = self._cycle.backend.topology, self._cycle.backend.hands_off()
        self._widest, narrowed = self._widest if self._jobs else {}, set[int]()
        for policy in topology.policies:
            low, high = own = policy.steps_khz[0], policy.steps_khz[-1]
            lowest, highest = self._widest.get(policy.number, own)
            self._widest[policy.number] = min(low, lowest), max(high, highest)
            if policy.number in hands_off or low > lowest or high < highest:
                narrowed.update(policy.cpus)
        return frozenset(narrowed)

    def _end(self, number: str) -> None:
        path = self._folder / f"{number}{_ENDED}"
        job = self._jobs.pop(number) if number in self._jobs else self._load(number, path)
        with suppress(OSError):
            if job and (job.stated_in or job.mistake):
                self._unwritten[number] = self._facts(job, min(path.stat().st_ctime, time.time()))
            else:
                path.unlink()

    def _write_lines(self) -> None:
        """A job's file stays until its line is written, so that not even a restart loses the job."""
        for number, facts in list(self._unwritten.items())[:_AT_ONCE]:
            if not append_line(self._root, facts, self._cycle.backend.problems):
                return
            del self._unwritten[number]
            with suppress(OSError):
                (self._folder / f"{number}{_ENDED}").unlink()

    def _facts(self, job: _Job, ended_at: float) -> dict[str, object]:
        ledger, goal = self._cycle.reporter.ledger, job.aim.goal if job.aim and job.aim is not FULL_SPEED else None
        joules = ledger.estimate_joules(job.name, exact=False)
        seconds, lost_s = max(ended_at - job.file.began_at, job.followed_s), job.lost_s
        origins = "+".join(self._cycle.totals.coarse_watts)
        return {
            "ended": datetime.fromtimestamp(ended_at, UTC).isoformat(timespec="seconds"),
            "node": socket.gethostname(),
            "job_id": int(job.number),
            "user": job.file.user,
            "account": job.file.account,
            "goal": goal and goal.name,
            "target": goal and goal.target,
            "stated_in": job.stated_in,
            "error": job.mistake or None,
            "seconds": round(seconds),
            "followed_seconds": round(job.followed_s),
            "overruled_seconds": round(job.overruled_s),
            "cpu_seconds": round(ledger.cpu_s.get(job.name, 0.0), 1),
            "estimated_joules": joules,
            "energy_origin": origins if joules is not None else None,
            "estimated_slowdown_ratio": None if lost_s is None else round(lost_s / max(seconds - lost_s, 1.0), 4),
        }
