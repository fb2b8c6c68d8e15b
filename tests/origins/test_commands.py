"""`dvfsd exec` without root, and the rules in docs/security.md that bind it."""

import json
import os
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.cli._status_view import view
from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Reading
from dvfsd.origins.callers import caller_of, groups_of
from dvfsd.sources.inbox import Inbox, from_wire, to_wire
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ
from harness import render
from tenancy import ADA, BOB, GROUP, ROOT, serving, start_command

EXEC = f'[exec]\ngroup = "{GROUP}"\n'
ALONE = f'{EXEC}[[workload]]\nunit = "absent.service"\n'
THROUGHPUT = {"goal": "throughput", "target": "500"}


@pytest.fixture
def tree(tmp_path):
    return SharedTree(tmp_path, 4, rapl=True)


def hold(host, caller, pid, keys=None, **more):
    ask = host.connect(caller)
    return ask, ask("hold", workload=keys or {}, pid=pid, caller=caller.pid, **more).get("error", "")


def count_for(host, ask, program, seconds):
    for _ in range(round(seconds * 10)):
        before = int(program.items)
        host.run(0.1)
        ask("count", reading={"total": int(program.items) - before, "timed": True})


def test_the_kernel_says_who_calls():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        assert (caller_of(ours), groups_of(ours)) == (
            (os.getpid(), os.geteuid(), os.getegid()),
            set(os.getgroups()),
        )


def test_a_members_counts_come_over_the_socket_and_only_their_command_is_slowed(tree):
    caller, pid, program = start_command(tree, ADA, [1])
    tree.start("build.service", [2])
    with serving(tree, ALONE) as host:
        ask, _ = hold(host, caller, pid, THROUGHPUT, counts=True)
        count_for(host, ask, program, 20)
        items, began = program.items, tree.now
        count_for(host, ask, program, 10)
        assert (program.items - items) / (tree.now - began) == pytest.approx(505, rel=0.02)
        assert tree.ceilings_khz()[2] == TOP_KHZ
        assert ask("release")["workload"]["state"] == "met"
        host.run(2)
        assert tree.ceilings_khz() == [TOP_KHZ] * 4


@pytest.mark.parametrize(
    ("text", "gid", "refusal"),
    [
        ("", GROUP, "have [exec] switched on"),
        (f"{EXEC}enabled = false", GROUP, "have [exec] switched on"),
        (EXEC, GROUP + 1, f"only root and the group {GROUP}"),
        ('[exec]\ngroup = "no-such-group"', GROUP, "only root and the group"),
        (f'{EXEC}goals = ["slowdown"]', GROUP, "'demand' is not allowed here"),
    ],
)
def test_the_administrator_says_who_may_and_which_goals(tree, text, gid, refusal):
    caller, pid, _ = start_command(tree, ADA, [1])
    with serving(tree, text) as host:
        assert refusal in hold(host, caller._replace(gid=gid), pid)[1]


@pytest.mark.parametrize(
    "keys",
    [
        {"goal": "power", "target": "10W"},
        *({key: "1"} for key in ("max_frequency", "min_frequency", "max_temperature", "priority", "cpus", "name")),
        *({key: "a.service"} for key in ("unit", "cgroup", "container", "Unit", "uncore", "on_battery")),
        *(
            THROUGHPUT | {key: "/etc/shadow"}
            for key in ("source", "socket", "bearer_token_file", "query", "pattern")
        ),
        {"goal": ["demand"]},
        {"goal": "slowdown", "target": "5" * 300},
    ],
)
def test_a_tenant_states_a_goal_and_nothing_else(tree, keys):
    caller, pid, _ = start_command(tree, ADA, [1])
    with serving(tree, EXEC) as host:
        assert hold(host, caller, pid, keys)[1].startswith(f"dvfsd exec: {[*keys][-1]}:".partition("target")[0])
        host.run(2)
        assert list(host.rows()) == ["default"]


def test_only_the_callers_own_command_can_be_named(tree):
    (caller, _, _), (_, bobs, _) = start_command(tree, ADA, [1]), start_command(tree, BOB, [2])
    _, not_a_child, _ = start_command(tree, ADA, [3])
    _, child_of_another_user, _ = start_command(tree, 0, [0], parent=caller.pid)
    with serving(tree, EXEC) as host:
        for pid in (bobs, not_a_child, child_of_another_user, None, 999_999, -1, True, "self", 10**40):
            assert "your own command only" in hold(host, caller, pid)[1]


