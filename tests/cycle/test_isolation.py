"""One workload's trouble, name or size stays with it."""

import math
import os
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dvfsd
from dvfsd.core.errors import PresenceError
from dvfsd.core.plan import Plan
from dvfsd.core.program import Name
from dvfsd.cycle.declare.substitution import filled
from dvfsd.goals import GOALS, Report, Wake
from dvfsd.linux.programs import threads
from dvfsd.linux.programs.cgroups import Cgroups
from dvfsd.linux.programs.finder import LinuxPrograms
from dvfsd.linux.sysfs import Sysfs
from dvfsd.sources.selector import Selector
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ
from harness import config, daemon_on

SERVICE = '[[workload]]\nname = "api"\nunit = "api.service"\ntolerance = "200%"\n'
JOB = '[[workload]]\nname = "job"\nunit = "job*"\ngoal = "throughput"\ntarget = 500\n'
FILE = 'source = "%n.prom"\nmetric = "items_total"\n'


@pytest.fixture
def host(tmp_path):
    return SharedTree(tmp_path, 4, rapl=True)


def states(daemon):
    return {row["name"].partition("/")[0]: row["state"] for row in daemon.status()["workloads"]}


@pytest.mark.parametrize("method", ["__init__", "believe", "plan", "wake", "report"])
def test_an_error_in_one_goal_opens_its_band_and_no_other(host, monkeypatch, method):
    host.start("api.service", [0], duty=0.2, serves=True)
    host.start("job.service", [1])
    monkeypatch.setattr(GOALS["throughput"], method, lambda *_: 1 / 0)
    with dvfsd.Daemon(config(host.root, SERVICE + JOB + FILE), host.root) as daemon:
        host.play(daemon.step, 25, 0.0)
        assert states(daemon) == {"api": "met", "job": "no_data"}
        assert host.ceilings_khz()[0] < host.ceilings_khz()[1] == TOP_KHZ
        assert ["ZeroDivisionError" in problem for problem in daemon.status()["problems"]] == [True]


@pytest.mark.parametrize(
    ("method", "answer"),
    [("plan", each) for each in (None, 0.5, Plan(None), Plan(-1.0), Plan(math.nan), Plan(math.inf))]
    + [("wake", None), ("wake", Wake(math.nan)), ("report", None), ("report", Report("fine", ""))],
)
def test_nonsense_from_a_goal_is_an_error_in_that_goal(host, monkeypatch, method, answer):
    host.start("job.service", [1])
    monkeypatch.setattr(GOALS["throughput"], method, lambda *_: answer)
    with dvfsd.Daemon(config(host.root, JOB + FILE), host.root) as daemon:
        host.play(daemon.step, 5, 0.0)
        daemon.status()
        host.play(daemon.step, 0.1, 0.0)
        assert (states(daemon), host.ceilings_khz()[1]) == ({"job": "no_data"}, TOP_KHZ)


@pytest.mark.parametrize("priorities", [((-1, 0), (2, 1)), ((1, 0), (0, 0)), ((0, 0), (1, 0)), ((1, 0), (0, 1))])
def test_a_cap_holds_through_a_change_of_priorities(host, priorities):
    host.start("a.service", [0])
    host.start("b.service", [1, 2, 3])
    before, after = (
        '[[workload]]\ngoal = "power"\ntarget = "30W"\n'
        + "".join(f'[[workload]]\nunit = "{u}.service"\npriority = {p}\n' for u, p in zip("ab", each, strict=True))
        for each in priorities
    )
    with daemon_on(host, before) as daemon:
        host.play(daemon.step, 30, 0.0)
        daemon.reload(config(host.root, after))
        watts = []
        for _ in range(20):
            began, joules = host.now, host.joules
            host.play(daemon.step, 1, 0.0)
            watts.append((host.joules - joules) / (host.now - began))
    assert max(watts) < 30 * 1.05
    assert watts[-1] > 30 * 0.85


