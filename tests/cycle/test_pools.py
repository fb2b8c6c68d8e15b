"""Pools, on a tree with the kernel's rules for partitions, and with bystanders that wake on every CPU."""

import errno
import json
import shutil
from dataclasses import replace
from statistics import median

import pytest

import dvfsd
from dvfsd.config import Tenant
from dvfsd.cycle.apply import Mode
from dvfsd.daemon import Cycle
from dvfsd.linux.backend import LinuxBackend
from dvfsd.linux.knobs.restore import restore
from fake_linux.cgroups import CONTROLLERS, CPUS, EXCLUSIVE, PARTITION, CgroupTree
from fake_linux.tree import CPU, TOP_KHZ
from harness import FORMATS, LATENCY, abandon, cli, config, daemon_on, program_goal, render, screen

APP, JOURNAL = "system.slice/app.service", "run/dvfsd/journal.json"
POOLED = program_goal("app.service", more='steer = "auto"')


@pytest.fixture
def host(tmp_path):
    with CgroupTree(tmp_path, 8, rapl=True).installed() as tree:
        tree.start("app.service", [0, 1])
        tree.crowd()
        yield tree


def row(daemon):
    return daemon.status()["workloads"][0]


def rate(host, daemon, seconds):
    app, began = host.programs["app.service"], host.now
    items = app.items
    host.play(daemon.step, seconds, 0.0)
    return (app.items - items) / (host.now - began)


def settled(host, daemon):
    host.play(daemon.step, 8, 0.0)
    assert APP in host.pools()
    return host.pools()[APP]


def is_as_found(host):
    return not host.cgroup_settings() and set(host.ceilings_khz()) == {TOP_KHZ}


def test_a_pool_holds_the_goal_on_slow_cpus_and_leaves_the_others_fast(host):
    with daemon_on(host, POOLED) as daemon:
        pool = settled(host, daemon)
        assert rate(host, daemon, 10) == pytest.approx(500, rel=0.03)
        assert {host.ceilings_khz()[cpu] for cpu in host.programs["crowd.service"].cpus} == {TOP_KHZ}
        status = daemon.status()
    program = status["workloads"][0]["program"]
    assert (pool, program["means"], program["pool"]) == ({6, 7}, "pool", "6-7")
    assert "steered by  a pool of CPUs 6-7" in screen(status)
    assert "no clamp    this kernel has no clamps" in screen(status)
    page = render(status | {"steps": 0, "step_seconds": 0}).decode()
    assert 'dvfsd_workload_means{goal="throughput",means="pool",workload="app"} 1.0' in page
    assert 'dvfsd_workload_pool_cpus{goal="throughput",workload="app"} 2.0' in page
    assert is_as_found(host)
    assert not [path for path, _ in host.writes if path.endswith(CPUS)]


def test_by_default_no_cgroup_is_written_and_the_status_says_what_would_save(host):
    with daemon_on(host, program_goal("app.service")) as daemon:
        assert rate(host, daemon, 25) > 900
        status = daemon.status()
    assert not host.writes
    assert "cheapest" not in status["workloads"][0]["reason"]
    assert "Other programs need its clocks" in status["workloads"][0]["reason"]
    assert 'to save     set steer = "auto", which lets it have a pool' in screen(status)


def test_steer_is_not_advised_where_it_would_not_work(host):
    host.put("proc/sys/kernel/osrelease", "6.1.0")
    with daemon_on(host, program_goal("app.service")) as daemon:
        host.play(daemon.step, 10, 0.0)
        shown = screen(daemon.status())
    assert "to save" not in shown
    assert "no pool     it needs Linux 6.7 or later" in shown


def test_a_dry_run_writes_nothing_and_claims_no_pace(host):
    with daemon_on(host, POOLED, dry_run=True) as daemon:
        host.play(daemon.step, 8, 0.0)
        seen = row(daemon)
    assert not host.writes
    assert seen["program"]["unavailable"]["pool"] == "a dry run writes nothing"
    assert "cheapest" not in seen["reason"] and "dry run" in seen["reason"]


def test_after_sigkill_at_any_write_a_restore_leaves_every_cgroup_as_it_was(host):
    class Killed(BaseException):
        pass

    def die_at(count):
        def before_write(path, value):
            if path.startswith(host.cgroups) and len(host.writes) >= count:
                raise Killed

        return before_write

    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
    total = len(host.writes)
    assert total >= 10
    for count in range(1, total):
        host.writes, host.before_write = [], die_at(count)
        daemon = dvfsd.Daemon(config(host.root, POOLED), host.root).__enter__()
        with pytest.raises(Killed):
            host.play(daemon.step, 6, 0.0)
            daemon.reload(config(host.root, program_goal("app.service")))
            host.play(daemon.step, 1, 0.0)
        abandon(daemon)
        host.before_write = lambda path, value: None
        assert host.cgroup_settings()
        restore(host.root)
        assert is_as_found(host), count


