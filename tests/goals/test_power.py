import math

import numpy as np
import pytest

from dvfsd.core.readings import TOLERANCE, PowerTable
from dvfsd.cycle.caps.limiter import Limiter
from dvfsd.cycle.caps.power_law import PowerLaw
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.compare import compare, play_dvfsd
from dvfsd_sim.scenario import Cluster
from harness import scenario, simulated, state


@pytest.mark.slow
def test_policies_of_a_package_share_one_cap_and_use_it():
    scores = compare(scenario("capped", seconds=120)).scores
    assert scores["dvfsd"].met
    assert scores["dvfsd"].watts == pytest.approx(45, rel=0.02)
    assert scores["dvfsd"].cost < min(scores["best fixed"].cost, 1.02 * scores["oracle"].cost)


def test_a_cap_below_the_lowest_step_is_unreachable():
    with simulated(scenario("capped", keys={"goal": "power", "target": "5W"})) as (cycle, plant, run):
        run(3)
        assert state(cycle) == "unreachable"
        assert {domain.level for domain in plant.domains} == {0}


def test_bursts_of_requests_stay_under_the_cap():
    chosen = scenario("bursty", keys={"goal": "power", "target": "7W"})
    with simulated(chosen) as (_, _, run):
        assert max(run(1)[0] for _ in range(30)) < 7 * 1.05


def test_limits_that_land_late_cost_little():
    scores = compare(scenario("late", seconds=60)).scores
    assert scores["dvfsd"].met
    assert scores["dvfsd"].cost < 1.025 * scores["oracle"].cost


@pytest.mark.parametrize("seed", range(25))
def test_the_guard_lowers_the_ceiling_on_any_plant_whatever_else_is_misread(seed):
    random = np.random.default_rng(seed)
    watts = np.cumsum(random.exponential(1, random.integers(3, 32)) ** 3) + 10
    cap, delay, top = random.uniform(watts[0], watts[-1] / 1.03), random.integers(0, 4), len(watts) - 1
    guard, levels, over_s = Limiter(cap, top), [top] * (delay + 1), 0.0
    for _ in range(600):
        true = watts[levels[-delay - 1]]
        reading = true if random.random() > 0.05 else random.choice([math.nan, -1.0, math.inf, 1e12, 3 * true])
        # The planner is as wrong as it can be, and takes all that the guard allows.
        guard.update(0.1, reading, levels[-1])
        levels.append(guard.highest)
        over_s = over_s + 0.1 if true > TOLERANCE * 1.1 * cap and watts[0] <= cap else 0.0
        assert over_s < 3
    for _ in range(40):
        guard.update(0.1, cap / 2, guard.highest)
    assert guard.highest == top


@pytest.mark.parametrize("seed", range(6))
def test_a_cap_holds_on_random_machines_with_wrong_clocks_and_late_limits(seed, monkeypatch):
    random = np.random.default_rng(seed)
    watts = tuple(20 + np.cumsum(random.exponential(2, 12) ** 1.5))
    table, cap = (
        PowerTable(tuple(range(1_000_000, 3_400_000, 200_000)), watts, (10.0,) * 12),
        np.mean(watts[1::10]),
    )
    chosen = scenario(
        "late",
        keys={"goal": "power", "target": f"{cap}W"},
        load={"stalls": (0.0,)},
        clusters=(Cluster(table),),
        limit_delay_s=random.uniform(0, 0.05),
    )
    sample = SimBackend.sample
    monkeypatch.setattr(SimBackend, "sample", lambda *a: (s := sample(*a)) and s._replace(khz=0 * s.khz + 1e6))
    with simulated(chosen) as (_, _, run):
        run(5)
        assert 0.9 * cap < run(25)[0] < 1.005 * cap


def test_a_goal_that_fails_at_every_step_still_comes_under_the_cap(monkeypatch):
    monkeypatch.setattr(PowerLaw, "_replan", lambda goal: 1 / 0)
    chosen = scenario("late", seconds=20)
    plant, _ = play_dvfsd(chosen)
    assert (plant.marks[-1].joules - plant.marks[5].joules) / 15 < 15.3
