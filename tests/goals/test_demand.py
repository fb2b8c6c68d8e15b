"""Each run bounds the saving as well as the harm.

Where the host's governor leaves less to save than dvfsd's own CPU time costs, the bound on energy is above 1, and
it is the bound on the ceiling that an idle dvfsd would fail. A bound asks for about half of the least saving
that four seeds gave.
"""

from dataclasses import replace

import numpy as np
import pytest

from dvfsd.inputs.trace import Trace
from fake_linux.tree import TOP_KHZ, policy_path
from harness import against_the_host, config, daemon_on, scenario, state

SURGES = (0.45, 0.45, 0.45, 0.75) * 3


def with_cpus(chosen, cpus):
    return replace(chosen, clusters=(replace(chosen.clusters[0], cpus=cpus),))


@pytest.mark.parametrize(
    ("name", "most_energy", "most_ceiling"), [("steady", 0.995, 0.87), ("bursty", 1.005, 0.94)]
)
def test_the_tail_stays_near_schedutils_for_no_more_energy(name, most_energy, most_ceiling):
    result = against_the_host(scenario(name, seconds=40))
    assert result.score.met
    assert result.energy < most_energy
    assert result.ceiling < most_ceiling


@pytest.mark.parametrize(("tolerance", "most_energy"), [("15%", 0.975), ("50%", 0.9)])
def test_on_a_racing_host_the_tolerance_is_kept_and_buys_a_saving(tolerance, most_energy):
    result = against_the_host(scenario("racing", seconds=60, keys={"tolerance": tolerance}))
    assert result.score.met
    assert result.energy < most_energy


@pytest.mark.slow
def test_on_a_racing_host_a_tolerance_of_less_than_one_step_costs_little_and_a_larger_one_saves():
    less, more = (against_the_host(scenario("racing", seconds=60, keys={"tolerance": t})) for t in ("5%", "12%"))
    assert less.score.met
    assert less.energy < 1.005
    assert more.score.met
    assert more.energy < 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("governor", "cpus", "request_s", "most_energy", "most_ceiling"),
    [
        ("ondemand", 1, 0.002, 1.01, 0.985),
        ("conservative", 1, 0.002, 1.02, 0.992),
        ("performance", 1, 0.002, 1.005, 0.995),
        ("schedutil", 1, 0.002, 1.005, 0.85),
        ("ondemand", 4, 0.02, 0.99, 0.98),
        ("conservative", 4, 0.02, 0.992, 0.98),
        ("performance", 4, 0.02, 0.985, 0.98),
        ("schedutil", 4, 0.02, 0.985, 0.88),
    ],
)
def test_the_tolerance_is_against_whichever_governor_the_host_has(
    governor, cpus, request_s, most_energy, most_ceiling
):
    load = {"shape": "steady", "peak": 0.4, "request_s": request_s}
    result = against_the_host(with_cpus(scenario("steady", seconds=60, governor=governor, load=load), cpus))
    assert result.energy < most_energy
    assert result.ceiling < most_ceiling
    assert result.score.miss <= 1.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cpus", "request_s", "loads", "most_energy", "most_ceiling"),
    [
        (1, 0.002, (0.45,), 1.005, 0.88),
        (1, 0.02, (0.3,), 0.995, 0.92),
        (1, 0.006, SURGES, 1.005, 0.965),
        (2, 0.002, SURGES, 1.005, 0.91),
        (1, 0.002, (0.01, 0.45), 1.015, 0.98),
    ],
)
def test_the_tail_is_kept_where_schedutil_follows_each_burst(cpus, request_s, loads, most_energy, most_ceiling):
    trace = Trace(tuple(range(len(loads))), loads, len(loads))
    load = {"shape": "steps", "trace": trace, "peak": max(loads), "request_s": request_s}
    result = against_the_host(with_cpus(scenario("racing", seconds=90, governor="schedutil", load=load), cpus))
    assert result.energy < most_energy
    assert result.ceiling < most_ceiling
    assert result.score.miss <= 1.15


def test_short_requests_near_saturation_keep_their_tail():
    result = against_the_host(
        scenario("racing", seconds=40, load={"shape": "daily", "peak": 0.8, "request_s": 0.001})
    )
    assert result.energy < 0.995
    assert result.score.miss <= 1.15