def test_no_cpu_is_given_back_while_it_is_slow(host):
    def check(path, value):
        if value == "member":
            assert set(host.ceilings_khz()) == {TOP_KHZ}
            checked.append(path)

    checked, host.before_write = [], check
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        daemon.reload(config(host.root, program_goal("app.service")))
        host.play(daemon.step, 1, 0.0)
        assert not host.cgroup_settings()
        daemon.reload(config(host.root, POOLED))
        settled(host, daemon)
    assert len(checked) == 2


def test_the_frozen_version_3_journal_restores(host):
    for cgroup in ("", "system.slice"):
        host.write(cgroup, CONTROLLERS, "+cpuset")
    for cgroup in ("system.slice", APP):
        host.write(cgroup, EXCLUSIVE, "6-7")
    host.write(APP, PARTITION, "root")
    text = (FORMATS / "journal-v3.json").read_text()
    for stand_in, cgroup in (("1001", ""), ("1002", "system.slice"), ("1003", APP)):
        text = text.replace(f'"{stand_in}"', f'"{(host.root / host.cgroups / cgroup).stat().st_ino}"')
    host.put(JOURNAL, text)
    restore(host.root)
    assert is_as_found(host)


def test_a_journal_without_cgroups_stays_readable_by_earlier_releases(host):
    for text, version in ((program_goal("app.service"), 2), (POOLED, 3)):
        with daemon_on(host, text) as daemon:
            host.play(daemon.step, 6, 0.0)
            assert json.loads((host.root / JOURNAL).read_text())["version"] == version


def test_cpus_are_given_back_within_a_step_when_bystanders_fill_the_others(host):
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        host.start("build.service", range(6), duty=0.9, serves=True)
        host.play(daemon.step, 0.3, 0.0)
        assert not host.cgroup_settings()
        assert row(daemon)["program"]["unavailable"]["pool"] == "other programs have waited for a CPU"
        host.stop("build.service")
        host.play(daemon.step, 20, 0.0)
        assert host.pools()


def test_cpus_are_given_back_when_the_kernel_reports_that_tasks_wait(host):
    def step(now):
        delay_ns = int(1e9 * waiting * max(now - began, 0))
        host.put("proc/schedstat", "\n".join(f"cpu{cpu} 0 0 0 0 0 0 0 {delay_ns} 0" for cpu in range(8)))
        return daemon.step(now)

    waiting = began = 0.0
    with daemon_on(host, POOLED) as daemon:
        host.play(step, 8, 0.0)
        assert host.pools()
        waiting, began = 0.05, host.now
        host.play(step, 2.1, 0.0)
        assert not host.pools()


def test_a_siblings_new_cpuset_is_followed_within_three_seconds_and_is_left_standing(host):
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        host.write("system.slice/crowd.service", CPUS, "4-7")
        assert "invalid" in host.read(APP, PARTITION)
        host.play(daemon.step, 3, 0.0)
        assert all(pool.isdisjoint(range(4, 8)) for pool in host.pools().values())
        host.play(daemon.step, 15, 0.0)
        assert host.pools()[APP] <= set(range(4)) and host.read(APP, PARTITION) == "root"
    assert host.read("system.slice/crowd.service", CPUS) == "4-7"
    assert not host.pools()


def test_traces_of_work_in_an_administrators_partition_are_not_taken_for_bystanders_that_may_arrive(
    host, monkeypatch
):
    for cgroup in ("", "system.slice"):
        host.write(cgroup, CONTROLLERS, "+cpuset")
    for cgroup, name, value in (
        ("system.slice", EXCLUSIVE, "5-7"),
        (APP, EXCLUSIVE, "5-7"),
        (APP, PARTITION, "root"),
    ):
        host.write(cgroup, name, value)
    host.programs["app.service"].duty, host.programs["app.service"].serves, ceilings_khz = 0.1, True, []
    kernel_threads = host.start("kworker.service", [5, 6], duty=0.0, serves=True)
    # The kernel's own threads for each CPU are not moved out of a partition.
    kernel_threads.cpus = [5, 6]
    monkeypatch.setattr(host, "_migrate", lambda: None)
    with daemon_on(host, '[[workload]]\nunit = "app.service"\ntolerance = "100%"') as daemon:
        for _ in range(40):
            for kernel_threads.duty, seconds in ((0.2, 0.1), (0.0, 0.6)):
                host.play(daemon.step, seconds, 0.0)
            ceilings_khz.append(host.ceilings_khz()[5])
    assert median(ceilings_khz[-10:]) < 0.7 * TOP_KHZ


