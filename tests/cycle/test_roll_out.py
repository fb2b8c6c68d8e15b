"""Trying a goal without acting on it, leaving programs out, and surviving a bad drop-in."""

import signal
from dataclasses import replace

import pytest

from dvfsd.config.lenient import LenientLoader
from dvfsd.core.errors import ConfigError
from dvfsd.service.client import fetch_status
from dvfsd.service.holds import Holds
from fake_linux.cgroups import CgroupTree
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ, Tree
from harness import (
    CAPPED,
    THROUGHPUT,
    TOLERANT,
    config,
    daemon_on,
    eventually,
    program_goal,
    render,
    scenario,
    screen,
    service,
    simulated,
)


def test_a_workload_in_a_dry_run_is_left_alone_beside_one_that_is_live(tmp_path):
    host = SharedTree(tmp_path, 4, rapl=True)
    host.start("tried.service", [0])
    host.start("live.service", [2])
    tried = program_goal("tried.service", more='dry_run = true\nmax_frequency = "1.2GHz"')
    with daemon_on(host, tried + program_goal("live.service")) as daemon:
        host.play(daemon.step, 25, 0)
        status = daemon.status()
        assert host.ceilings_khz()[0] == TOP_KHZ > host.ceilings_khz()[2]
    dry, live = status["workloads"]
    assert "dry run" in dry["reason"] and live["forecast"] is None
    # At half its clock, the program would draw 2.4 W in place of 10 W.
    assert 0 < dry["forecast"]["watts"]["low"] < 7.6 < dry["forecast"]["watts"]["high"] < 12
    assert "a model's estimate" in screen(status)
    page = render(status | {"steps": 1, "step_seconds": 0})
    assert b'dvfsd_workload_forecast_saving_watts{bound="low",goal="throughput",workload="tri"}' in page


def test_a_dry_run_alone_writes_nothing(tmp_path):
    with CgroupTree(tmp_path, 8).installed() as host:
        host.start("job.service", [0, 1])
        host.crowd()
        before = host.settings(), host.cgroup_settings()
        with daemon_on(host, program_goal("job.service", more='dry_run = true\nsteer = "auto"')) as daemon:
            host.play(daemon.step, 12, 0)
            assert (host.settings(), host.cgroup_settings()) == before


def test_a_dry_run_takes_nothing_from_a_live_goal_on_the_same_cpus(tree):
    with daemon_on(tree, THROUGHPUT + '[[workload]]\nname = "tried"\ndry_run = true') as daemon:
        tree.play(daemon.step, 12, 1.0)
        assert tree.limits()[1] < TOP_KHZ


@pytest.mark.parametrize("steer", ["clocks", "pool"])
def test_another_goal_can_be_tried_on_a_program_that_is_being_steered(tmp_path, steer):
    with CgroupTree(tmp_path, 8).installed() as host:
        host.start("job.service", [0, 1])
        tried = '[[workload]]\nunit = "job.service"\ndry_run = true\n'
        with daemon_on(host, program_goal("job.service", more=f'steer = "{steer}"') + tried) as daemon:
            host.play(daemon.step, 15, 0)
            live = daemon.status()["workloads"][0]
            assert (live["program"]["means"], live["value"]) == (steer, pytest.approx(500, rel=0.05))


def test_a_command_is_reported_with_the_pool_that_ended_with_it(tmp_path):
    with CgroupTree(tmp_path, 8).installed() as host:
        host.start("job.service", [0, 1])
        (workload,) = config(tmp_path, program_goal("job.service", more='steer = "pool"')).workloads
        with daemon_on(host, '[[workload]]\nunit = "absent.service"') as daemon:
            holds = Holds(daemon._cycle, lambda: None, lambda: None)
            release = holds.add(workload)
            host.play(lambda now: (daemon.step(now), holds.tend())[0], 15, 0)
            host.write("system.slice/job.service", "cpuset.cpus.partition", "member")
            while not (host.play(daemon.step, 0.01, 0) and daemon._cycle.pace.review):
                pass
            holds.tend()
            assert daemon.status()["workloads"][0]["program"]["means"] == "clocks"
            assert release()["workload"]["program"]["means"] == "pool"


def test_a_live_daemon_forecasts_nothing(tree):
    with daemon_on(tree, TOLERANT) as daemon:
        tree.play(daemon.step, 12, 0.3)
        assert daemon.status()["forecast"] is None


@pytest.mark.parametrize(("key", "glob"), [("unit", "web-*.service"), ("cgroup", "system.slice/web-*")])
def test_a_glob_leaves_out_what_is_excluded(tmp_path, key, glob):
    host = SharedTree(tmp_path, 4)
    for cpu, name in enumerate(("web-a", "web-pay1", "web-pay2")):
        host.start(f"{name}.service", [cpu])
    with daemon_on(host, program_goal(glob, key=key, more='exclude = ["web-pay*"]')) as daemon:
        host.play(daemon.step, 10, 0)
        assert len(daemon.status()["workloads"]) == 1
        assert host.ceilings_khz()[0] < TOP_KHZ == host.ceilings_khz()[1] == host.ceilings_khz()[2]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('unit = "a.service"\nexclude = "b.service"', "only for a glob"),
        ('goal = "power"\ntarget = "9W"\ndry_run = true', "no saving"),
    ],
)
def test_keys_that_could_do_nothing_are_refused(tmp_path, keys, words):
    with pytest.raises(ConfigError, match=words):
        config(tmp_path, f"[[workload]]\n{keys}")