def test_the_caps_hold_while_a_goal_fails(host, monkeypatch):
    host.start("job.service", [0, 1, 2, 3])
    monkeypatch.setattr(GOALS["throughput"], "plan", lambda *_: 1 / 0)
    cap = '[[workload]]\nname = "cap"\ngoal = "power"\ntarget = "30W"\n'
    with dvfsd.Daemon(config(host.root, JOB + FILE + cap), host.root) as daemon:
        host.play(daemon.step, 5, 0.0)
        began, joules = host.now, host.joules
        host.play(daemon.step, 20, 0.0)
        assert (host.joules - joules) / (host.now - began) == pytest.approx(30, rel=0.05)
        assert states(daemon) == {"job": "no_data", "cap": "met"}


@pytest.mark.parametrize("name", ['job"a', "job\\", "job %i", os.fsdecode(b"job\xff")])
def test_a_match_of_any_name_is_steered(host, name):
    host.start(f"{name}.service", [1])
    with daemon_on(host, JOB + FILE) as daemon:
        host.play(daemon.step, 10, 0.0)
        assert (states(daemon), host.ceilings_khz()[1] < TOP_KHZ) == ({"job": "met"}, True)
        assert daemon.status()["workloads"][0]["name"].isprintable()


def source_for(root, keys, name):
    return filled(config(root, JOB + keys).workloads[0].aim, name).source


@given(name=st.text("ab\"'\\{}=,%ni .*", min_size=1))
def test_a_name_in_a_label_selects_that_name_and_no_other(tmp_path, name):
    source = source_for(tmp_path, """source = "a.prom"\nmetric = 'items_total{unit="%n"}'""", name)
    assert [Selector(source.metric).accepts({"unit": each}) for each in (name, f"{name}a")] == [True, False]


def test_a_name_is_text_in_a_pattern_and_in_a_url(tmp_path):
    keys = """source = "http://127.0.0.1:1/%i"\nmetric = 'items_total{unit=~"%i|b"}'"""
    source = source_for(tmp_path, keys, "job@a.*?#.service")
    assert source.location == "http://127.0.0.1:1/a.%2A%3F%23"
    assert source.metric == r'items_total{unit=~"a\\.\\*\\?#|b"}'


@pytest.mark.parametrize(("url", "instance"), [("%i.localhost/", "a#"), ("localhost/%i/metrics", "..")])
def test_a_name_cannot_choose_another_host_or_page(tmp_path, url, instance):
    with pytest.raises(PresenceError, match="cannot be part of"):
        source_for(tmp_path, f'source = "http://{url}"\nmetric = "items_total"', f"job@{instance}.service")


def test_an_instance_can_be_part_of_a_metrics_name(tmp_path):
    assert source_for(tmp_path, 'source = "a.prom"\nmetric = "%i_total"', "job@a.service").metric == "a_total"


def test_the_cgroup_tree_is_walked_once_for_all_stopped_units(host, monkeypatch):
    host.start("system.slice/system-web.slice/web@1.service", [0])
    listed, children = Counter(), Cgroups.children
    monkeypatch.setattr(Cgroups, "children", lambda self, path: listed.update([path]) or children(self, path))
    with daemon_on(host, "".join(f'[[workload]]\nunit = "job@{n}.service"\n' for n in range(40))) as daemon:
        listed.clear()
        host.play(daemon.step, 10, 0.0)
    assert 3 <= max(listed.values()) <= 6


def test_a_tenants_threads_cost_a_bounded_number_of_reads(host, monkeypatch):
    for pod in range(10):
        host.start(f"pod{pod}.service", [1] * 100, duty=0.001)
    programs = LinuxPrograms(Sysfs(host.root), lambda: np.zeros(4))
    programs.use(np.arange(4))
    places = programs.finder()(Name("unit", "pod*"))
    watches = [programs.watch(place._replace(tenant="shop"), "threads") for place in places]
    reads, read_run_s = Counter(), threads._Thread.read_run_s
    monkeypatch.setattr(threads._Thread, "read_run_s", lambda self: reads.update([host.now]) or read_run_s(self))
    for _ in range(6):
        programs.review(host.now)
        usages = [watch.read(host.now) for watch in watches]
        host.advance(0.1)
    for watch in watches:
        watch.close()
    assert 400 < list(reads.values())[-1] <= 600
    assert all(1 in usage.seconds for usage in usages)
