"""In any order of reloads, tenants and programs, the cycle goes on, its cap holds, and it leaves no trace."""

import json
import re
import tempfile
from contextlib import ExitStack
from itertools import cycle as repeating
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from dvfsd.config import GOAL_KEYS, workload_of
from dvfsd.core.readings import Reading
from dvfsd.daemon import Cycle
from dvfsd.inputs.document import Section
from dvfsd.linux.backend import LinuxBackend
from dvfsd.origins.annotations import pod_goal
from dvfsd.origins.kube_helper import summary
from dvfsd.sources.inbox import Inbox
from fake_linux.cgroups import CgroupTree
from fake_linux.tree import UNCORE
from harness import REPOSITORY, config, http_server, render

ZONE, BATTERY = "sys/class/thermal/thermal_zone0", "sys/class/power_supply/BAT0"
CONTAINER = "db12" * 16
# Each one's cgroup and CPUs. One that starts takes the place of any other on its CPUs.
PROGRAMS = {
    "build": ("build.service", [0, 1, 2]),
    "app": ("app.service", [3]),
    "job": ("job@a.service", [4]),
    "quote": ('job@it\'s"so".service', [5]),
    "space": ("job@a b.service", [6]),
    "not UTF-8": ("job@\udcff\udcfe.service", [7]),
    "guest": ('guests/a "b"\udce9', [4]),
    "container": (f"machine.slice/libpod-{CONTAINER}.scope", [5]),
    "pod 0": ("kubepods/pod0", [6]),
    "pod 1": ("kubepods/burstable/pod1", [7]),
}

# A workload is one of each of these four. SERVER stands for the test's own.
SUBJECTS = [
    {"unit": "app.service"},
    {"unit": "app.service", "steer": "auto"},
    {"unit": "job@*.service"},
    {"unit": "job@*.service", "exclude": ["job@a.service"]},
    {"unit": "app.service", "dry_run": True},
    {"unit": "build.service", "steer": "pool"},
    {},
    {"cpus": "0-2"},
    {"cpus": "2-7"},
    {"unit": "build.service"},
    {"unit": "job@a b.service"},
    {"unit": "absent.service"},
    {"cgroup": "system.slice"},
    {"cgroup": "guests/*"},
    {"cgroup": "*/*"},
    {"container": "shop-web-1"},
]
THROUGHPUT = {"goal": "throughput", "target": 300}
LATENCY = {"goal": "latency", "target": "50ms"}
ITEMS = {"source": "app.prom", "metric": "items_total"}
TLS = {"ca_file": "absent.pem", "cert_file": "absent.pem", "key_file": "absent.pem"}
GOALS = [
    {},
    {"goal": "demand", "tolerance": "200%"},
    {"tolerance": "0%"},
    {"goal": "slowdown", "target": "20%"},
    {"goal": "slowdown", "target": "5%", "uncore": True, **ITEMS},
    {"goal": "power", "target": "30W"},
    {"goal": "power", "target": "24W", "uncore": True},
    THROUGHPUT | ITEMS,
    THROUGHPUT | ITEMS | {"target": "60000/min", "uncore": True},
    THROUGHPUT | ITEMS | {"source": "%n.prom"},
    THROUGHPUT | ITEMS | {"metric": 'items_total{job="%i"}'},
    THROUGHPUT | ITEMS | {"source": "http://SERVER/%i", "poll": "2s", "bearer_token_file": "secret"},
    THROUGHPUT | ITEMS | {"source": "http://SERVER/", "socket": "absent.sock"},
    THROUGHPUT | ITEMS | {"source": "https://SERVER/", "username": "ada", "password_file": "secret", **TLS},
    THROUGHPUT | {"source": "http://SERVER/", "query": "sum(rate(items_total[1m]))", "delay": "1min"},
    THROUGHPUT | {"source": "log:app.log", "pattern": "done"},
    LATENCY | {"source": "api.prom", "metric": "api_seconds"},
    LATENCY | {"source": "api.prom", "metric": "api_seconds", "target": "8ms", "quantile": 0.9},
    LATENCY | {"source": "log:app.log", "field": "took", "metric_unit": "ms"},
    LATENCY | {"source": "log:app.log", "log_format": "$status $request_time"},
]
LIMITS = [
    {},
    {"min_frequency": "2GHz"},
    {"max_frequency": "1.6GHz"},
    {"min_frequency": "1.2GHz", "max_frequency": "1.2GHz"},
    {"max_temperature": "80C"},
]
ON_BATTERY = [
    {},
    {"on_battery": {"goal": "power", "target": "22W"}},
    {"on_battery": {"goal": "demand", "tolerance": "50%", "max_frequency": "2.4GHz"}},
    {"on_battery": {"goal": "slowdown", "target": "30%", "max_temperature": "70C"}},
]
POD_GOALS = [
    {"goal": "demand"},
    {"goal": "slowdown", "target": "10%"},
    {"goal": "throughput", "target": "400", "metric": "items_total", "port": "8000"},
    {"goal": "latency", "target": "50ms", "quantile": "0.9", "metric": "api_seconds", "port": "8000"},
]