@pytest.mark.slow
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
    result = against_the_host(chosen, seed)
    assert result.energy < 0.997
    assert result.ceiling < 0.93
    assert result.score.miss <= 1.15


def test_with_no_tolerance_the_band_stays_open_under_a_load_that_would_lower_it(tree):
    with daemon_on(tree, '[[workload]]\ntolerance = "0%"') as daemon:
        tree.play(daemon.step, 20, 0.25)
        assert tree.limits()[1] == TOP_KHZ
        daemon.reload(config(tree.root))
        tree.play(daemon.step, 20, 0.25)
        assert tree.limits()[1] < TOP_KHZ


def test_on_coarse_steps_a_light_load_gets_the_first_one_down_and_is_watched_more_closely(tree):
    for number in tree.policies:
        tree.put(policy_path(number, "scaling_available_frequencies"), "3200000 2000000 800000")
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 20, 0.1)
        assert (tree.limits()[1], tree.play(daemon.step, 2, 0.1)) == (2_000_000, 40)


def test_when_all_cpus_are_saturated_each_gets_the_top_step_whatever_its_clock_reads(tree, monkeypatch):
    """Firmware may hold one clock low, and the work that it serves then looks like a light load."""
    deliver = tree.deliver
    monkeypatch.setattr(tree, "deliver", lambda number, khz: deliver(number, khz) if number else 1_000_000)
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 20, 0.1)
        tree.play(daemon.step, 5, 1.0)
        assert {tree.limits(number)[1] for number in tree.policies} == {TOP_KHZ}


def test_where_the_governor_leaves_nothing_to_save_it_stands_aside_until_there_is_something(tree):
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 90, 0.1)
        assert tree.play(daemon.step, 60, 0.1) < 150
        assert tree.limits()[1] == TOP_KHZ
        assert "less than dvfsd's own work costs" in daemon.status()["workloads"][0]["reason"]
        tree.choose = lambda number, wanted_khz, low, high: high
        tree.play(daemon.step, 60, 0.3)
        assert tree.limits()[1] < TOP_KHZ


def with_run_queues(tree, wait_when_lowered):
    """Tasks wait that many times their run time under any ceiling, and not at all without one."""
    tree.choose, ceilings, states = lambda number, wanted_khz, low, high: high, [], set()
    ran_s = waited_s = 0.0
    with daemon_on(tree, '[[workload]]\ntolerance = "100%"') as daemon:
        for step in range(1500):
            ran_s, waited_s = ran_s + 0.06, waited_s + 0.06 * wait_when_lowered * (tree.limits()[1] < TOP_KHZ)
            lines = (f"cpu{cpu} 0 0 0 0 0 0 {int(1e9 * ran_s)} {int(1e9 * waited_s)} 0" for cpu in tree.idle_s)
            tree.put("proc/schedstat", "\n".join(["version 15", *lines]))
            daemon.step(tree.now)
            tree.advance(0.1, 0.1)
            ceilings.append(tree.limits()[1])
            states.add(state(daemon) if step % 50 == 49 else "met")
        assert "waiting included" in daemon.status()["workloads"][0]["reason"]
    return TOP_KHZ / np.median(ceilings[-300:]) * (1 + wait_when_lowered), states


@pytest.mark.parametrize(("wait", "states"), [(0.0, {"met"}), (0.6, {"met", "missed"})])
def test_delay_that_the_model_did_not_foresee_is_a_miss_and_raises_the_ceiling(tree, wait, states):
    slower, seen = with_run_queues(tree, wait)
    assert seen == states
    assert 1.4 < slower < 2.0


def test_without_run_queue_delay_it_says_that_only_a_model_vouches_for_the_tail(tree):
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 10, 0.25)
        assert "by a model, since run-queue delay is not counted" in daemon.status()["workloads"][0]["reason"]


def test_a_burst_is_planned_for_in_the_lull_after_it(tree):
    tree.choose = lambda number, wanted_khz, low, high: high
    with daemon_on(tree, '[[workload]]\ntolerance = "60%"') as daemon:
        tree.play(daemon.step, 20, 0.1)
        calm_khz = tree.limits()[1]
        tree.play(daemon.step, 0.5, 0.6)
        tree.play(daemon.step, 2, 0.1)
        assert tree.limits()[1] > calm_khz
        tree.play(daemon.step, 45, 0.1)
        assert tree.limits()[1] <= calm_khz
