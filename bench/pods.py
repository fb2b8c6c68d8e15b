"""A crowded node, against a real API server: whether steps stay on time, and memory flat, while pods come and go.

Usage: python -m bench.pods [SECONDS]     etcd, kube-apiserver and kubectl must be on the PATH.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import deque
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path
from typing import ClassVar, NamedTuple

import psutil

from cluster import Cluster, free_port
from fake_linux.shared import Program, SharedTree
from fake_linux.tree import TOP_KHZ

PODS, ANNOTATED, REPLACED_PER_S, CPUS, INTERVAL_S = 250, 50, 4, 64, 0.1
_HOSTILE_PAGES, _MOST_GROWTH = 5, 1.05
# A pod lives for about twenty seconds, and is steered for only once its goal has measured it.
_LEAST_STEERING = ANNOTATED / 2
_MANIFESTS = Path(__file__).parents[1] / "packaging/kubernetes"
# It does nothing but wake on time, and so shows how often this machine cannot.
_BARE_LOOP = f"""
import time
while True:
    due = time.monotonic() + 0.01
    time.sleep(0.01)
    if time.monotonic() - due > {INTERVAL_S} / 2:
        print(flush=True)
"""


# The daemon compares each thread's run time with its own clock, so those files must keep real time. Every working
# thread is always busy, so one file can stand for all their schedstat, and one for all their cgroups' cpu.stat.
_RUN_TIME = """
import os, sys, time
schedstat, cpu_stat = (os.open(path, os.O_WRONLY) for path in sys.argv[1:])
while True:
    os.pwrite(schedstat, b"%20d 0 0" % time.monotonic_ns(), 0)
    os.pwrite(cpu_stat, b"usage_usec %20d" % (time.monotonic_ns() // 1000), 0)
    time.sleep(0.002)
"""


class _RealTimeTree(SharedTree):
    def __init__(self, root: Path) -> None:
        super().__init__(root, CPUS, rapl=True)
        self.run_time_files = root / "schedstat", root / "cpu.stat"
        self.put("schedstat", f"{0:20} 0 0")
        self.put("cpu.stat", f"usage_usec {0:20}")

    def put(self, path: str, value: object) -> None:
        if not path.endswith(("/schedstat", "/cpu.stat")):
            super().put(path, value)
        elif not (link := self.root / path).exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(self.root / link.name)


class _Pages(BaseHTTPRequestHandler):
    """A pod's page is at its own name."""

    programs: ClassVar[dict[str, Program]] = {}

    def do_GET(self) -> None:
        with suppress(OSError):
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
            if self.path == "/hostile":
                self.wfile.write(b"".join(b'items_total{a="%d",b="",c="",d=""} 1\n' % k for k in range(90_000)))
            elif program := self.programs.get(self.path[1:]):
                self.wfile.write(b"items_total %d\n" % program.items)

    def log_message(self, *_: object) -> None:
        pass


class Node:
    """Only the annotated pods work, each on a CPU of its own. The tree stands in for kubelet and kernel."""

    def __init__(self, cluster: Cluster, root: Path, port: int) -> None:
        self._cluster, self._port, self._numbers = cluster, port, count()
        self.tree, self._lock = _RealTimeTree(root), threading.Lock()
        self.tree.exports_counters, self._free_cpus = True, deque(range(CPUS))
        self._pods: dict[bool, deque[tuple[str, str, str]]] = {True: deque(), False: deque()}

    def add(self, *, annotated: bool, hostile: bool = False) -> None:
        number = next(self._numbers)
        namespace, name = "hostile" if hostile else "shop", f"pod-{number}"
        page = {"metric": "items_total", "port": str(self._port), "path": "/hostile" if hostile else f"/{name}"}
        goals = [{"goal": "throughput", "target": "600", **page}, {"goal": "slowdown", "target": "20%"}]
        goal = goals[0 if hostile else number // 2 % len(goals)] if annotated else {}
        cgroup = self._cluster.add_pod(namespace, name, goal, "127.0.0.1")
        if annotated:
            with self._lock:
                _Pages.programs[name] = self.tree.start(cgroup, [self._free_cpus.popleft()])
        if not hostile:
            self._pods[annotated].append((namespace, name, cgroup))

    def replace(self, *, annotated: bool) -> None:
        namespace, name, cgroup = self._pods[annotated].popleft()
        self._cluster.delete_pod(namespace, name)
        if annotated:
            with self._lock:
                self._free_cpus += _Pages.programs.pop(name).cpus
                self.tree.stop(cgroup.rpartition("/")[2])
        self.add(annotated=annotated)

    def steering(self) -> int:
        """How many pods run under a lowered ceiling."""
        with self._lock:
            ceilings_khz = self.tree.ceilings_khz()
            return sum(ceilings_khz[program.cpus[0]] < TOP_KHZ for program in self.tree.programs.values())

    def run(self, stop: threading.Event) -> None:
        began = time.monotonic()
        while not stop.wait(INTERVAL_S / 2):
            with self._lock:
                self.tree.advance(time.monotonic() - began - self.tree.now)


class Sample(NamedTuple):
    bytes: int  # of the daemon and its helpers
    cpu_s: float
    metrics: dict[str, float]
    pods: int
    steering: int


def _sample(daemon: psutil.Process, url: str, steering: int) -> Sample:
    with urllib.request.urlopen(url) as reply:
        page = reply.read().decode()
    family, plain = [daemon, *daemon.children()], re.findall(r'(?m)^dvfsd_(\w+(?:\{kind="\w+"\})?) (\S+)', page)
    # Without the libraries' pages, which the kernel drops and reads again as it likes.
    memory = sum(info.rss - info.shared for info in (each.memory_info() for each in family))
    cpu_s = sum(sum(each.cpu_times()[:2]) for each in family)
    return Sample(
        memory,
        cpu_s,
        {name: float(value) for name, value in plain},
        len(set(re.findall('pod="(.*?)"', page))),
        steering,
    )


def main(seconds: int) -> bool:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm", ignore_cleanup_errors=True)))
        cluster = stack.enter_context(Cluster(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        cluster.kubectl("apply", "-k", _MANIFESTS)
        cluster.give_token(root)
        for namespace in ("shop", "hostile"):
            cluster.add_namespace(namespace)
        pages = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), _Pages))
        node, address = Node(cluster, root, pages.server_port), f"127.0.0.1:{free_port()}"
        for number in range(PODS):
            node.add(annotated=number < ANNOTATED, hostile=number < _HOSTILE_PAGES)
        settings = f'[metrics]\nlisten = "{address}"\npublic = true\n[kubernetes]\nnode = "node"\n'
        node.tree.put("etc/dvfsd/dvfsd.toml", f'{settings}[counters]\nsource = "{root}/perf.prom"')
        node.tree.advance(0.0)

        run_time = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", _RUN_TIME, *node.tree.run_time_files])
        )
        stack.callback(run_time.kill)
        argv, bare_log = [sys.executable, "-m", "dvfsd", "--root", str(root), "run"], root / "bare"
        log = stack.enter_context((root / "log").open("w"))
        daemon = stack.enter_context(psutil.Popen(argv, env=os.environ | cluster.environment, stderr=log))
        bare = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", _BARE_LOOP], stdout=stack.enter_context(bare_log.open("w")))
        )
        stack.callback(bare.kill)
        stack.callback(daemon.terminate)
        os.nice(10)
        threading.Thread(target=pages.serve_forever, daemon=True).start()
        (mover := threading.Thread(target=node.run, args=(stop := threading.Event(),))).start()
        stack.callback(mover.join)
        stack.callback(stop.set)

        samples, began = list[Sample](), time.monotonic()
        for second in range(1, seconds + 1):
            for turn in range(REPLACED_PER_S):
                node.replace(annotated=bool(turn % 2))
            time.sleep(max(began + second - time.monotonic(), 0.0))
            if second % 5 == 0:
                samples.append(_sample(daemon, f"http://{address}/metrics", node.steering()))
        return _judged(samples, len(bare_log.read_text()), time.monotonic() - began)