@pytest.mark.parametrize(
    "bad",
    [
        "[[",
        "[[workload]]\ngaol = 1",
        '[[workload]]\nname = "a"',
        '[[workload]]\ngoal = "power"\nbudget = "r"\nfallback = "9W"',
    ],
)
def test_a_bad_drop_in_is_skipped_whole_and_the_others_are_kept(tree, bad):
    for name, text in {"a": CAPPED, "b": f'interval = "1s"\n{bad}', "c": TOLERANT}.items():
        tree.put(f"dvfsd.d/{name}.toml", text)
    loaded = LenientLoader(tree.root / "dvfsd.toml", must_exist=False).load()
    assert ([each.name for each in loaded.workloads], loaded.interval_s, [*loaded.skipped]) == (
        ["a", "c"],
        0.1,
        ["b.toml"],
    )


def test_a_drop_in_that_goes_bad_stays_as_it_was_until_it_is_mended_or_removed(tree):
    loader = LenientLoader(tree.root / "dvfsd.toml", must_exist=False)
    tree.put("dvfsd.d/cap.toml", CAPPED)
    before = loader.load()
    for _ in range(2):
        tree.put("dvfsd.d/cap.toml", "[[")
        assert (after := loader.load()).workloads == before.workloads
        assert "stays in force" in after.skipped["cap.toml"]
    (tree.root / "dvfsd.d/cap.toml").unlink()
    tree.put("dvfsd.d/other.toml", "")
    assert not loader.load().workloads


def test_a_new_drop_in_cannot_take_the_name_of_a_running_workload(tree):
    loader = LenientLoader(tree.root / "dvfsd.toml", must_exist=False)
    tree.put("dvfsd.d/team.toml", CAPPED)
    loader.load()
    tree.put("dvfsd.d/a.toml", '[[workload]]\nname = "team"')
    tree.put("dvfsd.d/team.toml", TOLERANT)
    (team,) = (loaded := loader.load()).workloads
    assert ([*loaded.skipped], team.aim.goal.options["tolerance"]) == (["a.toml"], 2)


def test_a_bad_main_file_is_still_refused(tree):
    tree.put("dvfsd.toml", "[[")
    tree.put("dvfsd.d/a.toml", CAPPED)
    with pytest.raises(ConfigError, match=r"dvfsd\.toml"):
        LenientLoader(tree.root / "dvfsd.toml", must_exist=True).load()


def test_the_default_goal_does_not_take_the_place_of_one_that_was_skipped(tree):
    tree.put("dvfsd.d/a.toml", "[[")
    loaded = LenientLoader(tree.root / "dvfsd.toml", must_exist=False).load()
    with simulated(scenario("web"), loaded) as (cycle, _, run):
        run(1)
        assert cycle.status()["workloads"] == []


def test_the_daemon_starts_and_reloads_beside_a_drop_in_that_does_not_fit(tree):
    tree.put("etc/dvfsd/dvfsd.d/cap.toml", CAPPED)
    tree.put("etc/dvfsd/dvfsd.d/far.toml", '[[workload]]\ncpus = "99"')
    with service(tree.root) as daemon:
        eventually(lambda: tree.limits()[1] == 1_200_000)
        (problem,) = (each for each in fetch_status(tree.root, simulated=False)["problems"] if "far.toml" in each)
        assert "no CPU 99" in problem and "is skipped" in problem
        tree.put("etc/dvfsd/dvfsd.d/far.toml", '[[workload]]\ncpus = "1"')
        daemon.send_signal(signal.SIGHUP)
        eventually(lambda: not fetch_status(tree.root, simulated=False)["bad_drop_ins"])
        assert len(fetch_status(tree.root, simulated=False)["workloads"]) == 2


class TreeWithPlatform(Tree):
    """Its DRAM draws a fifth of what its package does, and its psys twice as much."""

    def advance(self, seconds, load):
        super().advance(seconds, load)
        for zone, name, factor in (("0:1", "dram", 0.2), ("1", "psys", 2)):
            self.put(f"sys/class/powercap/intel-rapl:{zone}/name", name)
            self.put(f"sys/class/powercap/intel-rapl:{zone}/energy_uj", 1 + int(1e6 * factor * self.joules))


def test_dram_and_the_node_are_shown_apart_from_the_cpus(tmp_path):
    host = TreeWithPlatform(tmp_path, rapl=True)
    with daemon_on(host) as daemon:
        host.play(daemon.step, 22, 1.0)
        status = daemon.status()
        assert (status["power_watts"], status["platform_watts"]) == ({"measured": 50}, {"dram": 10, "node": 100})


def test_acpis_meter_gives_the_node(tmp_path):
    host = Tree(tmp_path, rapl=True)
    host.put("sys/class/hwmon/hwmon0/name", "power_meter")
    host.put("sys/class/hwmon/hwmon0/device/power1_average", 310_000_000)
    with daemon_on(host) as daemon:
        eventually(lambda: host.play(daemon.step, 11, 1.0) and daemon.status()["platform_watts"] == {"node": 310})


def test_the_saving_includes_dram_and_says_that_the_work_was_not_equal(tmp_path):
    host = TreeWithPlatform(tmp_path, rapl=True, governor="performance")
    with daemon_on(host, f'holdback = "30%"\ninterval = "500ms"\n{THROUGHPUT}') as daemon:
        while not (saving := daemon.status()["saving"])["watts"]:
            host.play(daemon.step, 30, 1.0)
        assert saving["meter_covers"] == "CPU packages and DRAM"
        assert saving["host_watts"] == pytest.approx(60, rel=0.02)
        assert saving["work_ratio"]["app"]["value"] == pytest.approx(0.5, abs=0.03)
        assert "of the work that it does" in screen(daemon.status())


def test_a_forecast_without_a_meter_gives_no_watts():
    with simulated(replace(scenario("memory"), meter=False), dry_run=True) as (cycle, _, run):
        run(12)
        forecast = cycle.status()["forecast"]
        assert forecast["watts"] is None and forecast["ratio"]["high"] > 0