def test_someone_elses_partition_stands(host):
    for cgroup in ("", "system.slice"):
        host.write(cgroup, CONTROLLERS, "+cpuset")
    host.write("system.slice", EXCLUSIVE, "3")
    found = host.cgroup_settings()
    with daemon_on(host, POOLED) as daemon:
        host.play(daemon.step, 6, 0.0)
        assert "someone else has set" in row(daemon)["program"]["unavailable"]["pool"]
    assert (host.cgroup_settings(), host.writes) == (found, [])


@pytest.mark.parametrize(
    ("path", "text", "why"),
    [
        ("var/lib/kubelet/cpu_manager_state", '{"policyName":"static"}', "kubelet"),
        ("run/crio/crio.sock", "", "CRI-O"),
        ("var/lib/nri-resource-policy/cache", "", "NRI"),
        ("sys/fs/cgroup/system.slice/slurmstepd.scope/cgroup.procs", "", "Slurm"),
        ("proc/1000/task/1000/status", "Cpus_allowed_list:\t0", "pins its own threads"),
    ],
)
def test_no_pool_is_made_where_another_assigns_the_cpus(host, path, text, why):
    host.put(path, text)
    with daemon_on(host, POOLED) as daemon:
        host.play(daemon.step, 5, 0.0)
        program = row(daemon)["program"]
    assert (program["means"], host.writes) == ("clocks", [])
    assert why in program["unavailable"]["pool"]


def test_a_refused_write_is_undone_reported_and_not_repeated_at_once(host):
    def refuse(path, value):
        if value == "root":
            refusals.append(path)
            raise OSError(errno.EPERM, "Operation not permitted")

    refusals, host.before_write = [], refuse
    with daemon_on(host, POOLED) as daemon:
        assert rate(host, daemon, 10) > 700
        assert (len(refusals), host.cgroup_settings()) == (1, {})
        assert "cannot write 'root'" in row(daemon)["program"]["unavailable"]["pool"]


def test_a_restarted_program_gets_a_pool_again(host):
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        (host.root / "keeps the inode in use").mkdir()
        (host.root / host.cgroups / APP).rename(host.root / "keeps the inode in use/old")
        host.start("app.service", [0, 1])
        host.play(daemon.step, 4, 0.0)
        settled(host, daemon)
    assert is_as_found(host)


def test_a_pool_returns_after_systemd_has_switched_the_controller_off(host):
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        for cgroup in ("system.slice", ""):
            host.write(cgroup, CONTROLLERS, "-cpuset")
        settled(host, daemon)
    assert is_as_found(host)


def test_most_pooled_limits_the_cpus_in_pools(host):
    with daemon_on(host, f'most_pooled = "15%"\nsteer = "pool"\n{program_goal("app.service")}') as daemon:
        host.play(daemon.step, 6, 0.0)
        assert row(daemon)["program"]["unavailable"] == {"pool": "most_pooled leaves too few CPUs"}
    assert not host.writes


def test_a_pool_is_of_whole_cores(host):
    for cpu in range(4):
        host.tie(cpu, cpu + 4)
    with daemon_on(host, POOLED) as daemon:
        pool = settled(host, daemon)
    assert pool == {(cpu + 4) % 8 for cpu in pool}


def test_the_holdback_gives_the_host_its_cpus_too(host):
    with Cycle(config(host.root, POOLED), LinuxBackend(host.root)) as cycle:
        pool = settled(host, cycle)
        cycle.set_mode(Mode.RELEASED)
        assert is_as_found(host)
        cycle.set_mode(Mode.STEERING)
        host.play(cycle.step, 2, 0.0)
        assert host.pools() == {APP: pool}


@pytest.mark.parametrize(
    ("request_cpus", "why"), [(2.0, None), (1.0, "more than its request"), (0.0, "needs a CPU")]
)
def test_a_tenants_pool_is_no_larger_than_its_request(host, request_cpus, why):
    (own,) = config(host.root, program_goal("app.service")).workloads
    tenant = replace(own, unit=None, tenant=Tenant("kubernetes", own.program, None, "shop", "p", request_cpus))
    with Cycle(config(host.root, 'steer = "pool"\nworkload = []'), LinuxBackend(host.root)) as cycle:
        cycle.declare("tenants", [tenant])
        host.play(cycle.step, 8, 0.0)
        (program,) = (each["program"] for each in cycle.status()["workloads"] if each["program"])
    assert why in program["unavailable"]["pool"] if why else program["pool"] == "6-7"


