"""Goals that follow programs, on a tree with cgroups and threads."""

import json
import random

import numpy as np
import pytest

import dvfsd
from dvfsd.cycle.declare import roster
from dvfsd.linux.sensors.procstat import ProcStat
from fake_linux.shared import SharedTree
from fake_linux.tree import STEPS_KHZ, TOP_KHZ, UNCORE
from harness import LATENCY, cli, config, daemon_on, program_goal, state


def rates(tree, daemon, seconds=10, each_second=lambda: None):
    before, began = {name: program.items for name, program in tree.programs.items()}, tree.now
    for _ in range(seconds):
        each_second()
        tree.play(daemon.step, 1, 0.0)
    return [(program.items - before[name]) / (tree.now - began) for name, program in tree.programs.items()]


def rows(daemon):
    return {row["name"]: row for row in daemon.status()["workloads"]}


@pytest.fixture
def host(tmp_path):
    return SharedTree(tmp_path, 6, rapl=True)


@pytest.mark.parametrize("visible", [True, False])
def test_a_goal_slows_its_own_program_and_no_other(host, visible):
    host.start("app.service", [0, 1], visible=visible)
    host.start("build.service", [3] * visible)
    with daemon_on(host, program_goal("app.service")) as daemon:
        rates(host, daemon, 5)
        assert rates(host, daemon) == pytest.approx([500, 1000 * visible], rel=0.02)
        assert (state(daemon), rows(daemon)["app"]["program"]["runs_on"]) == ("met", "0-1")


@pytest.mark.parametrize("swaps_a_second", [1, 10])
def test_a_bystander_keeps_its_speed_however_fast_threads_move(host, swaps_a_second):
    app, build, chance = host.start("app.service", [0, 1]), host.start("build.service", [2, 3]), random.Random(0)
    with daemon_on(host, program_goal("app.service")) as daemon:
        for _ in range(60 * swaps_a_second):
            cpus = chance.sample(range(6), 4)
            app.cpus, build.cpus = cpus[:2], cpus[2:]
            host.play(daemon.step, 1 / swaps_a_second, 0.0)
    assert build.items > 0.98 * 1000 * host.now
    assert app.items > 0.99 * 500 * host.now


def test_housekeeping_blocks_no_saving_and_more_work_does(host):
    host.start("app.service", [0], duty=0.7)
    host.put(f"{host.cgroups}/system.slice/app.service/cpu.max", "70000 100000")
    agent = host.start("agent.service", [0], duty=0.05)
    with daemon_on(host, program_goal("app.service", 350)) as daemon:
        rates(host, daemon, 8)
        assert rates(host, daemon)[0] == pytest.approx(350, rel=0.03)
        assert rows(daemon)["app"]["program"]["throttled"]
        agent.duty = 0.3
        rates(host, daemon, 30)
        assert host.ceilings_khz()[0] == TOP_KHZ
        program = rows(daemon)["app"]["program"]
    assert [by["name"] for by in program["held_up_by"]] == ["bystanders"]
    assert (program["allowed_cpus"], program["other_cpus"]) == ("5", "0-4")


def test_the_threads_of_a_core_are_planned_together(host):
    host.tie(0, 3)
    host.tie(1, 4)
    host.start("app.service", [0, 1])
    host.start("build.service", [4])
    with daemon_on(host, program_goal("app.service", 700)) as daemon:
        rates(host, daemon)
        first, second, _, idle_sibling, shared_sibling, _ = host.ceilings_khz()
    assert first == idle_sibling < second == shared_sibling == TOP_KHZ


def test_a_glob_makes_a_workload_of_each_match_while_it_runs(host):
    host.start("job@a.service", [0])
    with daemon_on(host, program_goal("job@*.service")) as daemon:
        host.start("job@b.service", [1])
        rates(host, daemon, 8)
        assert list(rows(daemon)) == ["job/job@a.service", "job/job@b.service"]
        assert rates(host, daemon) == pytest.approx([500, 500], rel=0.02)
        host.stop("job@a.service")
        rates(host, daemon, 3)
        assert (list(rows(daemon)), host.ceilings_khz()[0]) == (["job/job@b.service"], TOP_KHZ)


def test_matches_past_the_limit_are_bystanders_and_are_reported(host, monkeypatch):
    monkeypatch.setattr(roster, "MOST_WORKLOADS", 2)
    for cpu in range(3):
        host.start(f"job@{cpu}.service", [cpu])
    with daemon_on(host, program_goal("job@*.service")) as daemon:
        rates(host, daemon, 5)
        assert rates(host, daemon) == pytest.approx([500, 500, 1000], rel=0.02)
        assert "more than 2, so 'job/job@2.service'" in daemon.status()["problems"][0]


def test_the_innermost_name_has_the_threads(host):
    host.start("work.slice/fast.service", [0])
    host.start("work.slice/other.service", [1])
    outer = program_goal("work.slice", 400).replace("work.slice.prom", "other.service.prom")
    with daemon_on(host, outer + program_goal("work.slice/fast.service", 800, "cgroup")) as daemon:
        rates(host, daemon, 5)
        assert rates(host, daemon) == pytest.approx([800, 400], rel=0.02)
        assert [row["program"]["runs_on"] for row in rows(daemon).values()] == ["1", "0"]


