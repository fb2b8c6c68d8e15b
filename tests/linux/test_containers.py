"""Containers, against Podman's records and a stand-in for Docker's socket. The lab runs the real ones."""

import json
import os
import threading
import time
from contextlib import contextmanager, nullcontext
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingUnixStreamServer

import pytest

from dvfsd.core.errors import ConfigError, PresenceError
from dvfsd.linux.programs.runtimes import running_container
from dvfsd.linux.sysfs import Sysfs
from dvfsd.service.client import short_address
from dvfsd.sources.container_log import JournalFollower
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ
from harness import cli, config, daemon_on, eventually

FIRST, SECOND = "db12" * 16, "77ab" * 16
ROOTLESS = "user.slice/user-1000.slice/user@1000.service/docker.service"
GOAL = '[[workload]]\ncontainer = "shop-web-1"\ngoal = "throughput"\ntarget = 50\nsource = "container:log"'


@pytest.fixture
def tree(tmp_path):
    return SharedTree(tmp_path, 4)


def start(tree, cgroup, cpu=1):
    program = tree.start(cgroup, [cpu])
    tree.put(f"proc/{program.tids[0]}/cgroup", f"0::/{cgroup}/container")
    return program


def start_podman(tree, id_, graph="var/lib/containers/storage"):
    program = start(tree, f"machine.slice/libpod-{id_}.scope")
    tree.put(f"{graph}/overlay-containers/containers.json", json.dumps([{"id": id_, "names": ["shop-web-1"]}]))
    tree.put(f"run/containers/storage/overlay-containers/{id_}/userdata/pidfile", program.tids[0])
    return program


