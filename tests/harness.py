"""Ways to run the daemon: on a tree of files, on the simulator, and as a process."""

import os
import re
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import strategies as st
from rich.console import Console

import dvfsd
from cluster import free_port
from dvfsd.cli import main
from dvfsd.cli._goal_options import workload_from
from dvfsd.cli._status_view import view
from dvfsd.core.logs import Problems
from dvfsd.daemon import Cycle
from dvfsd.linux.knobs.steering import Steering
from dvfsd.linux.policies import discover
from dvfsd.linux.sysfs import Sysfs
from dvfsd.service.metrics import pieces
from dvfsd.sources.opening import open_text_source
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.compare import play_dvfsd, play_rival
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.scenario import load_scenario
from dvfsd_sim.score import Score, score

REPOSITORY = Path(__file__).parents[1]
FORMATS = REPOSITORY / "tests/formats"
THROUGHPUT = (
    '[[workload]]\nname = "app"\ngoal = "throughput"\ntarget = 500\nsource = "app.prom"\nmetric = "items_total"\n'
)
LATENCY = 'goal = "latency"\ntarget = "50ms"'
TOLERANT = '[[workload]]\ntolerance = "200%"\n'  # so that the ceiling comes far down
CAPPED = '[[workload]]\nmax_frequency = "1.2GHz"\n'
FLOORED = '[[workload]]\nmin_frequency = "2.8GHz"\n'


def config(root, text=""):
    (root / "dvfsd.toml").write_text(text)
    return dvfsd.load_config(root / "dvfsd.toml")


def program_goal(name, target=500, key="unit", more=""):
    last = name.rpartition("/")[2]
    keys = f'name = "{last[:3]}"\n{key} = "{name}"\ngoal = "throughput"\ntarget = {target}'
    return (
        f'[[workload]]\n{keys}\nsource = "{"%n" if "*" in name else last}.prom"\nmetric = "items_total"\n{more}\n'
    )


@contextmanager
def daemon_on(tree, text="", **options):
    with dvfsd.Daemon(config(tree.root, text), tree.root, **options) as daemon:
        yield daemon
        assert daemon.status()["errors"]["internal"] == 0


def found_in(tree):
    sysfs = Sysfs(tree.root)
    return discover(sysfs, Steering(sysfs, Problems(), dry_run=True).domain)


def abandon(daemon):
    """As SIGKILL would: descriptors close, and nothing is restored."""
    daemon._cycle.backend._held.close()


def render(status):
    return b"".join(pieces(status))


def screen(status):
    """What `dvfsd status` prints."""
    console = Console(width=200)
    with console.capture() as captured:
        console.print(view(status))
    return captured.get()


def state(daemon, index=0):
    return daemon.status()["workloads"][index]["state"]


def scenario(name, *, seconds=30, keys=None, load=None, **changes):
    base = load_scenario(name)
    workload = workload_from(keys, simulated=True) if keys else base.workload
    return replace(base, duration_s=seconds, workload=workload, load=replace(base.load, **load or {}), **changes)


@contextmanager
def simulated(chosen, configuration=None, seed=0, **options):
    """Yields the cycle, the plant, and `run(seconds)`, which returns watts and items a second."""
    backend, clock = SimBackend(chosen, seed, scored=True, **options), [0.0]
    plant = backend.plant

    def run(seconds):
        began, joules, done = plant.now, plant.joules, plant.app.done
        while plant.now < began + seconds - 1e-6:
            clock[0] = round(cycle.step(clock[0]), 6)
        return (plant.joules - joules) / (plant.now - began), (plant.app.done - done) / (plant.now - began)

    with Cycle(configuration or chosen.config(), backend, seed) as cycle:
        yield cycle, plant, run
        assert backend.problems.counts["internal"] == 0


class Result(NamedTuple):
    score: Score
    energy: float  # against the host left alone. dvfsd's own CPU time is charged, so doing nothing gives over 1
    ceiling: float  # its mean over time, as a share of the top step. Doing nothing gives 1


def against_the_host(chosen, seed=0):
    host, goal = play_rival(chosen, seed, lambda _: KERNEL_GOVERNORS[chosen.governor]()), chosen.workload.aim.goal
    plant, timeline = play_dvfsd(chosen, seed)
    ours, steps = score(plant, goal, host), timeline.columns()
    ceiling = float(np.average(steps["ceiling"], weights=steps["seconds"]))
    return Result(ours, ours.cost / score(host, goal, host).cost, ceiling)


def cli(*arguments):
    separate = {"mix_stderr": False} if "mix_stderr" in CliRunner.__init__.__code__.co_varnames else {}
    return CliRunner(**separate).invoke(
        main, list(map(str, arguments)), catch_exceptions=False, env={"COLUMNS": "80"}
    )


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
    return result


@contextmanager
def process(root, *arguments, env=None):
    """Its standard error is in `.log()`."""
    log_path = root / f"log-{time.monotonic_ns()}"
    argv = [sys.executable, "-m", "dvfsd", "--root", root, *arguments]
    with (
        log_path.open("w") as log,
        subprocess.Popen(argv, stderr=log, env=os.environ | (env or {}), start_new_session=True) as child,
    ):
        child.log = log_path.read_text
        try:
            yield child
        finally:
            child.kill()


@contextmanager
def service(root, *arguments, env=None):
    """`dvfsd run`, once it is serving. Its metrics are at `.url`."""
    with process(root, "run", "--listen", "127.0.0.1:0", *arguments, env=env) as child:
        child.url = eventually(lambda: re.search(r"metrics at (\S+)\n", child.log()))[1]
        eventually(lambda: list(root.glob("run/dvfsd/*.sock")))
        yield child


@contextmanager
def http_server(answer):
    """Serves on loopback, calling `answer(handler)` for each GET. Yields its URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer(self)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/metrics"
        finally:
            server.shutdown()


def damaged(data):
    """A strategy: `data` with a few bytes replaced by others."""
    damage = st.binary(max_size=4) | st.text('{}[]"\\=,.-+eE0 \n', max_size=4).map(str.encode)
    return st.builds(
        lambda at, cut, new: data[:at] + new + data[at + cut :],
        st.integers(0, len(data)),
        st.integers(0, 6),
        damage,
    )


def needs(program):
    """CI installs every program, so there a missing one is a failure."""
    return pytest.mark.skipif(not (shutil.which(program) or os.environ.get("CI")), reason=f"needs {program}")


def free_address():
    return f"127.0.0.1:{free_port()}"


@contextmanager
def running(*argv, **options):
    with subprocess.Popen(argv, stderr=subprocess.DEVNULL, **options) as program:
        try:
            yield program
        finally:
            program.terminate()


def source_of(root, keys, goal='goal = "throughput"\ntarget = 10'):
    """The source that these lines of configuration open."""
    return open_text_source(config(root, f"[[workload]]\n{goal}\n{keys}").workloads[0].aim.source)
