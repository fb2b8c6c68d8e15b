from dataclasses import replace

import pytest

from dvfsd_sim.compare import compare, play_dvfsd, play_rival
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.score import score
from harness import scenario


@pytest.mark.parametrize("name", ["steady", "bursty"])
def test_the_tail_stays_near_schedutils_for_no_more_energy(name):
    comparison = compare(scenario(name, seconds=40))
    assert comparison.scores["dvfsd"].met
    assert comparison.relative_cost("dvfsd") < 1.005


@pytest.mark.parametrize(("tolerance", "most_cost"), [("5%", 1.005), ("15%", 0.975), ("50%", 0.9)])
def test_on_a_racing_host_the_tolerance_is_kept_and_buys_a_saving(tolerance, most_cost):
    comparison = compare(scenario("racing", seconds=60, keys={"tolerance": tolerance}))
    assert comparison.scores["dvfsd"].met
    assert comparison.relative_cost("dvfsd") < most_cost


@pytest.mark.parametrize("governor", ["ondemand", "conservative", "performance", "schedutil"])
@pytest.mark.parametrize(("cpus", "request_s"), [(1, 0.002), (4, 0.02)])
def test_the_tolerance_is_against_whichever_governor_the_host_has(governor, cpus, request_s):
    load = {"shape": "steady", "peak": 0.4, "request_s": request_s}
    chosen = scenario("steady", seconds=60, governor=governor, load=load)
    chosen = replace(chosen, clusters=(replace(chosen.clusters[0], cpus=cpus),))
    host = play_rival(chosen, 0, lambda _: KERNEL_GOVERNORS[governor]())
    assert score(play_dvfsd(chosen)[0], chosen.workload.aim.goal, host).miss <= 1.15
