"""Slurm jobs, through the shipped prolog and epilog."""

import json
import os
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.core.errors import ConfigError
from dvfsd.origins.job_file import FULL_SPEED, job_aim, read_job_file
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ, policy_path
from harness import FORMATS, cli, config
from tenancy import ADA, BOB, job_lines, serving, slurm_script, start_job

SLURM = '[counters]\nsource = "perf.prom"\n[slurm]\n'
DEFAULT = f'{SLURM}default = "slowdown:30%"\n'


@pytest.fixture
def tree(tmp_path):
    tree = SharedTree(tmp_path, 4, rapl=True)
    tree.exports_counters = True
    tree.advance(0.0)
    return tree


def end(host, *numbers):
    for number in numbers:
        slurm_script(host.tree.root, "epilog", number)
    host.run(3)
    return job_lines(host.tree.root)


@pytest.mark.parametrize(
    ("comment", "target"),
    [
        (b"dvfsd=slowdown:5%", 0.05),
        (b"nightly run; DVFSD = Slowdown: 2,5 % ticket=7", 0.025),
        (b'a=b,dvfsd="slowdown:10%",c=d', 0.1),
        (b"\xff\nnot-dvfsd=off", 0.3),
        (b"", 0.3),
        ("dvfsd=slowdown:5\xa0%".encode(), 0.05),
        (b"testing dvfsd today", 0.3),
    ],
)
def test_a_comment_may_hold_other_words(tmp_path, comment, target):
    assert job_aim(comment, config(tmp_path, DEFAULT).slurm)[0].goal.target == pytest.approx(target)


@given(
    st.lists(st.sampled_from([*b"dvfsd= power slowdown latency : 5% 9W off , \xff".split(), b" ", b"x" * 5000]))
)
def test_no_comment_gives_more_than_a_goal_that_is_allowed(tmp_path_factory, words):
    rules = config(tmp_path_factory.getbasetemp(), f'{SLURM}goals = ["slowdown"]').slurm
    try:
        aim, _ = job_aim(b"".join(words), rules)
    except ConfigError as error:
        assert str(error).isprintable() and len(str(error)) < 1000
    else:
        assert aim in (None, FULL_SPEED) or aim.goal.name == "slowdown"


@pytest.mark.parametrize("default", ["power:9W", "slowdown", "slowdown:5", "demand:5%", "throughput:9"])
def test_a_bad_default_is_refused(tmp_path, default):
    with pytest.raises(ConfigError, match=r"\[slurm\]: default"):
        config(tmp_path, f'{SLURM}default = "{default}"')


def test_jobs_have_the_default_their_own_goal_or_none_and_each_gets_one_line(tree):
    with serving(tree, f'{DEFAULT}[[workload]]\ntolerance = "200%"') as host:
        comments = "", "dvfsd=slowdown:10%", "dvfsd=off", "dvfsd=slowdwon:10%"
        programs = [start_job(tree, 10 + cpu, [cpu], comment) for cpu, comment in enumerate(comments)]
        host.run(60)
        slower = [1000 * tree.now / program.items - 1 for program in programs]
        lines = end(host, 10, 11, 12, 13)
        assert not any(name.startswith("job") for name in host.rows())
    assert 0.15 < slower[0] < 0.3 and 0.04 < slower[1] < 0.1 and max(slower[2:]) < 0.001
    assert [line["estimated_slowdown_ratio"] for line in lines] == [
        *(pytest.approx(each, abs=0.02) for each in slower[:2]),
        None,
        None,
    ]
    assert [(line["job_id"], line["target"], line["stated_in"]) for line in lines[:3]] == [
        (10, 0.3, "default"),
        (11, 0.1, "comment"),
        (12, None, "comment"),
    ]
    assert "did you mean 'slowdown'" in lines[3]["error"]
    assert lines[0]["estimated_joules"] < lines[1]["estimated_joules"] < lines[2]["estimated_joules"]
    assert lines[2]["estimated_joules"] == pytest.approx(10 * 60, rel=0.3)
    assert os.listdir(tree.root / "run/dvfsd/jobs") == []
    assert not (tree.root / "var/log/dvfsd/jobs.jsonl").stat().st_mode & 0o007


def test_with_no_default_a_job_is_not_slowed_and_still_gets_its_energy(tree):
    with serving(tree, SLURM) as host:
        program = start_job(tree, 1, [1])
        host.run(30)
        (line,) = end(host, 1)
    assert program.items == pytest.approx(1000 * tree.now) and line["estimated_joules"] > 0


def test_the_prolog_comes_before_the_cgroup_which_a_sluid_may_name(tree):
    with serving(tree, DEFAULT) as host:
        slurm_script(tree.root, "prolog", 5, SLUID="sEKNKTV3WPV500")
        host.run(3)
        assert host.rows()["job/5"]["state"] == "idle"
        tree.start("system.slice/node1_slurmstepd.scope/sEKNKTV3WPV500", [1])
        host.run(10)
        assert host.rows()["job/5"]["state"] == "met"


