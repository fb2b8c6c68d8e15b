"""Seeded random services, on which no default was chosen."""

import random
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import dvfsd_sim
from bench.ablation import Tuning, moving_averages, tunings
from dvfsd.cli._goal_options import workload_from
from dvfsd.config.power_table import read_power_table
from dvfsd.inputs.trace import Trace
from dvfsd_sim.apps import BOUNDS_S
from dvfsd_sim.compare import play_dvfsd, play_rival, request_oracle
from dvfsd_sim.kernel import KERNEL_GOVERNORS, Fixed
from dvfsd_sim.scenario import Cluster, Load, Scenario
from dvfsd_sim.score import Score, score

DURATION_S = 300
_MACHINES = Path(dvfsd_sim.__file__).parent / "machines"
_MOST_REQUESTS_PER_S = 1200  # which keeps a run short


class Result(NamedTuple):
    ours: Score
    against_host: float  # the energy
    against_oracle: float
    averaged: dict[Tuning, tuple[float, Score]]  # with moving averages for filters: against the host, and whole


def draw(goal: str, seed: int) -> Scenario:
    """A latency target is one that the top step meets with room to spare."""
    chance = random.Random(f"{goal} {seed}")
    table = read_power_table(_MACHINES / f"{chance.choice(['server', 'laptop', 'big', 'cliff'])}.csv")
    cluster = Cluster(table, chance.choice([1, 2, 4, 8]), shared=chance.random() < 0.5)
    peak, shape = chance.uniform(0.15, 0.8), chance.choice(["steady", "daily", "bursty", "steps"])
    steps = [chance.uniform(0.2, 1.0) for _ in range(chance.randint(3, 12))]
    load = Load(
        shape=shape,
        trace=Trace(tuple(range(len(steps))), tuple(steps), len(steps)) if shape == "steps" else None,
        stalls=(chance.uniform(0.0, 0.5),),
        peak=peak,
        request_s=max(0.001 * 100 ** chance.random() ** 1.5, peak * cluster.cpus / _MOST_REQUESTS_PER_S),
        request_spread=chance.uniform(0.1, 1.0),
        refresh_s=chance.choice([0.0, 1.0, 15.0, 60.0]),
    )
    governor = chance.choice(["performance", "performance", "schedutil", "ondemand"])
    scenario = Scenario(f"{goal} {seed}", (cluster,), load, workload_from({}), "", DURATION_S, governor)
    if goal == "demand":
        return scenario
    latencies_s = sorted(play_rival(scenario, seed, lambda _: Fixed(1.0)).app.latencies_s or [])
    wanted_s = latencies_s[int(0.99 * len(latencies_s))] * chance.uniform(1.3, 3.0)
    target_s = min((bound for bound in BOUNDS_S if bound >= wanted_s), default=BOUNDS_S[-1])
    return replace(scenario, workload=workload_from({"goal": goal, "target": f"{target_s}s"}, simulated=True))


def judge(job: tuple[str, int]) -> Result:
    scenario, seed = draw(*job), job[1]
    goal, host = (
        scenario.workload.aim.goal,
        play_rival(scenario, seed, lambda _: KERNEL_GOVERNORS[scenario.governor]()),
    )
    ours, oracle = score(play_dvfsd(scenario, seed)[0], goal, host), request_oracle(scenario, seed, goal, host)
    host_cost, averaged = score(host, goal, host).cost, {}
    for tuning in tunings(goal.name):
        with moving_averages(tuning):
            result = score(play_dvfsd(scenario, seed)[0], goal, host)
        averaged[tuning] = result.cost / host_cost, result
    return Result(ours, ours.cost / host_cost, ours.cost / oracle.cost, averaged)
