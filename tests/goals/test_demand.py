from dataclasses import replace

import numpy as np
import pytest

from dvfsd.inputs.trace import Trace
from dvfsd_sim.compare import compare, play_dvfsd, play_rival
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.score import score
from fake_linux.tree import TOP_KHZ, policy_path
from harness import daemon_on, scenario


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


@pytest.mark.parametrize(
    ("cpus", "request_s", "loads"),
    [
        (1, 0.002, (0.45,)),
        (1, 0.02, (0.3,)),
        (1, 0.006, (0.45, 0.45, 0.45, 0.75) * 3),
        (2, 0.002, (0.45, 0.45, 0.45, 0.75) * 3),
        (1, 0.002, (0.01, 0.45)),
    ],
)
def test_the_tail_is_kept_where_schedutil_follows_each_burst(cpus, request_s, loads):
    trace = Trace(tuple(range(len(loads))), loads, len(loads))
    load = {"shape": "steps", "trace": trace, "peak": max(loads), "request_s": request_s}
    chosen = scenario("racing", seconds=90, governor="schedutil", load=load)
    chosen = replace(chosen, clusters=(replace(chosen.clusters[0], cpus=cpus),))
    host = play_rival(chosen, 0, lambda _: KERNEL_GOVERNORS["schedutil"]())
    assert score(play_dvfsd(chosen)[0], chosen.workload.aim.goal, host).miss <= 1.15


def test_short_requests_near_saturation_keep_their_tail():
    chosen = scenario("racing", seconds=40, load={"shape": "daily", "peak": 0.8, "request_s": 0.001})
    host = play_rival(chosen, 0, lambda _: KERNEL_GOVERNORS[chosen.governor]())
    assert score(play_dvfsd(chosen)[0], chosen.workload.aim.goal, host).miss <= 1.15


@pytest.mark.parametrize("seed", range(2))
def test_a_games_frames_on_a_phone_keep_their_tail(seed):
    """Scenes of a few seconds, each with its own cost for a frame."""
    costs = np.random.default_rng(seed).uniform(0.3, 1.0, 20).tolist()
    load = {
        "trace": Trace(tuple(range(20)), tuple(costs), 20),
        "peak": 0.6,
        "request_s": 0.008,
        "request_spread": 0.2,
    }
    chosen = scenario("phone", seconds=80, keys={"goal": "demand"}, load=load, governor="schedutil")
    host = play_rival(chosen, seed, lambda _: KERNEL_GOVERNORS["schedutil"]())
    assert score(play_dvfsd(chosen, seed)[0], chosen.workload.aim.goal, host).miss <= 1.15


def test_with_no_tolerance_the_band_stays_open(tree):
    with daemon_on(tree, '[[workload]]\ntolerance = "0%"') as daemon:
        tree.play(daemon.step, 20, 0.25)
        assert tree.limits()[1] == TOP_KHZ


def test_on_coarse_steps_a_light_load_gets_the_first_one_down_and_is_watched_more_closely(tree):
    for number in tree.policies:
        tree.put(policy_path(number, "scaling_available_frequencies"), "3200000 2000000 800000")
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 20, 0.1)
        assert (tree.limits()[1], tree.play(daemon.step, 2, 0.1)) == (2_000_000, 40)
