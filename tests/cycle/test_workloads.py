"""Limits, caps and sources, as they meet in one host."""

import pytest

from fake_linux.tree import TOP_KHZ, Tree
from harness import THROUGHPUT, config, daemon_on, state

BATTERY = "sys/class/power_supply/BAT0"


def rate(tree, daemon, seconds=5):
    before, began = tree.items, tree.now
    tree.play(daemon.step, seconds, 1.0)
    return (tree.items - before) / (tree.now - began)


def test_frequency_limits_hold_whatever_the_goal_wants(tree):
    with daemon_on(tree, '[[workload]]\nmin_frequency = "1.1GHz"\nmax_frequency = "2.1GHz"') as daemon:
        for load in (1.0, 0.0):
            tree.play(daemon.step, 3, load)
            assert tree.limits() == (1_200_000, 2_000_000)


def test_the_more_demanding_of_two_workloads_wins(tree):
    with daemon_on(tree, THROUGHPUT + THROUGHPUT.replace('"app"', '"other"').replace("500", "750")) as daemon:
        rate(tree, daemon)
        assert rate(tree, daemon) == pytest.approx(750, rel=0.02)
        assert "Another workload" in daemon.status()["workloads"][0]["reason"]


def test_a_power_cap_wins_and_the_conflict_is_reported(tmp_path, caplog):
    tree = Tree(tmp_path, rapl=True)
    with daemon_on(
        tree, THROUGHPUT.replace("500", "900") + '[[workload]]\ngoal = "power"\ntarget = "25W"'
    ) as daemon:
        rate(tree, daemon)
        before = tree.joules
        rate(tree, daemon, 10)
        assert (tree.joules - before) / 10 == pytest.approx(25, rel=0.02)
        assert state(daemon) == "capped"
    assert caplog.text.count("more speed than the power cap") == 1


def test_the_target_follows_the_battery(tree):
    tree.put(f"{BATTERY}/type", "Battery")
    with daemon_on(tree, f"{THROUGHPUT}on_battery.target = 300") as daemon:
        for status, target in (("Not charging", 500), ("Discharging", 300), ("Charging", 500)):
            tree.put(f"{BATTERY}/status", status)
            rate(tree, daemon)
            assert rate(tree, daemon) == pytest.approx(target, rel=0.02)


def test_a_unit_is_followed_through_its_cgroup(tree):
    cpuset = "sys/fs/cgroup/system.slice/app.service/cpuset.cpus.effective"
    with daemon_on(tree, '[[workload]]\nunit = "app.service"\nmax_frequency = "1GHz"') as daemon:
        tree.play(daemon.step, 3, 0.5)
        assert daemon.status()["workloads"][0]["reason"] == "app.service is not running."
        for cpu in (1, 0):
            tree.put(cpuset, cpu)
            tree.play(daemon.step, 4, 0.5)
            assert (tree.limits(cpu)[1], tree.limits(1 - cpu)[1]) == (1_000_000, TOP_KHZ)


@pytest.mark.parametrize("fault", ["silent", "malformed", "missing"])
def test_a_failed_source_opens_the_band_is_logged_once_and_recovers(tree, caplog, fault):
    with daemon_on(tree, THROUGHPUT) as daemon:
        rate(tree, daemon)
        tree.exports = False
        if fault == "malformed":
            tree.put("app.prom", "items_total lots")
        elif fault == "missing":
            (tree.root / "app.prom").unlink()
        rate(tree, daemon, 10)
        status = daemon.status()
        assert tree.limits() == (800_000, TOP_KHZ)
        assert (status["workloads"][0]["source_up"], state(daemon)) == (False, "no_data")
        assert status["errors"]["source"] > 0
        tree.exports = True
        rate(tree, daemon, 2)
        assert rate(tree, daemon) == pytest.approx(500, rel=0.02)
    assert caplog.text.count("the band is open") == 1


@pytest.mark.parametrize("items", [0.0, 1e12])
def test_a_counter_that_restarts_or_leaps_does_not_slow_the_workload(tree, items):
    with daemon_on(tree, THROUGHPUT) as daemon:
        rate(tree, daemon)
        tree.items = items
        assert min(rate(tree, daemon, 1) for _ in range(5)) > 480
        assert rate(tree, daemon) < 520


def test_limits_for_the_battery_hold_only_on_it(tree):
    tree.put("sys/class/power_supply/BAT0/type", "Battery")
    text = '[[workload]]\nmin_frequency = "1GHz"\n[workload.on_battery]\nmax_frequency = "2GHz"'
    with daemon_on(tree, text) as daemon:
        for status, limits in (("Discharging", (1_000_000, 2_000_000)), ("Charging", (1_000_000, 3_200_000))):
            tree.put("sys/class/power_supply/BAT0/status", status)
            tree.play(daemon.step, 4, 1.0)
            assert tree.limits() == limits


def test_a_source_that_never_worked_is_not_said_to_be_back_to_normal(tree, caplog):
    caplog.set_level("INFO", "dvfsd")
    with daemon_on(tree, THROUGHPUT.replace("app.prom", "absent.prom")) as daemon:
        tree.play(daemon.step, 3, 1.0)
    assert ("No such file" in caplog.text, "back to normal" in caplog.text) == (True, False)


def test_plenty_of_work_is_not_called_too_little(tree):
    with daemon_on(tree, THROUGHPUT.replace("500", "15")) as daemon:
        tree.play(daemon.step, 10, 0.08)
        assert (state(daemon), "Only" in daemon.status()["workloads"][0]["reason"]) == ("met", False)


@pytest.mark.parametrize("after", ["", THROUGHPUT])
@pytest.mark.parametrize("key", ['max_temperature = "80C"', "uncore = true"])
def test_a_problem_goes_with_the_key_that_caused_it(tree, key, after):
    with daemon_on(tree, THROUGHPUT + key) as daemon:
        tree.play(daemon.step, 3, 1.0)
        assert len(daemon.status()["problems"]) == 1
        daemon.reload(config(tree.root, after))
        tree.play(daemon.step, 3, 1.0)
        assert daemon.status()["problems"] == []