@contextmanager
def docker(tree, containers, gate=None):
    """As Docker does, it takes any prefix of an id."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked = self.path.split("/")[2]
            found = [c for c in containers if c["Name"] == f"/{asked}" or c["Id"].startswith(asked)]
            if not gate or gate.wait():
                head = f"HTTP/1.0 {200 if found else 404} x\r\n\r\n"
                self.wfile.write(
                    (head + json.dumps(found[0] if found else {"message": "No such container"})).encode()
                )

    (tree.root / "run").mkdir(exist_ok=True)
    with (
        short_address(tree.root / "run/docker.sock") as address,
        ThreadingUnixStreamServer(address, Handler) as server,
    ):
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def start_docker(tree, id_, cpu=1, driver="json-file"):
    program, log = start(tree, f"system.slice/docker-{id_}.scope", cpu), f"var/lib/docker/{id_}.log"
    tree.put(log, "")
    state = {"State": {"Pid": program.tids[0]}, "HostConfig": {"LogConfig": {"Type": driver}}}
    return program, {"Id": id_, "Name": "/shop-web-1", "LogPath": f"/{log}", **state}


def play(tree, daemon, seconds, program=None, log=None):
    """Returns the lines a second that the program has logged, which is one for every ten items."""
    began, first = tree.now, program and int(program.items / 10)
    while tree.now < began + seconds:
        before = program and int(program.items / 10)
        tree.play(daemon.step, 0.01, 0.0)
        if program:
            with open(f"{tree.root}{log}", "a") as file:
                file.write('{"log":"done\\n","stream":"stdout"}\n' * (int(program.items / 10) - before))
    return program and (int(program.items / 10) - first) / (tree.now - began)


def row(daemon):
    return daemon.status()["workloads"][0]


def test_a_docker_container_is_held_through_its_log_and_a_re_creation(tree):
    containers = []
    tree.start("build.service", [3])
    with docker(tree, containers), daemon_on(tree, GOAL) as daemon:
        for id_, cpu in ((FIRST, 1), (SECOND, 2)):
            program, facts = start_docker(tree, id_, cpu)
            containers[:] = [facts]
            eventually(lambda: play(tree, daemon, 1) or row(daemon)["program"])
            play(tree, daemon, 20, program, facts["LogPath"])
            assert play(tree, daemon, 10, program, facts["LogPath"]) == pytest.approx(50.5, rel=0.03)
            assert (row(daemon)["state"], tree.ceilings_khz()[3]) == ("met", TOP_KHZ)
            tree.stop(f"docker-{id_}.scope")
            play(tree, daemon, 3)
            assert (row(daemon)["state"], tree.ceilings_khz()) == ("idle", [TOP_KHZ] * 4)


@pytest.mark.parametrize(
    ("name", "found"), [("shop-web-1", True), (FIRST[:12], True), ("db", False), ("x", False)]
)
@pytest.mark.parametrize("runtime", ["docker", "podman"])
def test_a_name_or_a_short_id_finds_the_whole_container(tree, runtime, name, found):
    program, facts = start_docker(tree, FIRST) if runtime == "docker" else (start_podman(tree, FIRST), None)
    with docker(tree, [facts] if facts else []):
        container = running_container(Sysfs(tree.root), name)
    assert (container and container.cgroup) == (program.path if found else None)


def test_podmans_store_may_be_moved_and_its_pid_file_stale(tree):
    tree.put("etc/containers/storage.conf", '[storage]\ngraphroot = "/srv/images"')
    program = start_podman(tree, FIRST, "srv/images")
    assert running_container(Sysfs(tree.root), "shop-web-1").log_driver == "journald"
    tree.put(f"proc/{program.tids[0]}/cgroup", "0::/system.slice/sshd.service")
    assert running_container(Sysfs(tree.root), "shop-web-1") is None


def test_an_absent_runtime_is_a_problem_and_a_stopped_docker_is_not_started(tree):
    with daemon_on(tree, GOAL) as daemon:
        problems = eventually(lambda: play(tree, daemon, 1) or daemon.status()["problems"])
        assert "Docker is not running" in problems[0] and row(daemon)["state"] == "no_data"
    (tree.root / "run/systemd/system").mkdir(parents=True)
    with docker(tree, [start_docker(tree, FIRST)[1]]), pytest.raises(PresenceError, match="not running"):
        running_container(Sysfs(tree.root), "shop-web-1")


def test_a_runtime_that_hangs_holds_up_no_step(tree):
    with docker(tree, [], gate := threading.Event()), daemon_on(tree, GOAL) as daemon:
        play(tree, daemon, 20)
        problems = daemon.status()["problems"]
        gate.set()
    assert "does not answer" in problems[0]


def test_the_probe_says_what_it_found_and_which_log_cannot_be_read(tree):
    tree.put("c.toml", GOAL)
    with docker(tree, [start_docker(tree, FIRST, driver="local")[1]]):
        done = cli("--root", tree.root, "check-config", "--probe", tree.root / "c.toml")
    assert f"matches the cgroup system.slice/docker-{FIRST}" in done.stdout
    assert "the log driver local cannot be read" in done.stderr


@pytest.mark.parametrize(
    ("text", "mistake"),
    [
        (GOAL.replace('container = "shop-web-1"', ""), "needs container"),
        (f'{GOAL}\nunit = "a.service"', "cannot go with unit"),
        (GOAL.replace("shop-web-1", "../images/x"), "is not a container's name"),
        (GOAL.replace(":log", ":shop"), 'write source = "container:log"'),
    ],
)
def test_mistakes_are_named(tmp_path, text, mistake):
    with pytest.raises(ConfigError, match=mistake):
        config(tmp_path, text)


def test_the_journals_split_and_unprintable_lines_are_made_whole(tmp_path, monkeypatch):
    entries = [
        {"MESSAGE": "to", "CONTAINER_PARTIAL_MESSAGE": "true"},
        {"MESSAGE": "ok 7ms\n"},
        {"MESSAGE": [255, 33]},
    ]
    (tmp_path / "entries").write_text("".join(f"{json.dumps(entry)}\n" for entry in entries))
    (tmp_path / "journalctl").write_text(
        f'#!/bin/sh\necho "$@" >{tmp_path}/asked; cat {tmp_path}/entries; exec sleep 60'
    )
    (tmp_path / "journalctl").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    follower, lines = JournalFollower(tmp_path, FIRST), []
    eventually(lambda: lines.extend(follower.lines(time.monotonic())) or len(lines) > 1)
    follower.close()
    assert lines == [b"took 7ms", b"\xff!"]
    assert {"_UID=0", f"CONTAINER_ID_FULL={FIRST}"} <= set((tmp_path / "asked").read_text().split())


@pytest.mark.parametrize("store", ["var/lib/containers/storage", "run/containers/storage", "srv/store"])
def test_podmans_passing_containers_are_found_in_any_store(tree, store):
    start_podman(tree, FIRST, store)
    (records := tree.root / store / "overlay-containers/containers.json").rename(
        records.with_stem("volatile-containers")
    )
    if store == "srv/store":
        tree.put("etc/containers/storage.conf", '[storage]\ngraphroot = "/srv/old"')
        tree.put("etc/containers/storage.conf.d/50-site.conf", '[storage]\ngraphroot = "/srv/store"')
    assert running_container(Sysfs(tree.root), "shop-web-1").id == FIRST


@pytest.mark.parametrize(
    ("unit", "is_asked"), [("system.slice/snap.docker.dockerd.service", True), (ROOTLESS, False)]
)
def test_docker_is_asked_without_its_usual_pid_file_only_while_roots_own_is_running(tree, unit, is_asked):
    for path, text in {
        "run/systemd/system/a": "",
        "proc/9/comm": "dockerd",
        f"sys/fs/cgroup/{unit}/cgroup.procs": 9,
    }.items():
        tree.put(path, text)
    with docker(tree, []), nullcontext() if is_asked else pytest.raises(PresenceError, match="not running"):
        assert running_container(Sysfs(tree.root), "shop-web-1") is None
