import itertools
from dataclasses import replace

import numpy as np
import pytest

from dvfsd.inputs.trace import Trace
from dvfsd_sim.compare import play_dvfsd, play_rival
from dvfsd_sim.kernel import KERNEL_GOVERNORS, Schedutil
from fake_linux.tree import TOP_KHZ, Tree, latency_page
from harness import LATENCY, against_the_host, daemon_on, scenario, simulated, state


def service(target, seconds=40, keys=None, **load):
    keys = {"goal": "latency", "target": target, **(keys or {})}
    return scenario("web", seconds=seconds, keys=keys, load={"shape": "steady", "peak": 0.5, **load})


def late(plant, target_s, skip=0.0):
    latencies = plant.app.latencies_s
    return np.mean(np.array(latencies[int(skip * len(latencies)) :]) > target_s)


@pytest.mark.parametrize("keys", [{}, {"source": "http://127.0.0.1/m", "metric": "m"}], ids=["file", "url"])
def test_a_target_between_bounds_is_held_for_less_than_schedutil(keys):
    chosen = service("40ms", keys=keys)
    with simulated(chosen) as (cycle, plant, run):
        run(40)
        assert state(cycle) == "met"
    assert late(plant, 0.04) <= 0.01
    assert plant.joules < 0.98 * play_rival(chosen, 0, lambda _: Schedutil()).joules


def test_the_floor_rises_when_the_kernel_is_too_slow():
    chosen = service("10ms", peak=0.15, request_spread=0.25)
    assert late(play_rival(chosen, 0, lambda _: Schedutil()), 0.01) > 0.2
    with simulated(chosen) as (cycle, plant, run):
        run(40)
        assert cycle.status()["workloads"][0]["floor_hertz"] > 1.5e9
    assert late(plant, 0.01, skip=0.2) <= 0.01


def test_a_few_requests_a_second_on_an_idle_host_get_their_floor():
    chosen = service("50ms", seconds=400, peak=0.022, request_s=0.03, request_spread=0.05)
    with simulated(chosen) as (_, plant, run):
        run(400)
    assert late(plant, 0.05, skip=0.1) <= 0.01


def test_a_slow_database_is_reported_without_sitting_at_the_top_and_recovery_follows():
    with simulated(service("50ms", peak=0.3, outside_delay_s=0.2)) as (cycle, plant, run):
        run(20)
        workload = cycle.status()["workloads"][0]
        assert (workload["state"], workload["floor_hertz"]) == ("elsewhere", 1e9)
        plant.app._load = replace(plant.app._load, outside_delay_s=0.0)
        run(15)
        assert state(cycle) != "elsewhere"


def test_a_target_that_the_top_step_helps_but_misses_is_unreachable():
    with simulated(service("5ms", peak=0.2)) as (cycle, _, run):
        run(20)
        workload = cycle.status()["workloads"][0]
        assert (workload["state"], workload["floor_hertz"]) == ("unreachable", 3.2e9)


@pytest.mark.slow
def test_lateness_from_elsewhere_that_is_just_within_budget_does_not_hold_the_top_step():
    with simulated(service("100ms", seconds=240, peak=0.3)) as (cycle, plant, run):
        finish, count = plant.app._finish, itertools.count()
        plant.app._finish = lambda latency_s: finish(latency_s + 0.3 * (next(count) % 115 == 0))
        floors = [run(2) and cycle.status()["workloads"][0]["floor_hertz"] for _ in range(120)]
        assert state(cycle) == "met"
    assert max(floors[60:]) < 3e9


@pytest.mark.parametrize(("surging", "lifted"), [(8, True), (1, False)])
def test_a_surge_across_a_pool_reaches_the_top_in_two_steps_and_one_busy_cpu_does_not(tmp_path, surging, lifted):
    tree = Tree(tmp_path, [[cpu] for cpu in range(8)])
    tree.exports_latency = True
    with daemon_on(tree, f'[[workload]]\n{LATENCY}\nsource = "api.prom"\nmetric = "api_seconds"') as daemon:
        tree.play(daemon.step, 60, 0.15)
        assert tree.limits()[1] < TOP_KHZ / 2
        tree.play(daemon.step, 0.3, [0.8] * surging + [0.15] * (8 - surging))
        assert (tree.limits()[1] == TOP_KHZ) == lifted


def test_a_saturation_that_chance_cannot_explain_soon_gets_the_top_step(tmp_path):
    tree = Tree(tmp_path, [[0]])
    tree.exports_latency = True
    with daemon_on(tree, f'[[workload]]\n{LATENCY}\nsource = "api.prom"\nmetric = "api_seconds"') as daemon:
        tree.play(daemon.step, 60, 0.15)
        ceilings_khz = [tree.limits()[1]]
        for _ in range(6):
            tree.play(daemon.step, 0.1, 1.0)
            ceilings_khz.append(tree.limits()[1])
    assert ceilings_khz == sorted(ceilings_khz)
    assert ceilings_khz[0] < TOP_KHZ / 2
    assert ceilings_khz[3] == TOP_KHZ


@pytest.mark.slow
def test_a_page_that_changes_once_a_minute_is_not_dead_and_the_band_is_open_until_it_does():
    with simulated(service("100ms", seconds=200, peak=0.7, refresh_s=60.0)) as (cycle, _, run):
        run(55)
        assert (state(cycle), cycle.status()["workloads"][0]["ceiling_hertz"]) == ("starting", 3.2e9)
        run(145)
        assert (state(cycle), cycle.status()["errors"]["source"]) == ("met", 0)


@pytest.mark.slow
def test_two_long_requests_a_second_are_enough_to_learn_from():
    load = {"shape": "steady", "peak": 0.1, "request_s": 0.2, "request_spread": 0.3}
    chosen = scenario("racing", seconds=400, keys={"goal": "latency", "target": "1s"}, load=load)
    plant, host = play_dvfsd(chosen)[0], play_rival(chosen, 0, lambda _: KERNEL_GOVERNORS[chosen.governor]())
    assert late(plant, 1.0) <= 0.01
    assert plant.joules < 0.9 * host.joules


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_load_that_quadruples_at_once_is_met_for_no_more_than_schedutil(seed):
    chosen = scenario("web", seconds=300, load={"trace": Trace((0, 1, 2), (10, 40, 20), 3)})
    plant = play_dvfsd(chosen, seed)[0]
    assert late(plant, 0.05) <= 0.01
    assert plant.joules < 1.002 * play_rival(chosen, seed, lambda _: Schedutil()).joules


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_phone_that_meets_its_goal_unaided_is_given_no_floor_and_costs_no_more(seed):
    result = against_the_host(scenario("phone", seconds=60), seed)
    assert result.score.met
    assert result.energy < 1.0


def test_a_burst_between_two_writes_of_a_slow_page_is_no_silence(tree):
    page = tree.root / "api.prom"
    tree.put("api.prom", latency_page(0, 0))
    with daemon_on(tree, f'[[workload]]\n{LATENCY}\nsource = "{page}"\nmetric = "api_seconds"') as daemon:
        for load in [0.01] * 8 + [0.6]:
            tree.put("api.prom", latency_page(tree.items, 0))
            tree.play(daemon.step, 15, load)
        assert daemon.status()["errors"]["source"] == 0
        tree.play(daemon.step, 30, 0.6)
        assert state(daemon) == "no_data"
