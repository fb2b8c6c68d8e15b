import json
import logging
import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.holdback import measure
from dvfsd.cli._status_view import saving_lines
from dvfsd.daemon import Cycle, Mode
from dvfsd.linux.backend import LinuxBackend
from dvfsd.report.saving.pairs import Pairs, paired_difference
from dvfsd_sim.compare import play_rival
from dvfsd_sim.kernel import Fixed
from fake_linux.tree import TOP_KHZ, Tree
from harness import FORMATS, THROUGHPUT, config, daemon_on, scenario, simulated, state

HELD = f'holdback = "30%"\n{THROUGHPUT}'
FILE = "var/lib/dvfsd/saving.json"


@pytest.fixture
def metered(tmp_path):
    return Tree(tmp_path, rapl=True)


@contextmanager
def seeded(tree, text, seed=0):
    """`Daemon` places its blocks afresh in each run, so that the hosts of a fleet do not hold back together."""
    with Cycle(config(tree.root, text), LinuxBackend(tree.root), seed) as cycle:
        yield cycle
        assert cycle.status()["errors"]["internal"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("placebo", [False, True])
def test_the_interval_holds_the_true_saving_under_swinging_load(placebo):
    runs = [measure(seed, 6, placebo=placebo) for seed in range(10)]
    assert sum(run.holds for run in runs) >= 9
    assert sum((run.low_watts > 0) != placebo for run in runs) >= 9


def test_the_saving_is_unknown_then_measured_and_outlives_a_restart(metered):
    with seeded(metered, HELD) as daemon:
        metered.play(daemon.step, 100, 1.0)
        assert "not yet known" in saving_lines(daemon.status())[0].plain
        metered.play(daemon.step, 300, 1.0)
        saving = daemon.status()["saving"]
    # At the top the tree draws 50 W for 1,000 items a second, and at half of it 19.5 W for 500.
    assert saving["watts"]["value"] == pytest.approx(30.5, abs=0.5)
    assert saving["joules_per_item"]["app"]["value"] == pytest.approx(0.011, abs=0.001)
    assert saving["total_joules"]["value"] == pytest.approx(30.5 * 285, rel=0.1)
    with seeded(metered, HELD) as daemon:
        assert daemon.status()["saving"] == saving | {"holding_back": False}
        daemon.reload(config(metered.root, HELD.replace("500", "700")))
        assert daemon.status()["saving"] == saving | {
            "holding_back": False,
            "joules_per_item": {},
            "work_ratio": {},
        }
        daemon.reload(config(metered.root, f'{HELD}max_frequency = "3GHz"'))
        after = daemon.status()["saving"]
    assert (after["watts"], after["total_joules"]) == (None, saving["total_joules"])


def test_time_for_which_the_daemon_was_stopped_saves_nothing(metered):
    with seeded(metered, HELD) as daemon:
        metered.play(daemon.step, 400, 1.0)
        before = daemon.status()["saving"]["total_joules"]["value"]
        daemon.set_mode(Mode.RELEASED)
        metered.advance(3600, 1.0)
        daemon.set_mode(Mode.STEERING)
        metered.play(daemon.step, 1, 1.0)
        assert daemon.status()["saving"]["total_joules"]["value"] == pytest.approx(before, rel=0.02)


@pytest.mark.parametrize("version", [1, 2])
def test_the_frozen_sample_opens(metered, version):
    metered.put(FILE, "")
    shutil.copy(FORMATS / f"saving-v{version}.json", metered.root / FILE)
    with seeded(metered, HELD) as daemon:
        assert daemon.status()["saving"]["total_joules"] == {"value": 4000, "low": 3700, "high": 4300}


@pytest.mark.parametrize("change", [{"version": 9}, {"watts": [1] * 4}, {"steered_seconds": float("nan")}])
def test_a_damaged_file_is_kept_and_claims_nothing(metered, change):
    metered.put(FILE, text := json.dumps(json.loads((FORMATS / "saving-v1.json").read_text()) | change))
    with seeded(metered, HELD) as daemon:
        metered.play(daemon.step, 90, 1.0)
        assert daemon.status()["saving"]["total_joules"] is None
    assert (metered.root / FILE).with_suffix(".set-aside").read_text().strip() == text


def limits_while_held(tree, text, seed):
    """Both policies' limits after each step that leaves it holding back."""
    held = []
    with seeded(tree, text.replace("500", "300"), seed) as daemon:
        while tree.now < 90:
            wake = daemon.step(tree.now)
            if state(daemon) == "holdback":
                held.append((tree.limits(0), tree.limits(1)))
            tree.advance(wake - tree.now, 1.0)
    return held


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_limits_and_caps_stay_in_force_while_it_holds_back(metered, seed):
    text = f'{HELD}cpus = "0"\nmax_frequency = "2.4GHz"\n[[workload]]\ncpus = "1"\ngoal = "power"\ntarget = "25W"'
    held = limits_while_held(metered, text, seed)
    assert {first for first, _ in held} == {(800_000, 2_400_000)}
    # With the other CPU at 2.4 GHz, 25 W leaves this one about 1.5 GHz.
    assert sum(ceiling for _, (_, ceiling) in held) / len(held) < 1_600_000


@pytest.mark.parametrize(
    ("key", "limits"),
    [
        ("", (800_000, TOP_KHZ)),
        ('max_frequency = "2.4GHz"', (800_000, 2_400_000)),
        ('min_frequency = "1GHz"', (1_000_000, TOP_KHZ)),
    ],
)
def test_a_goals_ceiling_is_lifted_in_the_step_that_begins_a_holdback(metered, key, limits):
    assert set(limits_while_held(metered, HELD + key, 0)) == {(limits, limits)}


def test_without_a_meter_nothing_is_held_back_or_claimed(tree):
    with seeded(tree, HELD) as daemon:
        assert all(tree.play(daemon.step, 1, 1.0) and tree.limits()[1] < TOP_KHZ for _ in range(60))
        assert "no energy meter" in saving_lines(daemon.status())[0].plain


def test_the_daemons_own_cost_counts_against_it():
    chosen = scenario(
        "encode", governor="performance", keys={"goal": "throughput", "target": 500}, load={"shape": "steady"}
    )
    with simulated(chosen, replace(chosen.config(), holdback=0.3)) as (cycle, _, run):
        run(400)
        assert cycle.status()["saving"]["watts"]["value"] < 0


@pytest.mark.slow
def test_the_share_of_time_is_as_asked():
    chosen = scenario("encode", governor="performance")
    with simulated(chosen, replace(chosen.config(), holdback=0.2)) as (cycle, _, run):
        run(3000)
        assert 14 * cycle.status()["saving"]["pairs"] / 3000 == pytest.approx(0.2, rel=0.25)


def test_a_lasting_change_of_state_is_logged_once_and_a_blip_is_not(tree, caplog):
    caplog.set_level(logging.INFO, "dvfsd")
    with daemon_on(tree, THROUGHPUT) as daemon:
        for seconds, load in ((40, 1.0), (4, 0.1), (20, 1.0), (40, 0.1)):
            tree.play(daemon.step, seconds, load)
    assert [m.split(".")[0] for m in caplog.messages if m.startswith("workload")] == [
        "workload 'app': met",
        "workload 'app': starved",
    ]


@pytest.mark.slow
def test_what_it_costs_to_resume_steering_counts_against_the_total():
    chosen, errors = scenario("cliff", load={"stalls": (0.6,)}), []
    host_watts = play_rival(chosen, 0, lambda _: Fixed(1.0)).joules / chosen.duration_s
    for seed in range(4):
        with simulated(chosen, replace(chosen.config(), holdback=0.3), seed) as (cycle, plant, run):
            run(700)
            claimed = cycle.status()["saving"]["total_joules"]["value"]
        errors.append(claimed / (host_watts * plant.now - plant.joules) - 1)
    assert abs(sum(errors) / len(errors)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("restart", [False, True])
def test_a_change_of_one_target_keeps_the_other_workloads_saving(metered, restart):
    def text(target):
        return f'{HELD}cpus = "0"\n{THROUGHPUT.replace("500", target).replace("app", "other", 1)}cpus = "1"'

    def per_item(cycle):
        return cycle.status()["saving"]["joules_per_item"]

    with seeded(metered, text("300")) as cycle:
        metered.play(cycle.step, 420, 1.0)
        before = per_item(cycle)
        if not restart:
            cycle.reload(config(metered.root, text("400")))
    with seeded(metered, text("400")) as cycle:
        assert (before.keys(), per_item(cycle)) == ({"app", "other"}, {"app": before["app"]})


@pytest.mark.slow
def test_the_saving_is_measured_while_a_target_is_reloaded_each_second(metered):
    texts = [
        f'{HELD}cpus = "0"\n{THROUGHPUT.replace("500", target).replace("app", "other", 1)}cpus = "1"'
        for target in ("300", "300.1")
    ]
    configurations = [config(metered.root, text) for text in texts]
    with seeded(metered, texts[0]) as cycle:
        while metered.now < 420:
            cycle.reload(configurations[int(metered.now) % 2])
            metered.play(cycle.step, 1, 1.0)
        assert cycle.status()["saving"]["joules_per_item"].keys() == {"app", "other"}


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(0, 100)), min_size=1, max_size=30))
def test_the_running_third_moment_is_that_of_the_differences(values):
    pairs, differences = Pairs(), np.diff(values).ravel()
    for host, ours in values:
        pairs.add(host, ours)
    assert pairs.moments[-1] == pytest.approx(np.sum((differences - differences.mean()) ** 3), abs=1e-4)


def test_the_interval_holds_the_truth_when_rare_probes_skew_the_pairs():
    random, held = np.random.default_rng(0), 0
    for _ in range(400):
        ours = 100 + 4.0 * (random.random(25) < 0.2) + random.normal(0, 0.1, 25)
        found = paired_difference([160.0] * 25, ours, relative=False)
        held += found.low <= 100.8 - 160 <= found.high
    assert held >= 0.95 * 400