def _judged(samples: list[Sample], bare_late: int, seconds: float) -> bool:
    # The least in each span, since a page that is being read takes some megabytes for a moment.
    third, last = len(samples) // 3, samples[-1]
    earlier, later = (min(each.bytes for each in span) for span in (samples[third:-third], samples[-third:]))
    steps, late = last.metrics["step_duration_seconds_count"], last.metrics["late_steps_total"]
    growth, step_s = later / earlier, last.metrics["step_duration_seconds_sum"] / steps
    print(f"{PODS} pods, {last.pods} with a goal, {REPLACED_PER_S} replaced each second, for {seconds:.0f} s")
    steering = statistics.median(each.steering for each in samples[third:])
    print(f"pods under a lowered ceiling: {steering:.0f}")
    print(f"late by an interval: {late:.0f} of {steps:.0f} steps; a bare loop, by half of one: {bare_late} times")
    print(f"a step takes {step_s / INTERVAL_S:.2f} intervals; with the helpers, {last.cpu_s / seconds:.2f} CPUs")
    print(f"own memory: {later / 2**20:.0f} MiB in the last third, {growth:.3f} times that of the second third")
    sound = not last.metrics['errors_total{kind="internal"}'] and abs(last.pods - ANNOTATED) <= 2 * REPLACED_PER_S
    return sound and steering >= _LEAST_STEERING and late <= bare_late and growth < _MOST_GROWTH


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 180))