def test_a_goal_does_not_pass_to_whoever_gets_the_pid_next(tree):
    caller, pid, _ = start_command(tree, ADA, [1])
    with serving(tree, ALONE) as host:
        hold(host, caller, pid)
        host.run(3)
        assert host.rows()[f"exec-{caller.pid}"]["program"]
        tree.put(f"proc/{pid}/stat", f"{pid} (a) R 1{' 0' * 17} 900{' 0' * 20}")
        host.run(3)
        assert not host.rows()[f"exec-{caller.pid}"]["program"]


def test_a_goal_is_no_way_out_of_a_low_priority(tree):
    caller, pid, _ = start_command(tree, ADA, [1], inside="batch.slice")
    with serving(tree, f'{EXEC}[[workload]]\nunit = "batch.slice"\npriority = -3') as host:
        hold(host, caller, pid)
        host.run(2)
        assert host.rows()[f"exec-{caller.pid}"]["priority"] == -3


@pytest.mark.parametrize("rules", [f'group = "{GROUP + 1}"', f'group = "{GROUP}"\ngoals = ["slowdown"]'])
def test_a_reload_ends_a_goal_that_it_no_longer_allows(tree, rules):
    caller, pid, _ = start_command(tree, ADA, [1])
    with serving(tree, EXEC) as host:
        hold(host, caller, pid)
        host.run(2)
        assert f"exec-{caller.pid}" in host.rows()
        host.reload(f"[exec]\n{rules}")
        host.run(2)
        assert list(host.rows()) == ["default"]


def test_one_user_cannot_use_up_anothers_room(tree):
    adas, bobs = [start_command(tree, ADA, [1])[:2] for _ in range(3)], start_command(tree, BOB, [2])[:2]
    with serving(tree, f"{EXEC}most_each = 2") as host:
        held = [hold(host, *each) for each in (*adas, bobs)]
        assert [error[:28] for _, error in held] == ["", "", "this user already has 2 goal", ""]
        held[0][0].close()
        assert not hold(host, *adas[2])[1]


def test_tenants_get_only_the_room_that_the_administrators_workloads_leave(tree, monkeypatch):
    monkeypatch.setattr("dvfsd.cycle.declare.roster.MOST_WORKLOADS", 2)
    caller, pid, _ = start_command(tree, ADA, [1])
    with serving(tree, f'{EXEC}[[workload]]\nname = "job"\nunit = "job@*.service"') as host:
        hold(host, caller, pid)
        for number in (2, 3):
            tree.start(f"job@{number}.service", [number])
        host.run(4)
        assert [name for name, row in host.rows().items() if not row["program"]] == [f"exec-{caller.pid}"]


def test_a_tenants_threads_are_followed_only_up_to_a_limit(tree, monkeypatch):
    monkeypatch.setattr("dvfsd.linux.programs.threads._MOST_TENANTS_THREADS", 1)
    caller, pid, _ = start_command(tree, ADA, [1])
    tree.put(f"proc/{pid}/task/{pid + 1}/children", "")
    with serving(tree, ALONE) as host:
        hold(host, caller, pid)
        host.run(5)
        assert "over 1 threads" in host.rows(ADA)[f"exec-{caller.pid}"]["reason"]


def test_a_tenant_can_neither_force_a_step_nor_read_the_meter_over_a_span_of_its_own(tmp_path):
    def seen_with(burst_at_s):
        """The same joules in the same ten seconds, during the tenant's span or after it."""
        tree = SharedTree(tmp_path / str(burst_at_s), 4, rapl=True)
        caller, pid, _ = start_command(tree, ADA, [1])
        with serving(tree, ALONE) as host:
            host.run(12)
            steps, spent = host.cycle.pace.steps, host.cycle.totals.spent
            ask, _ = hold(host, caller, pid)
            assert (host.cycle.pace.steps, host.cycle.totals.spent) == (steps, spent)
            for second in range(12, 24):
                tree.joules += 500 * (second == burst_at_s)
                host.run(1)
                if second == 16:
                    result = ask("release")
            status = host.status(ADA)
        return result["energy_joules"], result["estimated_joules"], status["estimated_joules"]

    during, after = seen_with(14), seen_with(18)
    assert during == after and during[0] == {} and during[1] > 0


def test_a_tenant_sees_nothing_of_another(tree):
    (ada, adas, _), (bob, bobs, _) = start_command(tree, ADA, [1]), start_command(tree, BOB, [1])
    for program in tree.programs.values():
        program.duty = 0.3
    (tree.root / "token").write_text("sesame\n")
    with serving(tree, f'{ALONE}[metrics]\nlisten = "off"\ntoken_file = "token"') as host:
        hold(host, ada, adas, {"goal": "demand"})
        ask, _ = hold(host, bob, bobs, THROUGHPUT, counts=True)
        ask("count", fault="bob's secret")
        host.run(30)
        secret = f"exec-{bob.pid}"
        assert secret in json.dumps(host.status()) and "bob's secret" in host.rows(BOB)[secret]["reason"]
        history = host.connect(ada)("history")
        for shown in (json.dumps([host.status(ADA), history]), host.metrics(), host.service._status_line()):
            assert secret not in shown and "bob's secret" not in shown
        assert "dvfsd_hidden_workloads 2.0" in host.metrics()
        assert secret in host.metrics("sesame") and host.metrics("guess").startswith("HTTP/1.1 401")
        host.reload(f'{ALONE}[metrics]\nlisten = "off"\npublic = true')
        assert secret in host.metrics()