NAMES = st.sampled_from(["a", "b", 'the "c"', "d é"])
PRIORITIES = st.sampled_from([0, 1, -1, 2, 5, 1000, 2_000_000_000])
PARTS = st.tuples(*(st.sampled_from(each) for each in (SUBJECTS, GOALS, LIMITS, ON_BATTERY)))
CAPS_WATTS = st.sampled_from([20, 17, 28, None])
# A cap has held if it was kept this long, to within this factor.
HELD_S, HELD = 2.0, 1.05
# Where another goal kept the power down, the cap needs this long to see that it no longer does.
REACTION_S = 0.5


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


class Host(RuleBasedStateMachine):
    """Only `run` takes a step, so the invariants also see the cycle between a change and its next step."""

    def __init__(self, server):
        super().__init__()
        self.server, self.stack, self.cycle = server, ExitStack(), None
        self.workloads, self.pods, self.running = {}, {}, {}
        self.cap_watts = None
        self.cap_has_held = False  # under the programs that are running now
        self.changed_at = None  # the time and the joules, when another workload last changed under such a cap
        self.keys_used = set()

        root = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.tree = tree = self.stack.enter_context(CgroupTree(root, 8, rapl=True).installed())
        tree.exports_counters = tree.exports_latency = True
        tree.add_uncore("package_00_die_00")
        files = {f"{ZONE}/type": "x86_pkg_temp", f"{ZONE}/temp": 60_000, "secret": "word", "app.log": ""}
        files |= {f"{BATTERY}/type": "Battery", f"{BATTERY}/status": "Charging"}
        records = [{"id": CONTAINER, "names": ["shop-web-1"]}]
        files["var/lib/containers/storage/overlay-containers/containers.json"] = json.dumps(records)
        for path, value in files.items():
            tree.put(path, value)
        self.found = self.host_settings()

    @initialize(cap_watts=CAPS_WATTS, kubernetes=st.sampled_from([True, True, False]), crowded=st.booleans())
    def begin(self, cap_watts, kubernetes, crowded):
        self.cap_watts, self.kubernetes = cap_watts, kubernetes
        for name in ("build", "app", *("job", "quote", "pod 0", "not UTF-8") * crowded):
            self.start(name)
        self.cycle = Cycle(self.configuration(), LinuxBackend(self.tree.root), 0).__enter__()
        self.run(4)

    def teardown(self):
        with self.stack:
            if self.cycle:
                self.cycle.__exit__()
                assert self.host_settings() == self.found
                assert not self.tree.cgroup_settings()

    @rule(seconds=st.sampled_from([0.1, 1, 4]))
    def run(self, seconds):
        tree, marks = self.tree, []

        def step(now):
            marks.append((now, tree.joules))
            self.check_energy_since_the_change()
            for workload, inbox in self.pods.values():
                if workload.aim.goal.name == "throughput":
                    inbox.put(Reading(50), now)
            return self.cycle.step(now)

        tree.play(step, seconds, 0.0)
        self.check_energy_since_the_change()
        if self.cap_watts and seconds > HELD_S:
            began, joules = max(mark for mark in marks if mark[0] <= tree.now - HELD_S)
            self.cap_has_held = tree.joules - joules <= HELD * self.cap_watts * (tree.now - began)

    @rule(name=NAMES, parts=PARTS, priority=PRIORITIES)
    def add_workload(self, name, parts, priority):
        self.workloads[name] = {key: value for part in parts for key, value in part.items()}
        self.workloads[name]["priority"] = priority
        if self.workloads[name].get("goal") == "power":
            self.workloads[name].pop("steer", None)
        if "power" in (
            part.get("goal") for part in (self.workloads[name], self.workloads[name].get("on_battery", {}))
        ):
            self.workloads[name].pop("dry_run", None)
        self.change_others(self.reload)

    @rule(count=st.integers(8, 12), lowest=st.sampled_from([1, -4]))
    def add_many_priorities(self, count, lowest):
        for k in range(count):
            self.workloads[f"rank {k}"] = SUBJECTS[k] | {"priority": lowest + k}
        self.change_others(self.reload)

    @precondition(lambda self: self.workloads)
    @rule(index=st.integers(0, 15), count=st.sampled_from([1, 1, 16]))
    def remove_workloads(self, index, count):
        for _ in range(min(count, len(self.workloads))):
            del self.workloads[list(self.workloads)[index % len(self.workloads)]]
        self.change_others(self.reload)

    @precondition(lambda self: any("target" in keys for keys in self.workloads.values()))
    @rule(which=st.integers(0, 1))
    def retarget(self, which):
        targets = {"throughput": (100, 900), "latency": ("5ms", "1s"), "slowdown": ("1%", "40%")}
        for keys in self.workloads.values():
            if "target" in keys:
                keys["target"] = targets.get(keys["goal"], ("21W", "90W"))[which]
        self.change_others(self.reload)

    @rule(cap_watts=CAPS_WATTS)
    def set_cap(self, cap_watts):
        self.cap_watts = cap_watts
        self.disturb()
        self.reload()

    @precondition(lambda self: self.kubernetes)
    @rule(
        first=st.integers(0, 1), count=st.sampled_from([1, 1, 11]), goal=st.sampled_from(POD_GOALS), low=PRIORITIES
    )
    def declare_pods(self, first, count, goal, low):
        """Each has a priority of its own. They have no address, so no page is fetched."""
        for number in range(first, first + count):
            annotations = {f"dvfsd/{key}": value for key, value in goal.items()}
            metadata = {"uid": str(number), "namespace": "shop", "name": f"p{number}", "annotations": annotations}
            pod, inbox = summary({"metadata": metadata, "spec": {"priority": low + number}}), Inbox()
            stated = pod_goal(pod, self.cycle.config.kubernetes, inbox, allows_loopback=False)
            self.pods[number] = stated.workload, inbox
        self.change_others(self.declare)

    @precondition(lambda self: self.pods)
    @rule(count=st.sampled_from([1, 12]))
    def withdraw_pods(self, count):
        self.pods = dict(list(self.pods.items())[count:])
        self.change_others(self.declare)

    @rule(name=st.sampled_from(list(PROGRAMS)), duty=st.sampled_from([1.0, 0.3, 0.0]), serves=st.booleans())
    def start(self, name, duty=1.0, serves=False):
        path, cpus = PROGRAMS[name]
        for other in [other for other in self.running if PROGRAMS[other][1] == cpus]:
            self.stop(other)
        self.running[name] = program = self.tree.start(path, cpus, duty=duty, serves=serves)
        if name == "container":
            pid = program.tids[0]
            self.tree.put(f"proc/{pid}/cgroup", f"0::/{path}")
            self.tree.put(f"run/containers/storage/overlay-containers/{CONTAINER}/userdata/pidfile", pid)
        self.disturb()

    @rule(name=st.sampled_from(list(PROGRAMS)))
    def stop(self, name):
        if program := self.running.pop(name, None):
            self.tree.stop(program.path.rpartition("/")[2])
            self.disturb()

    @rule(status=st.sampled_from(["Discharging", "Charging"]), celsius=st.sampled_from([60, 85]))
    def change_surroundings(self, status, celsius):
        self.tree.put(f"{BATTERY}/status", status)
        self.tree.put(f"{ZONE}/temp", 1000 * celsius)
        self.disturb()

    @invariant()
    def status_can_be_served_and_shows_no_bug(self):
        status = self.cycle.status()
        assert status["errors"]["internal"] == 0, status["problems"]
        json.loads(json.dumps(status, allow_nan=False, ensure_ascii=False).encode())
        assert "dvfsd_" in render(status | {"steps": 0, "step_seconds": 0}).decode()

    def configuration(self):
        workloads = [{"name": name, **keys} for name, keys in self.workloads.items()]
        if self.cap_watts:
            workloads.append({"name": "cap", "goal": "power", "target": f"{self.cap_watts}W"})
        self.keys_used.update(*workloads)
        text = f'workload = {toml(workloads)}\n[counters]\nsource = "perf.prom"\n'.replace("SERVER", self.server)
        return config(self.tree.root, text + "[kubernetes]\n" * self.kubernetes)

    def reload(self):
        self.cycle.reload(self.configuration())

    def declare(self):
        self.cycle.declare("tenants", [workload for workload, _ in self.pods.values()])

    def disturb(self):
        self.cap_has_held, self.changed_at = False, None

    def change_others(self, change):
        if not self.cap_has_held:
            change()
            return
        before_khz = self.cap_ceilings_khz()
        change()
        assert (self.cap_ceilings_khz() <= before_khz).all(), "the cap's ceiling rose"
        self.changed_at = self.tree.now, self.tree.joules

    def cap_ceilings_khz(self):
        """For the highest priority and the lowest."""
        (cause,) = (cause for cause in self.cycle.caps.ceilings.causes if cause.power_cap == "cap")
        return cause.khz[[0, -1]]

    def check_energy_since_the_change(self):
        if self.changed_at:
            seconds, joules = self.tree.now - self.changed_at[0], self.tree.joules - self.changed_at[1]
            # The tree draws 10 W at rest, and 5 W more for each CPU that is busy at the top step.
            uncapped_watts = 10 + 5 * sum(len(each.cpus) * each.duty for each in self.running.values())
            grace_joules = REACTION_S * max(uncapped_watts - self.cap_watts, 0)
            assert joules <= HELD * self.cap_watts * seconds + grace_joules, "the cap was exceeded"

    def host_settings(self):
        uncore = {path.name: path.read_text().split()[0] for path in (self.tree.root / UNCORE).glob("*/m*_khz")}
        return self.tree.settings() | uncore


