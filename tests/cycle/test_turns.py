"""Each goal believes and plans at its own pace, and the guard brings its turn forward."""

from collections import Counter

import pytest

from dvfsd.cycle.plan import guard
from dvfsd.cycle.plan.controller import Controller
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ
from harness import daemon_on, scenario, simulated

LATENCY = 'goal = "latency"\ntarget = "100ms"'
SERVICES = {"demand": 'tolerance = "200%"', "latency": f'{LATENCY}\nsource = "%n.prom"\nmetric = "api_seconds"'}
JOBS = (
    '[[workload]]\nunit = "job*"\ngoal = "throughput"\ntarget = 500\nsource = "%n.prom"\nmetric = "items_total"\n'
)


def services(goal):
    return f'[[workload]]\nunit = "api*"\n{SERVICES[goal]}\n'


@pytest.fixture
def host(tmp_path):
    return SharedTree(tmp_path, 4, rapl=True)


@pytest.fixture
def turns(monkeypatch):
    """By program."""
    counts, decide = Counter(), Controller.decide

    def counted(self, seen, **flags):
        counts[self.workload.place.label.removesuffix(".service")] += 1
        decide(self, seen, **flags)

    monkeypatch.setattr(Controller, "decide", counted)
    return counts


@pytest.mark.parametrize("goal", SERVICES)
def test_a_steady_goal_sleeps_beside_a_hurried_one_and_wakes_for_a_surge(host, turns, goal):
    api = host.start("api.service", [0], duty=0.2, serves=True)
    with daemon_on(host, services(goal) + JOBS) as daemon:
        host.play(daemon.step, 60, 0.0)
        host.start("job.service", [1])
        host.play(daemon.step, 3, 0.0)
        turns.clear()
        host.play(daemon.step, 3, 0.0)
        assert turns["api"] <= 4 < 15 <= turns["job"]
        before_khz, api.duty = host.ceilings_khz()[0], 0.95
        host.play(daemon.step, 0.5, 0.0)
        assert before_khz < host.ceilings_khz()[0]


def test_a_settled_job_takes_a_turn_a_second_and_keeps_its_target(host, turns):
    job = host.start("job.service", [1])
    with daemon_on(host, JOBS) as daemon:
        host.play(daemon.step, 45, 0.0)
        began, items = host.now, job.items
        turns.clear()
        host.play(daemon.step, 20, 0.0)
    assert turns["job"] <= 22
    assert 500 <= (job.items - items) / (host.now - began) < 515


def test_with_too_few_turns_for_all_none_starves(host, turns, monkeypatch):
    monkeypatch.setattr(guard, "_MOST_TURNS_PER_S", 9)
    for cpu in range(4):
        host.start(f"job{cpu}.service", [cpu])
    with daemon_on(host, JOBS) as daemon:
        steps = host.play(daemon.step, 4, 0.0)
    assert turns.total() <= steps
    assert (len(turns), min(turns.values()) >= steps // 5) == (4, True)


@pytest.mark.parametrize("goal", SERVICES)
def test_a_throttled_service_gets_an_open_ceiling_until_that_ends(host, goal):
    api = host.start("api.service", [0], duty=0.2, serves=True)
    host.put(f"{host.cgroups}/system.slice/api.service/cpu.max", "100000 100000")
    with daemon_on(host, services(goal)) as daemon:
        host.play(daemon.step, 40, 0.0)
        assert host.ceilings_khz()[0] < TOP_KHZ
        for _ in range(20):
            api.throttled += 1
            host.play(daemon.step, 0.1, 0.0)
        assert host.ceilings_khz()[0] == TOP_KHZ
        assert "quota" in daemon.status()["workloads"][0]["reason"]
        host.play(daemon.step, 30, 0.0)
        assert host.ceilings_khz()[0] < TOP_KHZ


@pytest.mark.parametrize("goal", SERVICES)
def test_a_ceiling_never_stretches_work_beyond_its_quota(host, goal):
    for cpu in (0, 1):
        host.start(f"api{cpu}.service", [cpu], duty=0.2, serves=True)
    host.put(f"{host.cgroups}/system.slice/api0.service/cpu.max", "26000 100000")
    with daemon_on(host, services(goal)) as daemon:
        host.play(daemon.step, 60, 0.0)
        limited, free = (0.2 * TOP_KHZ / khz for khz in host.ceilings_khz()[:2])
    assert limited <= 0.26 < free


def test_a_cap_whose_target_is_reloaded_each_second_still_holds():
    caps = [scenario("capped", keys={"goal": "power", "target": f"{45 + 0.01 * sign}W"}) for sign in (1, -1)]
    with simulated(caps[0]) as (cycle, _, run):
        run(10)
        reloaded = [cycle.reload(caps[second % 2].config()) or run(1)[0] for second in range(100)]
    with simulated(caps[0]) as (cycle, _, run):
        run(10)
        undisturbed = [run(1)[0] for _ in range(100)]
    assert sum(watts > 45 * 1.02 for watts in reloaded) <= sum(watts > 45 * 1.02 for watts in undisturbed) + 1
    assert sum(reloaded) == pytest.approx(sum(undisturbed), rel=0.005)