def test_a_job_outlives_the_daemon_and_a_brief_one_still_gets_its_line(tree):
    start_job(tree, 1, [0])
    with serving(tree, DEFAULT) as host:
        host.run(5)
        assert host.rows()["job/1"]["program"]
        slurm_script(tree.root, "prolog", 2)
        assert [(line["job_id"], line["estimated_joules"]) for line in end(host, 2)] == [(2, None)]


def test_accounts_and_the_limit_for_each_user_bind_and_users_see_only_their_own(tree):
    with serving(tree, f'{DEFAULT}accounts = ["phys*"]\nmost_each = 1') as host:
        start_job(tree, 1, [0])
        start_job(tree, 2, [1])
        start_job(tree, 3, [2], UID=BOB)
        start_job(tree, 4, [3], "dvfsd=slowdown:9%", UID=BOB + 1, ACCOUNT="guests\nphysics")
        host.run(4)
        assert [list(host.rows(uid)) for uid in (0, ADA, BOB + 1)] == [["job/1", "job/3"], ["job/1"], []]
        assert [bool(line["error"]) for line in end(host, 1, 2, 3, 4)] == [False, True, False]


@pytest.mark.parametrize(("limit", "room"), [("most_each = 1", 256), ("", 2)])
def test_a_job_that_there_is_no_room_for_can_still_opt_out(tree, monkeypatch, limit, room):
    monkeypatch.setattr("dvfsd.cycle.declare.roster.MOST_WORKLOADS", room)
    with serving(tree, f'{SLURM}{limit}\n[[workload]]\ngoal = "slowdown"\ntarget = "30%"') as host:
        start_job(tree, 1, [0], "dvfsd=slowdown:10%")
        opted_out, other = start_job(tree, 2, [1], "dvfsd=off"), tree.start("other.service", [2])
        host.run(60)
        assert 1000 * tree.now / opted_out.items < 1.01 and 1000 * tree.now / other.items > 1.1
        assert "job/others" in host.rows() and "job/others" not in host.rows(ADA)
        end(host, 1, 2)
        assert "job/others" not in host.rows()


def test_a_job_with_no_goal_takes_no_room_from_one_that_has_one(tree):
    with serving(tree, f"{SLURM}most_each = 1") as host:
        start_job(tree, 1, [0])
        host.run(3)
        start_job(tree, 2, [1], "dvfsd=slowdown:10%")
        host.run(10)
        assert host.rows()["job/2"]["state"] == "met"
        assert [line["error"] for line in end(host, 1, 2)] == [None, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    "theirs", [{"scaling_max_freq": 2_800_000}, {"scaling_governor": "userspace", "scaling_setspeed": 3_000_000}]
)
def test_a_steps_own_frequency_wins(tree, theirs):
    with serving(tree, f'{SLURM}default = "slowdown:60%"') as host:
        start_job(tree, 1, [1])
        start_job(tree, 2, [2])
        host.run(20)
        while tree.ceilings_khz()[1] > 2_600_000:
            host.run(0.1)
        saved = {name: tree.word(1, name) for name in theirs}
        for name, value in theirs.items():
            tree.put(policy_path(1, name), value)
        host.run(4)
        for _ in range(100):
            host.run(1)
            assert tree.ceilings_khz()[1] == theirs.get("scaling_max_freq", TOP_KHZ)
        for name, value in saved.items():
            tree.put(policy_path(1, name), value)
        host.run(90)
        assert host.rows()["job/1"]["goal"] == "slowdown"
        own_s, neighbours_s = (line["overruled_seconds"] for line in end(host, 1, 2))
        assert 95 < own_s < 170 and neighbours_s == 0
    assert tree.ceilings_khz() == [TOP_KHZ] * 4


@pytest.mark.parametrize("name", ["prolog", "epilog"])
def test_the_scripts_succeed_whatever_they_meet(tmp_path, name):
    slurm_script(tmp_path, name, "../../escaped", "$(touch ran) `touch ran` %s%n")
    slurm_script(tmp_path, name, "")
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "run").write_text("no folder")
    slurm_script(tmp_path, name, 1)


def test_the_prolog_gives_up_on_a_write_that_hangs(tmp_path):
    (tmp_path / "run/dvfsd/jobs").mkdir(parents=True)
    os.mkfifo(tmp_path / "run/dvfsd/jobs/.1")
    slurm_script(tmp_path, "prolog", 1)
    assert not (tmp_path / "run/dvfsd/jobs/1").exists()


def test_with_no_daemon_nothing_piles_up(tmp_path):
    for name in ("prolog", "epilog"):
        slurm_script(tmp_path, name, 1)
    assert os.listdir(tmp_path / "run/dvfsd/jobs") == []


def test_a_comment_stays_text(tree):
    comment = b'dvfsd=\x1b[2J\xff\n{"job_id": 9} $(touch ran) %s'
    with serving(tree, DEFAULT) as host:
        start_job(tree, 1, [0], comment, USER='a"\n')
        assert read_job_file(tree.root / "run/dvfsd/jobs/1").comment == comment
        (line,) = end(host, 1)
    assert line["error"].isprintable() and line["user"] == 'a"\n'