def test_a_workload_that_names_no_program_covers_the_rest_and_overrides_nobody(host):
    host.start("app.service", [0])
    host.start("other.service", [1])
    rest = program_goal("other.service", 800).replace('unit = "other.service"', "")
    with daemon_on(host, program_goal("app.service", 400) + rest) as daemon:
        rates(host, daemon, 5)
        assert rates(host, daemon) == pytest.approx([400, 800], rel=0.02)


def test_beliefs_outlive_a_restart_and_a_new_target(host):
    host.start("app.service", [0])
    with daemon_on(host, program_goal("app.service")) as daemon:
        rates(host, daemon)
        load = daemon._cycle.planner._controllers["app"].goal.load
        host.stop("app.service")
        rates(host, daemon, 4)
        assert (state(daemon), host.ceilings_khz()) == ("idle", [TOP_KHZ] * 6)
        host.start("app.service", [4])
        daemon.reload(config(host.root, program_goal("app.service", 700)))
        assert rows(daemon)["app"]["estimates"]["top_rate_per_second"]["value"] == pytest.approx(1000, rel=0.05)
        rates(host, daemon, 3)
        assert daemon._cycle.planner._controllers["app"].goal.load is load
        assert rates(host, daemon) == pytest.approx([700], rel=0.02)


def test_with_only_version_1_a_unit_has_its_cpuset_and_a_cgroup_is_left_alone(tmp_path):
    host = SharedTree(tmp_path, 4, layout="version 1")
    host.start("app.service", [0])
    host.start("vms/101", [1])
    host.put(f"{host.cgroups}/system.slice/app.service/cpuset.cpus.effective", "0")
    with daemon_on(host, program_goal("app.service") + program_goal("vms/101", key="cgroup")) as daemon:
        rates(host, daemon, 5)
        assert rates(host, daemon) == pytest.approx([500, 1000], rel=0.02)
        assert [row["state"] for row in rows(daemon).values()] == ["met", "no_data"]
        assert ["unified_cgroup_hierarchy=1" in problem for problem in daemon.status()["problems"]] == [True] * 2


@pytest.mark.parametrize(("priority", "cap_watts"), [(1, 24), (0, 24), (1, 17)])
def test_lower_priorities_give_way_first_and_the_cap_holds(host, priority, cap_watts):
    host.start("app.service", [0, 1])
    host.start("build.service", [2, 3, 4])
    cap = f'[[workload]]\ngoal = "power"\ntarget = "{cap_watts}W"\n'
    with daemon_on(host, program_goal("app.service", 850, more=f"priority = {priority}") + cap) as daemon:
        rates(host, daemon)
        joules, began = host.joules, host.now
        app, build = rates(host, daemon, 20)
        assert 0.9 * cap_watts < (host.joules - joules) / (host.now - began) < 1.01 * cap_watts
    if not priority:
        assert app == pytest.approx(build, rel=0.02)
    elif cap_watts == 24:
        assert build < 600 < 840 < app
    else:
        assert build == pytest.approx(1000 * STEPS_KHZ[0] / TOP_KHZ, rel=0.05)
        assert app < 800


def test_a_programs_frequency_limit_covers_every_cpu_that_it_may_use(host):
    host.start("app.service", [0])
    host.put(f"{host.cgroups}/system.slice/app.service/cpuset.cpus.effective", "0-2")
    with daemon_on(host, '[[workload]]\nunit = "app.service"\nmax_frequency = "2GHz"') as daemon:
        rates(host, daemon, 3)
        assert host.ceilings_khz() == [2_000_000] * 3 + [TOP_KHZ] * 3


def test_the_uncore_is_not_lowered_beneath_a_bystander(host):
    host.add_uncore("package_00_die_00")
    host.start("app.service", [0])
    limit, seen = host.root / UNCORE / "package_00_die_00/max_freq_khz", []
    with daemon_on(host, program_goal("app.service", more="uncore = true")) as daemon:
        rates(host, daemon, 20, lambda: seen.append(int(limit.read_text().split()[0])))
        host.start("build.service", [1])
        rates(host, daemon, 1)
        rates(host, daemon, 20, lambda: seen.append(int(limit.read_text().split()[0])))
    assert min(seen[:20]) < min(seen[20:]) == 2_400_000


def test_the_parts_of_the_energy_add_up_to_the_meter_and_move_as_seldom(host):
    host.start("app.service", [0, 1])
    host.start("build.service", [2, 3])
    seen = set()
    with daemon_on(host, program_goal("app.service")) as daemon:
        rates(host, daemon, 45, lambda: seen.add(rows(daemon)["app"]["estimated_joules"]))
        status = daemon.status()
    own, others = status["workloads"][0]["estimated_joules"], status["estimated_joules"]
    assert own + sum(others.values()) == status["energy_joules"]["measured"]
    # Both had the same CPU time, at half the clock and at all of it.
    assert 0.15 < own / others["bystanders"] < 0.4
    assert len(seen - {None}) <= 4


