import json
import logging
import subprocess
import sys

import pytest

import dvfsd
from bench.soak import soak
from dvfsd.goals import GOALS
from fake_linux.tree import TOP_KHZ, Tree
from harness import CAPPED, THROUGHPUT, config, daemon_on, state


def test_light_load_lowers_the_ceiling_and_saturation_lifts_it(tree):
    before = tree.settings()
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 15, 0.2)
        assert 0.2 * TOP_KHZ < tree.limits()[1] < 0.7 * TOP_KHZ
        tree.play(daemon.step, 0.4, [1.0, 0.2])
        assert tree.limits(0)[1] == TOP_KHZ > tree.limits(1)[1]
    assert tree.settings() == before


def test_an_idle_host_gets_no_writes_and_one_step_a_second(kernel):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 2, 0.0)
        assert kernel.play(daemon.step, 30, 0.0) == 30
        assert state(daemon) == "idle"
    assert kernel.writes == 0


def test_falling_idle_opens_the_band_and_the_next_burst_meets_no_ceiling(tree):
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 15, 0.2)
        tree.play(daemon.step, 4, 0.0)
        for _ in range(2):
            assert tree.limits()[1] == TOP_KHZ
            tree.play(daemon.step, 0.1, 0.1)


def test_an_idle_cpu_on_a_busy_host_has_no_ceiling(tree):
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 15, [0.2, 0.0])
        assert tree.limits(0)[1] < TOP_KHZ == tree.limits(1)[1]


def test_one_busy_cpu_sets_the_pace_of_a_shared_policy(tmp_path):
    tree = Tree(tmp_path, [[0, 1, 2, 3]])
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 15, 0.2)
        for _ in range(5):
            stuck = tree.idle_s[2]
            tree.advance(daemon.step(tree.now) - tree.now, 0.1)
            tree.idle_s[2] = stuck
            tree.advance(0, 0.1)
        assert tree.limits()[1] == TOP_KHZ


def test_workloads_on_disjoint_cpus_and_unclaimed_policies(tmp_path):
    tree = Tree(tmp_path, [[0], [1], [2]], governor="performance")
    with daemon_on(tree, f'{THROUGHPUT}cpus = "0"\n[[workload]]\ncpus = "1"\n'.replace("500", "350")) as daemon:
        tree.play(daemon.step, 20, [1.0, 0.2, 0.2])
        assert tree.limits(0)[1] in (2_200_000, 2_400_000, 2_000_000)
        assert tree.limits(1)[0] < tree.limits(1)[1] < TOP_KHZ
        assert (tree.limits(2)[1], tree.word(2, "scaling_governor")) == (TOP_KHZ, "performance")


def test_a_dry_run_decides_but_writes_nothing(tree):
    before = sorted(tree.root.rglob("*"))
    with daemon_on(tree, THROUGHPUT, dry_run=True) as daemon:
        tree.play(daemon.step, 10, 1.0)
        assert tree.limits()[1] == TOP_KHZ
        assert daemon.status()["workloads"][0]["ceiling_hertz"] <= 600 * TOP_KHZ
    assert sorted(set(tree.root.rglob("*")) - {tree.root / "dvfsd.toml"}) == before


def test_reload_keeps_unchanged_workloads_steering_and_gives_back_the_rest(kernel):
    first = f'{THROUGHPUT}cpus = "0"\n'
    with daemon_on(kernel, f'{first}{CAPPED}cpus = "1"') as daemon:
        kernel.play(daemon.step, 10, [1.0, 0.3])
        daemon.reload(config(kernel.root, first))
        assert kernel.limits(1)[1] == TOP_KHZ
        kernel.play(daemon.step, 0.2, [1.0, 0.3])
        assert kernel.limits(0)[1] < TOP_KHZ
        with pytest.raises(dvfsd.ConfigError, match="no CPU 7"):
            daemon.reload(config(kernel.root, '[[workload]]\ncpus = "7"'))
        assert daemon.status()["workloads"][0]["name"] == "app"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[workload]]\ncpus = "0-9"', "dvfsd.toml: .* cpus: this host has no CPU 2-9; choose from 0-1"),
        ('[[workload]]\nmax_frequency = "100MHz"', "go no lower than 800 MHz"),
        ('[[workload]]\nmin_frequency = "9GHz"', "go no higher than 3.2 GHz"),
        ('[[workload]]\ngoal = "power"\ntarget = "20W"', "needs a readable RAPL"),
        ('[[power]]\ntable = "small.csv"', "ends at 600 MHz"),
    ],
)
def test_a_configuration_that_does_not_fit_is_refused_before_any_write(kernel, text, message):
    kernel.put("small.csv", "freq_khz,busy_watts,idle_watts\n300000,1,0\n600000,2,0")
    with pytest.raises(dvfsd.ConfigError, match=message), daemon_on(kernel, text):
        pass
    assert kernel.writes == 0


def test_a_host_without_cpufreq_is_pointed_to_the_simulator(tmp_path):
    with pytest.raises(dvfsd.DvfsdError, match="--simulate"), dvfsd.Daemon(config(tmp_path), tmp_path):
        pass


def test_a_bug_in_a_goal_fails_open_and_is_counted(tree, monkeypatch, caplog):
    with dvfsd.Daemon(config(tree.root), tree.root) as daemon:
        tree.play(daemon.step, 15, 0.2)
        monkeypatch.setattr(GOALS["demand"], "plan", lambda *_: 1 / 0)
        tree.play(daemon.step, 5, 0.2)
        assert tree.limits()[1] == TOP_KHZ
        assert (daemon.status()["errors"]["internal"], state(daemon)) == (1, "no_data")
        monkeypatch.undo()
        tree.play(daemon.step, 25, 0.2)
        assert (tree.limits()[1] < TOP_KHZ, daemon.status()["problems"]) == (True, [])
    assert caplog.text.count("ZeroDivisionError") == 1


def test_time_that_stands_still_or_goes_back_is_survived(tree):
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 15, 0.2)
        assert daemon.step(20.0) == daemon.step(20.0) > 20.0
        assert daemon.step(3.0) == pytest.approx(3.1)
        assert tree.limits()[1] == TOP_KHZ
        json.dumps(daemon.status(), allow_nan=False)


@pytest.mark.slow
def test_random_faults_end_with_no_exception_and_a_restored_host(tmp_path, caplog):
    caplog.set_level(logging.ERROR)
    outcome = soak(tmp_path, 1200, spell_s=30)
    assert len(outcome.faults) == 7
    assert outcome.errors["internal"] == 0
    assert outcome.restored


def test_the_public_names():
    assert set(dvfsd.__all__) == {"ConfigError", "Daemon", "DvfsdError", "__version__", "load_config"}
    code = "import sys, dvfsd; dvfsd.DvfsdError; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("keys", "khz"), [('min_frequency = "3.204GHz"', 3_200_000), ('max_frequency = "797MHz"', 800_000)]
)
def test_a_limit_that_is_off_the_range_only_by_rounding_is_its_end(kernel, keys, khz):
    with daemon_on(kernel, f"[[workload]]\n{keys}") as daemon:
        kernel.play(daemon.step, 3, 0.3)
        assert kernel.limits() == (khz, khz)