def test_a_tenants_text_stays_text(tree, caplog):
    caller, pid, _ = start_command(tree, ADA, [1])
    with serving(tree, ALONE) as host:
        assert hold(host, caller, pid, {"goal": "x\n\x1b[2J"})[1].isprintable()
        hold(host, caller, pid, THROUGHPUT, counts=True)[0]("count", fault="a\nb\x1b[2J" * 999)
        host.run(25)
        reason = host.rows()[f"exec-{caller.pid}"]["reason"]
    assert r"a\nb" in reason and len(reason) < 999
    assert caplog.messages and all(message.isprintable() for message in caplog.messages)


def test_switching_the_origin_off_ends_its_goals(tree):
    caller, pid, _ = start_command(tree, ADA, [1])
    with serving(tree, EXEC) as host:
        ask, _ = hold(host, caller, pid)
        host.run(2)
        host.reload("")
        host.run(2)
        assert list(host.rows()) == ["default"] and ask("release")["workload"] is None


def test_root_may_send_counts_too(tree):
    _, pid, program = start_command(tree, 0, [1])
    with serving(tree, ALONE) as host:
        ask, _ = hold(host, ROOT, pid, THROUGHPUT, counts=True)
        count_for(host, ask, program, 15)
        result = ask("release")
    assert (
        result["workload"]["state"] == "met" and result["energy_joules"]["measured"] > result["estimated_joules"]
    )


NUMBERS = st.sampled_from([0, 1e-300, 1e-6, 0.05, 1, 7, 1e6, 1e15, 1e308, -1, float("nan"), 10**400, "1", None])
SOUND = st.sampled_from([0, 1e-300, 1e-6, 0.05, 1, 7, 1e6])


@st.composite
def readings(draw):
    number, bounds = (
        draw(st.sampled_from([SOUND, SOUND, SOUND, NUMBERS])),
        sorted(draw(st.sets(st.sampled_from([0, 1e-9, 1e-6, 0.01, 0.05, 1, 7, 1e6]), max_size=4))),
    )
    total = draw(st.sampled_from([0, 1e-300, 1, 100, 1e15]))
    shares = [draw(st.sampled_from([0, 0.5, 1])) for _ in bounds]
    more = {
        key: draw(number) for key in draw(st.sets(st.sampled_from(Reading._fields[1:3] + Reading._fields[5:])))
    }
    return {"total": total, "bounds_s": bounds, "slower": [total * share for share in shares], **more}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(
    st.sampled_from(["throughput 0.001", "throughput 1e15", "latency 1us", "latency 50ms", "slowdown 1000%"]),
    st.lists(readings(), min_size=3, max_size=12),
)
def test_no_count_that_a_tenant_sends_stops_the_daemon_or_slows_a_neighbour(tmp_path_factory, goal, sent):
    tree = SharedTree(tmp_path_factory.mktemp("host"), 2)
    caller, pid, _ = start_command(tree, ADA, [1])
    tree.start("build.service", [0])
    with serving(tree, ALONE) as host:
        ask, error = hold(host, caller, pid, dict(zip(("goal", "target"), goal.split(), strict=True)), counts=True)
        for reading in sent:
            host.run(0.5)
            assert ask("count", reading=reading) == {}
            json.dumps(status := host.status(), allow_nan=False)
            assert view(status) and render(status)
        assert (error, tree.ceilings_khz()[0]) == ("", TOP_KHZ)


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50)), min_size=1))
def test_readings_that_arrive_together_are_added_up(counts):
    inbox = Inbox()
    for quick, slow in counts:
        reading = Reading(quick + slow, bounds_s=(0.1,), slower=(slow,))
        inbox.put(from_wire(json.loads(json.dumps(to_wire(reading))), histogram=True), 0.0)
    added = inbox.poll(1.0)
    assert (added.total, added.slower) == (sum(map(sum, counts)), (sum(slow for _, slow in counts),))
    assert inbox.poll(2.0) is None


def test_a_count_is_no_histogram():
    with pytest.raises(SourceError, match="do not make a histogram"):
        from_wire({"total": 5}, histogram=True)
