"""Watches a host in a dry run, and proposes a goal for each program that matters."""

import socket
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from dvfsd.analysis.advice.candidates import Candidate, find_candidates
from dvfsd.analysis.advice.pages import LatencyPage, find_pages
from dvfsd.analysis.advice.proposal import Proposal, propose
from dvfsd.config import Config, WorkloadConfig
from dvfsd.core.backend import Backend
from dvfsd.core.errors import DvfsdError, SourceError
from dvfsd.core.horizons import REVIEW_S
from dvfsd.core.timing import Clock
from dvfsd.daemon import Cycle
from dvfsd.linux.sysfs import Sysfs
from dvfsd.report.forecast.model import DRAWS

VERSION = 1
SHORTEST_S = 10.0
# A program matters if it keeps this many CPUs busy.
_LEAST_CPUS = 0.05


def survey(
    backend: Backend,
    config: Config,
    clock: Clock,
    seconds: float,
    *,
    looks_for_pages: bool = False,
    on_second: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    """What `dvfsd advise --json` prints. Of `config`, only the sensors and the power tables are used."""
    assert backend.dry_run
    config = Config(
        config.origin, power=config.power, counters=config.counters, sensors=config.sensors, has_default=False
    )
    with Cycle(config, backend) as cycle:
        candidates = {str(number): each for number, each in enumerate(find_candidates(backend, clock))}
        if not candidates:
            raise DvfsdError("no unit, container or pod was found; check that /sys/fs/cgroup is the host's own")
        cycle.declare("advice", [WorkloadConfig(key, cgroup=each.place.path) for key, each in candidates.items()])
        watched_s = _watch(cycle, clock, seconds, on_second)
        if watched_s < SHORTEST_S:
            raise DvfsdError(
                f"the host was watched for less than {SHORTEST_S:g} s, which is too short to say anything"
            )
        profiles = cycle.forecaster.profiles
        busy = {
            w.name: candidates[w.name] for w in cycle.workloads.programs if profiles.of(w.name).cpus >= _LEAST_CPUS
        }
        cgroups = {key: each.place.path for key, each in busy.items()}
        pages = find_pages(Sysfs(backend.root), cgroups, clock) if looks_for_pages else {}
        counters_fault = _counters_fault(backend, config, clock.now())
        return {"seconds": round(watched_s), **_advice(cycle, busy, pages, counters_fault)}


def _watch(cycle: Cycle, clock: Clock, seconds: float, on_second: Callable[[], None]) -> float:
    """Returns how many seconds are in the profiles. A signal ends them early, and a hotplug begins them again."""
    began, told_s, forecaster, lost_s = clock.now(), 0.0, cycle.forecaster, 0.0
    while (watched_s := clock.now() - began) < seconds:
        if not clock.sleep_until(cycle.step(clock.now())):
            break
        if cycle.forecaster is not forecaster:
            forecaster, lost_s = cycle.forecaster, watched_s
        while told_s + REVIEW_S <= watched_s:
            told_s += REVIEW_S
            on_second()
    return watched_s - lost_s


def _counters_fault(backend: Backend, config: Config, now: float) -> str:
    """Why the CPUs' instructions cannot be counted, if they cannot."""
    cpus = backend.topology.cpus.tolist()
    try:
        with closing(backend.open_counters(config.counters, cpus)) as counters:
            counters.poll(now, np.ones(len(cpus), dtype=bool))
    except SourceError as error:
        return str(error)
    return ""


def _advice(
    cycle: Cycle, busy: dict[str, Candidate], pages: dict[str, LatencyPage], counters_fault: str
) -> dict[str, Any]:
    forecaster, backend, rows, saved = cycle.forecaster, cycle.backend, [], [np.zeros(DRAWS)]
    forecaster.renew_power()
    prospects = forecaster.prospects_of(busy.keys())
    for workload in (each for each in cycle.workloads.programs if each.name in busy):
        key, profile = workload.name, forecaster.profiles.of(workload.name)
        proposal = propose(busy[key], profile, prospects[key], pages.get(key), counters_fault)
        saved.append(
            forecaster.saved_watts_by_draw(
                workload, proposal.goal, proposal.allowed_stretch, proposal.steer != "clocks"
            )
        )
        share = forecaster.summary(forecaster.work_watts(profile))["ratio"]["value"]
        rows.append(_row(busy[key], proposal) | {"energy_ratio": share, "forecast": forecaster.summary(saved[-1])})
    host = "simulated" if backend.simulated else Sysfs(backend.root).word("proc/sys/kernel/hostname")
    return {
        "version": VERSION,
        "host": host or socket.gethostname(),
        "simulated": backend.simulated,
        "forecast": forecaster.summary(forecaster.net_of_own_cost(saved)),
        "programs": sorted(rows, key=lambda row: (-row["forecast"]["ratio"]["value"], -row["energy_ratio"])),
    }


def _row(candidate: Candidate, proposal: Proposal) -> dict[str, Any]:
    names = {"kind": candidate.kind, "name": candidate.name, "family": candidate.family}
    return names | {key: value for key, value in proposal._asdict().items() if key != "allowed_stretch"}