def test_the_released_file_opens_and_the_line_keeps_its_keys(tree):
    with serving(tree, SLURM) as host:
        shutil.copy(FORMATS / "slurm-job-v1", tree.root / "run/dvfsd/jobs/42")
        (line,) = end(host, 42)
    frozen = json.loads((FORMATS / "jobs-v1.jsonl").read_text())
    assert frozen.keys() <= line.keys()
    assert all(line[key] == frozen[key] for key in ("version", "job_id", "user", "account", "goal", "target"))


@pytest.mark.parametrize("comment", [b"dvfsd:off", b"dvfsd off", b"--dvfsd slowdown 5%", b"x; dvfsd: slowdown:5%"])
def test_a_goal_without_its_equals_sign_is_a_mistake(tmp_path, comment):
    with pytest.raises(ConfigError, match="lacks the = sign"):
        job_aim(comment, config(tmp_path, DEFAULT).slurm)


def test_files_whose_epilog_never_ran_leave_room_for_the_job_that_runs(tree):
    with serving(tree, f"{DEFAULT}most_each = 3") as host:
        for number in range(10, 15):
            slurm_script(tree.root, "prolog", number)
        start_job(tree, 20, [1])
        host.run(20)
        assert host.rows()["job/20"]["state"] == "met"


def test_a_job_is_found_in_the_slice_that_slurm_was_given(tree):
    with serving(tree, DEFAULT) as host:
        slurm_script(tree.root, "prolog", 10)
        tree.start("hpc.slice/hpc-jobs.slice/node1_slurmstepd.scope/job_10", [1])
        host.run(20)
        assert host.rows()["job/10"]["state"] == "met"


@pytest.mark.parametrize(
    ("files", "remedy"),
    [
        ({"sys/fs/cgroup/freezer/slurm/uid_7/job_10/tasks": 5}, "CgroupPlugin"),
        ({"proc/77/comm": "slurmstepd", "proc/77/cmdline": "slurmstepd: [10.batch]"}, "ProctrackType"),
    ],
)
def test_a_job_that_runs_and_has_no_cgroup_is_reported_and_not_slowed(tree, files, remedy):
    with serving(tree, f'{SLURM}[[workload]]\ngoal = "slowdown"\ntarget = "30%"') as host:
        tree.start("slurmd.service", [1])
        slurm_script(tree.root, "prolog", 10, "dvfsd=off")
        host.run(15)
        assert (host.rows()["job/10"]["state"], min(tree.ceilings_khz()) < TOP_KHZ) == ("idle", True)
        for path, text in files.items():
            tree.put(path, text)
        host.run(4)
        assert (host.rows()["job/10"]["state"], min(tree.ceilings_khz())) == ("no_data", TOP_KHZ)
        assert remedy in host.rows()["job/10"]["reason"] and remedy in host.status()["problems"][0]


def test_a_full_disk_tears_no_line_and_keeps_no_ended_job_going(tree, monkeypatch):
    def short_write(descriptor, data):
        return write(descriptor, data[:20] if data.startswith(b'{"version": 1, "ended"') else data)

    write = os.write
    with serving(tree, DEFAULT) as host:
        start_job(tree, 10, [1])
        host.run(5)
        with monkeypatch.context() as full:
            full.setattr(os, "write", short_write)
            assert (end(host, 10), "job/10" in host.rows()) == ([], False)
            host.run(20)
        assert [(line["job_id"], line["followed_seconds"] < 8) for line in end(host)] == [(10, True)]


def test_a_line_that_a_crash_has_torn_spoils_no_other(tree):
    with serving(tree, DEFAULT) as host:
        (log := tree.root / "var/log/dvfsd/jobs.jsonl").parent.mkdir(parents=True)
        log.write_text('{"version": 1, "en')
        start_job(tree, 10, [1])
        host.run(3)
        slurm_script(tree.root, "epilog", 10)
        host.run(3)
    assert json.loads(log.read_text().splitlines()[1])["job_id"] == 10


def test_a_steps_own_frequency_is_no_rival(tree):
    with serving(tree, DEFAULT) as host:
        start_job(tree, 10, [1])
        host.run(20)
        tree.put(policy_path(1, "scaling_governor"), "userspace")
        host.run(10)
        assert host.status()["errors"]["rival"] > 0
        assert host.status()["contested_policies"] == 0


def test_doctor_names_what_slurm_does_to_the_frequency(tree):
    tree.put("etc/slurm/slurm.conf", "# CpuFreqDef=OnDemand\nCpuFreqDef = Performance")
    checks = json.loads(cli("--root", tree.root, "doctor", "--json").stdout)["checks"]
    details = " ".join(check["detail"] for check in checks if check["name"] == "slurm")
    assert "CpuFreqDef=Performance" in details and "reconfigure" in details
