"""`dvfsd run` as a process."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from dvfsd import DvfsdError
from dvfsd.service.client import Connection, fetch_status, socket_path
from dvfsd.service.server import MOST_CLIENTS
from fake_linux.tree import TOP_KHZ
from harness import CAPPED, cli, eventually, process, service

CONFIG = "etc/dvfsd/dvfsd.toml"


def capped(tree, khz=1_200_000):
    return eventually(lambda: tree.limits()[1] == khz)


def status(tree):
    return fetch_status(tree.root, simulated=False)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_restores_and_exits_cleanly(tree, number):
    tree.put(CONFIG, CAPPED)
    with service(tree.root) as daemon:
        capped(tree)
        daemon.send_signal(number)
        assert daemon.wait() == 0
    assert tree.limits()[1] == TOP_KHZ


def test_restore_after_sigkill_works_even_with_numpy_broken(tree):
    tree.put(CONFIG, CAPPED)
    with service(tree.root):
        capped(tree)
    tree.put("broken/numpy.py", "raise ImportError('broken')")
    for arguments, code in ((["--help"], 0), (["status"], 1), (["restore"], 0)):
        with process(tree.root, *arguments, env={"PYTHONPATH": str(tree.root / "broken")}) as command:
            assert (command.wait(), "Traceback" in command.log()) == (code, False)
    assert tree.limits()[1] == TOP_KHZ


def test_ctrl_z_gives_the_host_back_until_continued(tree):
    tree.put(CONFIG, CAPPED)
    with service(tree.root) as daemon:
        capped(tree)
        daemon.send_signal(signal.SIGTSTP)
        os.waitid(os.P_PID, daemon.pid, os.WSTOPPED)
        assert tree.limits()[1] == TOP_KHZ
        daemon.send_signal(signal.SIGCONT)
        capped(tree)


def test_reload_notify_and_watchdog(tree):
    tree.put(CONFIG, CAPPED)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0dvfsd-test-{os.getpid()}")
        systemd.settimeout(30)

        def heard(word):
            return eventually(lambda: word in systemd.recv(999))

        with service(
            tree.root, env={"NOTIFY_SOCKET": f"@dvfsd-test-{os.getpid()}", "WATCHDOG_USEC": "400000"}
        ) as daemon:
            heard(b"READY=1")
            heard(b"WATCHDOG=1")
            for text, khz in ((CAPPED.replace("1.2", "1.6"), 1_600_000), ("nonsense", 1_600_000)):
                tree.put(CONFIG, text)
                daemon.send_signal(signal.SIGHUP)
                heard(b"RELOADING=1")
                heard(b"READY=1")
                capped(tree, khz)
            assert "keeping the old configuration" in daemon.log()


def test_a_reload_works_under_nohup(tree):
    tree.put(CONFIG, CAPPED)
    with ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, signal.SIG_IGN))
        daemon = stack.enter_context(service(tree.root))
        tree.put(CONFIG, CAPPED.replace("1.2", "1.6"))
        daemon.send_signal(signal.SIGHUP)
        capped(tree, 1_600_000)
        assert tree.limits()[1] == 1_600_000


def test_a_busy_port_is_reported_and_steering_goes_on(tree):
    tree.put(CONFIG, CAPPED)
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        process(tree.root, "run", "--listen", f"127.0.0.1:{taken.getsockname()[1]}") as daemon,
    ):
        capped(tree)
        assert daemon.log().count("Address already in use") == 1


def test_the_port_is_read_only_and_outlasts_slow_and_rude_clients(tree):
    with service(tree.root) as daemon, ExitStack() as stack:
        address = ("127.0.0.1", urlsplit(daemon.url).port)
        for number in range(2 * MOST_CLIENTS):
            stack.enter_context(socket.create_connection(address)).send(
                [b"GET /met", b"\xff" * 9000, b"\r\n\r\n"][number % 3]
            )
        steps = status(tree)["steps"]
        eventually(lambda: status(tree)["steps"] > steps + 3)
        assert b"dvfsd_policy_ceiling_hertz" in urllib.request.urlopen(daemon.url).read()
        for request, code in ((urllib.request.Request(daemon.url, b"x"), 405), (f"{daemon.url}/../x", 404)):
            with pytest.raises(urllib.error.HTTPError, match=str(code)):
                urllib.request.urlopen(request)


def test_a_held_goal_lasts_as_long_as_its_connection(tree):
    with service(tree.root):
        with Connection(socket_path(tree.root, harmless=False)) as connection:
            connection.ask("hold", workload={"max_frequency": "1.2GHz"})
            capped(tree)
        capped(tree, TOP_KHZ)
        for command, arguments, cause in (
            ("dance", {}, "not one that"),
            ("hold", {"workload": {"goal": 7}}, "not known"),
        ):
            with (
                Connection(socket_path(tree.root, harmless=False)) as connection,
                pytest.raises(DvfsdError, match=cause),
            ):
                connection.ask(command, **arguments)


def test_status_and_top_show_a_simulated_daemon_with_names_as_plain_text(tmp_path):
    (tmp_path / "odd.toml").write_text('[[workload]]\nname = "[bold]\\"x\\\\"')
    with service(tmp_path, "--simulate", "--config", tmp_path / "odd.toml") as daemon:
        text = cli("--root", tmp_path, "status").stdout
        frames = cli("--root", tmp_path, "top", "--json", "-n", 2, "--interval", "0.1s").stdout.splitlines()
        assert rb'workload="[bold]\"x\\"' in urllib.request.urlopen(daemon.url).read()
    assert '[bold]"x\\: demand' in text
    assert max(map(len, text.splitlines())) <= 80
    assert [json.loads(frame)["simulated"] for frame in frames] == [True, True]


def test_run_loads_no_terminal_or_chart_library_and_no_blas_threads():
    code = (
        "import os, sys; from dvfsd.cli import main; main.get_command(None, 'run');"
        "print({'rich', 'matplotlib'} & set(sys.modules),"
        "len(os.listdir('/proc/self/task')), os.getenv('OMP_NUM_THREADS'))"
    )
    clean = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env=clean) == "set() 1 None\n"


def test_the_soft_limit_on_descriptors_is_raised(tree):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    try:
        with service(tree.root) as daemon:
            assert resource.prlimit(daemon.pid, resource.RLIMIT_NOFILE)[0] == min(hard, 2**16)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
