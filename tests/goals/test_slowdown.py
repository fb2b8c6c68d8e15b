from dataclasses import replace

import pytest

from dvfsd.core.readings import PowerTable
from dvfsd.inputs.surface import Point, surface_of
from dvfsd_sim.compare import compare
from dvfsd_sim.scenario import replaying
from harness import scenario, simulated


@pytest.mark.slow
@pytest.mark.parametrize("name", ["phased", "memory"])
def test_the_budget_is_kept_and_mostly_spent(name):
    scores = compare(scenario(name, seconds=120)).scores
    assert scores["dvfsd"].met
    assert scores["dvfsd"].cost < 1.1 * scores["oracle"].cost < scores["schedutil"].cost


def test_it_races_where_slowing_down_costs_more_for_each_item():
    base = scenario("phased", load={"stalls": (0.05,)}, table_is_known=True)
    table = PowerTable((1_000_000, 2_000_000, 3_000_000), (110.0, 125.0, 145.0), (100.0,) * 3)
    with simulated(replace(base, clusters=(replace(base.clusters[0], table=table),))) as (_, _, run):
        run(5)
        assert run(10)[1] == pytest.approx(2000, rel=0.015)


@pytest.mark.slow
def test_every_one_of_several_moving_programs_is_inside_the_promise():
    scores = compare(scenario("mixed", seconds=120)).scores
    assert scores["dvfsd"].met
    assert scores["dvfsd"].cost < 1.05 * scores["oracle"].cost < scores["best fixed"].cost


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cliff", "uncore"])
def test_a_power_cliff_and_the_uncore_are_found(name):
    scores = compare(scenario(name, seconds=60)).scores
    assert scores["dvfsd"].met
    assert scores["dvfsd"].cost < 1.03 * scores["oracle"].cost


def test_threads_that_wait_for_each_other_are_not_taken_for_memory_bound():
    chosen = scenario("uncore", seconds=60, load={"stalls": (0.0,)})
    assert compare(replace(chosen, workload=replace(chosen.workload, uncore=False))).scores["dvfsd"].miss < 10.5


@pytest.mark.slow
def test_the_meter_overrules_the_prior_where_the_top_step_is_cheapest():
    flat = surface_of(Point(khz, 0, khz, 180 + khz / 1e5) for khz in range(1_000_000, 3_000_001, 100_000))
    assert compare(replaying(scenario("cliff", seconds=120), flat)).relative_cost("dvfsd") < 1.01


@pytest.mark.slow
@pytest.mark.parametrize(("target", "stall", "most_cost"), [(10, 0.6, 0.93), (5, 0.2, 0.98), (0.2, 0.0, 1.005)])
def test_coarse_steps_are_time_shared_unless_one_dwell_would_break_the_promise(target, stall, most_cost):
    keys = {"goal": "slowdown", "target": f"{target}%"}
    base = scenario("phased", keys=keys, load={"stalls": (stall,)})
    table = PowerTable((1_500_000, 2_000_000, 3_200_000), (18.0, 23.0, 42.0), (8.0,) * 3)
    with simulated(replace(base, clusters=(replace(base.clusters[0], table=table),))) as (_, _, run):
        watts, rate = run(120)
    assert 2000 / rate < 1.002 + target / 100
    assert watts / rate < most_cost * 42 / 2000
