"""How well forecasts hold on random simulated hosts: `python -m bench.advice [FIRST_SEED [HOSTS]]`.

Each host is watched in a dry run, and then played again under dvfsd and under its own governor. On even seeds the
goals are those that `dvfsd advise` proposes. On odd seeds they are an operator's, forecast by `run --dry-run`.
"""

import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import correlation
from typing import Any, NamedTuple

import numpy as np

from dvfsd.analysis.advice.survey import survey
from dvfsd.config import Config, workload_of
from dvfsd.core.logs import log
from dvfsd.core.readings import PowerTable
from dvfsd.daemon import Cycle
from dvfsd.service.signals import Signals, VirtualClock
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.compare import play_dvfsd, play_rival
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.plant import Plant
from dvfsd_sim.scenario import SHAPES, Cluster, Load, Program, Scenario, load_scenario

# The model was shaped on seeds below this.
FIRST_UNSEEN_SEED, HOSTS = 3000, 60
_WATCH_S, _SETTLE_S = 60, 15


class Trial(NamedTuple):
    forecast: dict[str, Any]
    saved_watts: float
    saved_ratio: float

    @property
    def is_held(self) -> bool:
        return bool(self.forecast["watts"]["low"] <= self.saved_watts <= self.forecast["watts"]["high"])


def random_host(seed: int) -> Scenario:
    """Its power follows a voltage curve, which is not the forecast's own polynomial."""
    chance = np.random.default_rng([seed, 27])
    cpus, clocks = int(chance.choice([6, 8, 12])), np.linspace(chance.uniform(0.25, 0.45), 1, 12)
    volts = np.interp(clocks, [chance.uniform(0.3, 0.6), 1], [chance.uniform(0.6, 0.85), 1])
    idle, leakage = chance.uniform(0.08, 0.4), chance.uniform(0.02, 0.2)
    busy = idle + (1 - idle) * (leakage * volts + (1 - leakage) * volts**2 * clocks)
    full_watts = cpus * chance.uniform(4, 9)
    table = PowerTable(
        tuple((3e6 * clocks).round(-3)), tuple(full_watts * busy), (full_watts * idle,) * len(clocks)
    )
    programs = []
    for number in range(chance.integers(0, 3)):
        load = Load(
            stalls=(chance.uniform(0, 0.8),), job_rate=1000, threads=int(chance.integers(1, cpus // 3 + 1))
        )
        programs.append(Program(f"job{number}", load))
    if not programs or chance.random() < 0.7:
        shape, stall, request_s = str(chance.choice(SHAPES)), chance.uniform(0, 0.5), chance.uniform(0.008, 0.02)
        programs.append(
            Program("api", Load(shape, stalls=(stall,), peak=chance.uniform(0.2, 0.7), request_s=request_s))
        )
    governor = str(chance.choice(["performance", "schedutil"]))
    return replace(
        load_scenario("crowded"),
        clusters=(Cluster(table, cpus, shared=False),),
        programs=tuple(programs),
        load=Load(move_s=float(chance.choice([0.02, 0.5, 5.0]))),
        governor=governor,
        has_clamps=governor == "schedutil" and chance.random() < 0.5,
        duration_s=_WATCH_S,
    )


def _advised(host: Scenario, seed: int) -> tuple[Config, dict[str, Any]]:
    with Signals(()) as signals:
        advice = survey(SimBackend(host, seed, dry_run=True), Config(), VirtualClock(signals), _WATCH_S)
    keys = (tomllib.loads(each["snippet"])["workload"][0] for each in advice["programs"])
    workloads = tuple(workload_of(each, "advice", Path(), each["unit"], simulated=False) for each in keys)
    return Config(workloads=workloads), advice["forecast"]


def _tried(host: Scenario, seed: int) -> tuple[Config, dict[str, Any]]:
    chance, workloads = np.random.default_rng([seed, 28]), []
    for program in host.programs:
        keys: dict[str, object] = {
            "goal": "latency",
            "target": f"{program.load.request_s * chance.uniform(6, 15):.3f}s",
        }
        if program.load.job_rate:
            slowdown: dict[str, object] = {"goal": "slowdown", "target": f"{chance.integers(3, 25)}%"}
            keys = (
                slowdown if chance.random() < 0.6 else {"goal": "throughput", "target": chance.uniform(600, 950)}
            )
        workload = workload_of(keys | {"unit": program.unit}, "a goal", Path(), program.name, simulated=True)
        assert workload.aim.source
        source = replace(workload.aim.source, location=f"simulated:{program.name}")
        workloads.append(replace(workload, aim=replace(workload.aim, source=source)))
    config, now = Config(workloads=tuple(workloads), steer=str(chance.choice(["clocks", "auto"]))), 0.0
    with Cycle(config, SimBackend(host, seed, dry_run=True)) as cycle:
        while now < _WATCH_S:
            now = round(cycle.step(now), 6)
        return config, cycle.status()["forecast"]


def _watts(plant: Plant) -> float:
    return float(np.diff(np.array(plant.marks)[_SETTLE_S:, 0]).mean())


def trial(seed: int) -> Trial:
    log.disabled, host = True, random_host(seed)
    config, forecast = (_tried if seed % 2 else _advised)(host, seed)
    # The load that follows is of the same kind, but is not the one that was watched.
    own_watts = _watts(play_rival(host, seed + 1, lambda _: KERNEL_GOVERNORS[host.governor]()))
    saved_watts = own_watts - _watts(play_dvfsd(host, seed + 1, config)[0])
    return Trial(forecast, saved_watts, saved_watts / own_watts)


def rank_correlation(first: list[float], second: list[float]) -> float:
    return correlation(*(np.argsort(np.argsort(values)).tolist() for values in (first, second)))


def main(first_seed: int = FIRST_UNSEEN_SEED, hosts: int = HOSTS) -> None:
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(trial, seeds := range(first_seed, first_seed + hosts)))
    for seed, each in zip(seeds, trials, strict=True):
        print(seed, each.forecast["watts"], f"saved {each.saved_watts:.2f} W", "" if each.is_held else "outside")
    print(f"The range held the saving on {sum(each.is_held for each in trials)} of {hosts} hosts.")
    for unit, saved in (("watts", [t.saved_watts for t in trials]), ("ratio", [t.saved_ratio for t in trials])):
        print(
            f"Rank correlation, {unit}: {rank_correlation([t.forecast[unit]['value'] for t in trials], saved):.2f}"
        )
    low, high = (np.median([each.forecast["ratio"][bound] for each in trials]) for bound in ("low", "high"))
    print(f"The median range was {100 * low:.1f} to {100 * high:.1f} % of the host's power.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