def test_a_tenants_pool_follows_its_quota_down(host):
    host.stop("app.service")
    host.start("app.service", range(4), duty=0.5, serves=True)
    keys = f'unit = "app.service"\n{LATENCY}\nsource = "app.service.prom"\nmetric = "api_seconds"'
    (own,) = config(host.root, f"[[workload]]\n{keys}").workloads
    with Cycle(config(host.root, 'steer = "pool"\nworkload = []'), LinuxBackend(host.root)) as cycle:
        for cpus in (4, 3):
            host.put(f"{host.cgroups}/{APP}/cpu.max", f"{cpus}00000 100000")
            cycle.declare("tenants", [replace(own, unit=None, tenant=Tenant("exec", own.program))])
            host.play(cycle.step, 14, 0.0)
            assert len(host.pools().get(APP, ())) in ((4,) if cpus == 4 else (0, 3))


def test_a_partition_that_someone_makes_beneath_our_controller_outlives_us(host):
    host.start("rt/job", [2], duty=0.1, serves=True)
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        host.write("rt", EXCLUSIVE, "3")
        host.write("rt", PARTITION, "root")
    assert host.pools() == {"rt": {3}}


def test_a_thread_that_was_pinned_a_moment_ago_keeps_its_cpu(host):
    with daemon_on(host, POOLED) as daemon:
        host.play(daemon.step, 1, 0.0)
        tid = host.programs["crowd.service"].tids[0]
        host.put(f"proc/{tid}/task/{tid}/status", "Cpus_allowed_list:\t7")
        host.play(daemon.step, 20, 0.0)
        assert host.pools() == {APP: {5, 6}}
    assert "6-7" not in [value for _, value in host.writes]


def test_what_could_not_be_given_back_is_tried_again_and_holds_nothing_else_up(host):
    def refuse(path, value):
        if path.endswith(f"{APP}/{EXCLUSIVE}") and is_refusing:
            raise OSError(errno.EIO, "Input/output error")

    is_refusing, host.before_write = False, refuse
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        is_refusing = True
        daemon.reload(config(host.root, program_goal("app.service")))
        host.play(daemon.step, 2, 0.0)
        assert not host.pools() and "cannot write" in daemon.status()["problems"][0]
        is_refusing = False
        host.play(daemon.step, 2, 0.0)
        assert (host.cgroup_settings(), daemon.status()["problems"]) == ({}, [])


def test_losing_every_policy_dissolves_the_pools_and_the_daemon_goes_on(host):
    with daemon_on(host, POOLED) as daemon:
        settled(host, daemon)
        shutil.rmtree(host.root / CPU / "cpufreq")
        host.put(f"{CPU}/intel_pstate/status", "off")
        for tick in range(1, 50):
            daemon.step(host.now + tick / 10)
        assert not host.cgroup_settings()


def test_a_means_that_is_already_asked_for_is_not_advised(host):
    with daemon_on(host, f'most_pooled = "0%"\nsteer = "pool"\n{program_goal("app.service")}') as daemon:
        host.play(daemon.step, 10, 0.0)
        shown = screen(daemon.status())
    assert "held up by" in shown and "to save" not in shown


@pytest.mark.parametrize(
    ("drop_in", "ok"),
    [("", False), ("[Service]\nProtectControlGroups=no", True), ("#ProtectControlGroups=no", False)],
)
def test_doctor_gives_the_one_step_that_lets_the_service_write_to_cgroups(host, drop_in, ok):
    host.put("usr/lib/systemd/system/dvfsd.service", "[Service]\nProtectControlGroups=yes")
    host.put("etc/systemd/system/dvfsd.service.d/override.conf", drop_in)
    checks = {
        each["name"]: each for each in json.loads(cli("--root", host.root, "doctor", "--json").stdout)["checks"]
    }
    assert [checks[f"steer: {name}"]["ok"] for name in ("uclamp", "pool", "cgroups")] == [False, True, ok]
    assert ("ProtectControlGroups=no" in checks["steer: cgroups"]["remedy"]) != ok


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('unit = "a.service"\nsteer = "clamp"', "uclamp"),
        ('cpus = "0-1"\nsteer = "pool"', "only a program"),
        ('unit = "a.service"\ngoal = "power"\ntarget = "50W"\nsteer = "auto"', "remove it"),
    ],
)
def test_a_steer_that_cannot_apply_is_refused_with_the_remedy(tmp_path, keys, message):
    with pytest.raises(dvfsd.ConfigError, match=message):
        config(tmp_path, f"[[workload]]\n{keys}")
