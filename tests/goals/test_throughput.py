from dataclasses import replace

import pytest

from dvfsd_sim.compare import play_rival
from dvfsd_sim.kernel import Schedutil
from harness import scenario, simulated, state


def job(target, keys=None, **load):
    return scenario(
        "encode", keys={"goal": "throughput", "target": target, **(keys or {})}, load={"shape": "steady", **load}
    )


@pytest.mark.parametrize("keys", [{}, {"source": "http://127.0.0.1/m", "metric": "m"}], ids=["file", "url"])
def test_the_rate_is_held_for_far_less_power(keys):
    with simulated(job(25, keys)) as (cycle, plant, run):
        flat_out = plant.scenario.clusters[0].table.busy_watts[-1]
        run(5)
        watts, rate = run(20)
        assert 25 <= rate <= 25.5
        assert watts < 0.5 * flat_out
        assert state(cycle) == "met"


def test_an_unreachable_target_is_reported_and_does_not_wind_up():
    with simulated(job(30, job_rate=20)) as (cycle, plant, run):
        assert run(20)[1] == pytest.approx(20, rel=0.02)
        assert state(cycle) == "unreachable"
        plant.app._load = replace(plant.app._load, job_rate=60)
        run(1.5)
        assert run(3)[1] == pytest.approx(30, rel=0.05)


def test_a_lack_of_work_is_reported_and_burns_nothing():
    starved = scenario("steady", keys={"goal": "throughput", "target": 2000})
    with simulated(starved) as (cycle, plant, run):
        run(30)
        assert state(cycle) == "starved"
    assert plant.joules < 1.03 * play_rival(starved, 0, lambda _: Schedutil()).joules


def test_a_job_that_is_never_fully_busy_still_gets_the_speed_it_needs():
    with simulated(job(30, job_busy=0.7)) as (cycle, _, run):
        run(12)
        assert run(10)[1] == pytest.approx(30, rel=0.03)
        assert state(cycle) == "met"


@pytest.mark.parametrize("refresh_s", [1, 5, 15])
def test_a_slow_counter_is_not_a_silent_one(refresh_s):
    with simulated(scenario("polled", load={"refresh_s": refresh_s})) as (cycle, _, run):
        run(5 * refresh_s + 5)
        watts, rate = run(10 * refresh_s + 10)
        assert (rate, watts < 55) == (pytest.approx(17.1, abs=0.3), True)
        assert not any(cycle.status()["errors"].values())
        # Between two of its updates too.
        assert {run(refresh_s / 4) and state(cycle) for _ in range(8)} == {"met"}