def test_the_probe_says_whether_each_name_matches(host):
    host.start("app.service", [0])
    config(host.root, program_goal("app.service") + '[[workload]]\nunit = "typo.service"\n')
    done = cli("--root", host.root, "check-config", "--probe", "--json", host.root / "dvfsd.toml")
    assert [program["running"] for program in json.loads(done.stdout)["programs"]] == [True, False]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('cgroup = "a/../b"', "not a cgroup's path"),
        ('cgroup = "/sys/fs/cgroup"', "whole host"),
        ('cgroup = "a"\nunit = "a.service"', "cannot go with unit"),
        ("priority = 1.5", "not a whole number"),
    ],
)
def test_a_name_or_priority_that_makes_no_sense_is_refused(tmp_path, keys, cause):
    with pytest.raises(dvfsd.ConfigError, match=cause):
        config(tmp_path, f"[[workload]]\n{keys}")


def test_a_job_that_the_kernel_moves_off_lowered_clocks_is_still_held(host):
    app, _, moves = host.start("app.service", [0]), host.start("build.service", [1]), []

    def step(now):
        wake, khz = daemon.step(now), host.ceilings_khz()
        if khz[fastest := max({0, 2, 3, 4, 5}, key=khz.__getitem__)] > 1.17 * khz[app.cpus[0]]:
            app.cpus = [fastest]
            moves.append(now)
        return wake

    with daemon_on(host, program_goal("app.service")) as daemon:
        host.play(step, 120, 0.0)
    assert [program.items / host.now for program in host.programs.values()] == pytest.approx([500, 1000], rel=0.03)
    assert 3 <= len(moves) < 20


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_comings_and_goings_raise_nothing_and_leave_nothing_behind(host, seed):
    chance, before, names = random.Random(seed), host.settings(), ["job@a.service", "job@b.service", "app.service"]
    host.exports_counters = host.exports_latency = True
    host.add_uncore("package_00_die_00")
    choices = [
        program_goal("job@*.service", more="priority = 1\nuncore = true"),
        '[[workload]]\nunit = "app.service"\ngoal = "slowdown"\ntarget = "20%"\nmax_frequency = "3GHz"\n',
        f'[[workload]]\ncgroup = "system.slice"\n{LATENCY}\nsource = "api.prom"\nmetric = "api_seconds"\n',
        '[[workload]]\ngoal = "power"\ntarget = "18W"\nuncore = true\n',
        '[[workload]]\nunit = "app.service"\npriority = -1\n',
        '[[workload]]\ncpus = "0-2"\n',
    ]

    def text():
        head = (
            chance.choice(["", 'holdback = "30%"\n', 'presence = "perf"\n']) + '[counters]\nsource = "perf.prom"\n'
        )
        return head + "".join(chance.sample(choices, chance.randint(0, 4)))

    def toggle():
        name = chance.choice(names)
        if name in host.programs:
            host.stop(name)
        else:
            host.start(
                name, [2 * names.index(name)], duty=chance.choice([0.0, 0.3, 1.0]), visible=chance.random() < 0.8
            )

    def move():
        for name, program in host.programs.items():
            program.cpus = [2 * names.index(name) + chance.randint(0, 1)]

    with daemon_on(host, text()) as daemon:
        for _ in range(50):
            chance.choice([toggle, toggle, move, lambda: daemon.reload(config(host.root, text()))])()
            host.play(daemon.step, chance.choice([0.1, 1, 6]), 0.0)
            json.dumps(status := daemon.status(), allow_nan=False)
            parts = [
                *status["estimated_joules"].values(),
                *(row["estimated_joules"] or 0 for row in status["workloads"]),
            ]
            assert sum(parts) == pytest.approx(sum(status["energy_joules"].values()), abs=5)
    assert host.settings() == before


@pytest.mark.parametrize(("interrupts", "is_lowered"), [(0.02, True), (0.6, False)])
def test_heavy_work_in_interrupts_is_a_bystander(tmp_path, monkeypatch, interrupts, is_lowered):
    tree = SharedTree(tmp_path, 2)
    tree.start("job.service", [0])
    monkeypatch.setattr(ProcStat, "interrupts_s", lambda _: np.array([0.1 * interrupts, 0.0]))
    with daemon_on(tree, program_goal("job.service")) as daemon:
        tree.play(daemon.step, 15, 0.0)
        assert (tree.ceilings_khz()[0] < TOP_KHZ) == is_lowered


def test_after_the_callers_time_goes_back_units_are_noticed_and_energy_is_counted(tmp_path):
    tree = SharedTree(tmp_path, 2, rapl=True)
    with daemon_on(tree, program_goal("job.service")) as daemon:
        tree.play(lambda now: daemon.step(now + 3600) - 3600, 15, 0.0)
        joules = daemon.status()["energy_joules"]["measured"]
        tree.start("job.service", [0])
        tree.play(daemon.step, 25, 0.0)
        assert daemon.status()["workloads"][0]["state"] == "met"
        assert daemon.status()["energy_joules"]["measured"] > joules + 200