@pytest.fixture(scope="module")
def server():
    def answer(handler):
        handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nitems_total 1\n")

    with http_server(answer) as url:
        yield url.split("/")[2]


@pytest.fixture
def host(server):
    machine = Host(server)
    yield machine
    machine.teardown()


def play(host, *actions):
    for action, *arguments in actions:
        action(*arguments)
        host.status_can_be_served_and_shows_no_bug()


def workload_keys():
    """Those in the documentation's table, and all that the loader looks for."""
    table = (REPOSITORY / "docs/configuration.md").read_text().split("In each `[[workload]]`")[1].split("\n## ")[0]
    keys = {key for cell in re.findall(r"(?m)^\| (`.*?) \|", table) for key in re.findall(r"`(\w+)`", cell)}
    with (
        patch.object(Section, "has", autospec=True, side_effect=Section.has) as has,
        patch.object(Section, "get", autospec=True, side_effect=Section.get) as get,
    ):
        workload_of({}, "a test", Path(), "any", simulated=True)
    keys.update(call.args[1] for call in has.call_args_list + get.call_args_list)
    return keys.union(*(goal.options for goal in GOAL_KEYS.values()))


def test_every_workload_key_and_every_goal_is_exercised(host):
    host.begin(20, kubernetes=True, crowded=True)
    others = repeating(SUBJECTS), repeating(LIMITS), repeating(ON_BATTERY)
    for goal, *parts in zip(GOALS, *others, strict=False):
        play(host, (host.add_workload, "a", [goal, *parts], 1), (host.run, 1))
    # A budget takes the place of this machine's own cap. tests/budgets has its histories.
    assert host.keys_used == workload_keys() - {"budget", "budget_label", "fallback"}
    assert {keys.get("goal", "demand") for keys in GOALS} == set(GOAL_KEYS)


