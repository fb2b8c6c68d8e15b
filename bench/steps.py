"""The cost of a step, in virtual time on a tree of files."""

import gc
import resource
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from filterpy.kalman import KalmanFilter

import dvfsd
from dvfsd.core.arrays import Array
from dvfsd.core.readings import Counts
from dvfsd.linux.backend import LinuxBackend
from fake_linux.tree import TOP_KHZ, Tree, policy_path


@contextmanager
def host(policies: int, config: str = "") -> Iterator[Tree]:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        tree = Tree(
            Path(folder),
            [[cpu] for cpu in range(policies)],
            driver="intel_pstate",
            governor="powersave",
            rapl=True,
        )
        tree.put("dvfsd.toml", config)
        tree.exports_counters, tree.exports_latency = "perf.prom" in config, "api.prom" in config
        tree.queues = True
        yield tree


def loads(policies: int) -> Iterator[list[float]]:
    """Each policy has a level of its own, and noise."""
    random = np.random.default_rng(0)
    levels = random.uniform(0.1, 0.6, policies)
    while True:
        yield (levels + random.normal(0, 0.07, policies)).clip(0.02, 1).tolist()


def _seconds_per_step(tree: Tree, step: Callable[[float], float], steps: int) -> float:
    costs, load = [], loads(len(tree.policies))
    for _ in range(steps + 60):
        began = time.process_time()
        wake = step(tree.now)
        costs.append(time.process_time() - began)
        tree.advance(wake - tree.now, next(load))
    return float(np.mean(costs[60:]))


def dvfsd_step_s(policies: int, steps: int, config: str = "", load: float | None = None) -> float:
    with (
        host(policies, config) as tree,
        dvfsd.Daemon(dvfsd.load_config(tree.root / "dvfsd.toml"), tree.root) as daemon,
    ):
        if load:
            advance = tree.advance
            vars(tree)["advance"] = lambda seconds, _: advance(seconds, load)
        seconds = _seconds_per_step(tree, daemon.step, steps)
        assert daemon.status()["workloads"][0]["state"] != "no_data", "the goal was not at work"
        assert daemon.status()["workloads"][0]["cpus"] == f"0-{policies - 1}", "not every policy was steered"
        return seconds


@contextmanager
def free_counters() -> Iterator[None]:
    """Counters that cost next to nothing to read, with eight unlike programs among the CPUs."""

    def open_counters(backend: LinuxBackend, spec: object, cpus: Sequence[int]) -> SimpleNamespace:
        stalls, random = np.arange(len(cpus)) % 8 / 10, np.random.default_rng(0)
        noise = cycle(random.lognormal(0, 0.02, (97, len(cpus))))

        def poll(now: float, wanted: Array) -> Counts:
            shares = backend._band.ceiling_khz / TOP_KHZ
            seconds = (1 - stalls) / shares + stalls
            return Counts(TOP_KHZ * 100 * (2 - 2 * stalls) / seconds * next(noise), TOP_KHZ * 100 * shares)

        return SimpleNamespace(poll=poll, close=lambda: None)

    with patch.object(LinuxBackend, "open_counters", open_counters):
        yield


def textbook_step_s(policies: int, steps: int) -> float:
    """The obvious daemon: a filterpy filter for each policy, and a file opened for each value."""
    with host(policies) as tree:
        filters = {number: KalmanFilter(dim_x=2, dim_z=1) for number in tree.policies}
        idle_ticks, ceilings = dict.fromkeys(filters, 0), dict.fromkeys(filters, TOP_KHZ)
        for kalman in filters.values():
            kalman.F, kalman.H, kalman.Q = np.array([[1, 0.1], [0, 0.9]]), np.eye(1, 2), np.eye(2) / 50

        def step(now: float) -> float:
            rows = [line.split() for line in (tree.root / "proc/stat").read_text().splitlines()]
            for number, kalman in filters.items():
                before, idle_ticks[number] = idle_ticks[number], int(rows[number + 1][4])
                khz = int((tree.root / policy_path(number, "scaling_cur_freq")).read_text())
                kalman.predict()
                kalman.update(max(1 - (idle_ticks[number] - before) / 10, 0) * khz)
                ceiling = int(min(max(round(kalman.x[0, 0] + 0.25 * TOP_KHZ, -5), 1e6), TOP_KHZ))
                if ceiling != ceilings[number]:
                    ceilings[number] = ceiling
                    (tree.root / policy_path(number, "scaling_max_freq")).write_text(f"{ceiling}\n")
            return now + 0.1

        return _seconds_per_step(tree, step, steps)


def heap_bytes(policies: int) -> int:
    with host(policies) as tree:
        config = dvfsd.load_config(tree.root / "dvfsd.toml")
        # This empties the free lists, whose reuse would hide part of the smaller heap.
        gc.collect()
        tracemalloc.start()
        with dvfsd.Daemon(config, tree.root) as daemon:
            for _ in range(4):
                tree.advance(daemon.step(tree.now) - tree.now + 0.9, 0.2)
            size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    return size


@contextmanager
def descriptor_limit(limit: int) -> Iterator[None]:
    usual = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, usual)