@pytest.mark.parametrize("origin", ["configuration", "pods"])
def test_a_cap_holds_while_more_than_nine_priorities_come_and_go(host, origin):
    host.begin(20, kubernetes=origin == "pods", crowded=True)
    if origin == "pods":
        come, go = (host.declare_pods, 0, 11, POD_GOALS[0], 1), (host.withdraw_pods, 12)
    else:
        come, go = (host.add_many_priorities, 11, 1), (host.remove_workloads, 0, 16)
    for change in (come, go):
        assert host.cap_has_held
        play(host, change, (host.run, 4))


def test_a_tight_cap_holds_while_it_learns_its_new_priorities(host):
    host.begin(17, kubernetes=False, crowded=True)
    assert host.cap_has_held
    play(host, (host.add_many_priorities, 9, 1), (host.run, 4))


@pytest.mark.parametrize(("examples", "steps"), [(12, 20), pytest.param(100, 40, marks=pytest.mark.slow)])
def test_any_history_keeps_the_cycle_sound_and_leaves_the_host_as_it_was(server, examples, steps):
    # Shrinking a failure would take minutes.
    chosen = settings(max_examples=examples, stateful_step_count=steps, phases=[Phase.generate])
    run_state_machine_as_test(lambda: Host(server), settings=chosen)
