"""The cost of following programs. The threads are real; only their cgroups are files, so no root is needed."""

import math
import os
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import dvfsd
from bench.live import Usage, daemon_on, loaded, running, usage_of
from bench.steps import host
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ, Tree

_PROGRAM = """import sys, threading, time
threading.stack_size(2**16)
for _ in range(int(sys.argv[1])):
    threading.Thread(target=time.sleep, args=(1e6,), daemon=True).start()
print(flush=True)
while True:
    end = time.thread_time() + float(sys.argv[2]) / 50
    while time.thread_time() < end: pass
    time.sleep(0.02 if float(sys.argv[2]) else 1e6)"""


def four_programs(goal: str = "") -> str:
    return "".join(f'[[workload]]\nunit = "p{k}.service"\n{goal}\n' for k in range(4))


def four_on_cpus(goal: str = "") -> str:
    return "".join(f'[[workload]]\ncpus = "{2 * k}-{2 * k + 1}"\n{goal}\n' for k in range(4))


@contextmanager
def _programs(sleepers: Sequence[int], duty: float) -> Iterator[list[subprocess.Popen[str]]]:
    with ExitStack() as stack:
        cpus = sorted(os.sched_getaffinity(0))[:4]
        programs = [stack.enter_context(running(["-c", _PROGRAM, str(count), str(duty)])) for count in sleepers]
        for number, program in enumerate(programs):
            assert program.stdout and program.stdout.readline()
            os.sched_setaffinity(program.pid, {cpus[number % len(cpus)]})
        yield programs


def _make_units(tree: Tree, pids: Sequence[int]) -> None:
    """Their CPUs in the tree are as busy as the programs really are. The other CPUs have bystanders."""
    folders = [f"sys/fs/cgroup/system.slice/p{k}.service" for k in range(len(pids))]
    tree.put("sys/fs/cgroup/cgroup.controllers", "")
    for folder, pid in zip(folders, pids, strict=True):
        tree.put(f"{folder}/cgroup.procs", pid)
        tree.put(f"{folder}/cgroup.threads", "\n".join(tids := os.listdir(f"/proc/{pid}/task")))
        for tid in tids:
            (tree.root / "proc" / tid).symlink_to(f"/proc/{tid}")
    advance, cpus = tree.advance, [min(os.sched_getaffinity(pid)) for pid in pids]
    booked_s = dict.fromkeys(cpus, math.nan)

    def with_programs(seconds: float, load: float | Sequence[float]) -> None:
        run_s = dict.fromkeys(cpus, 0.0)
        needs = [load] * len(tree.policies) if isinstance(load, int | float) else list(load)
        for folder, pid, cpu in zip(folders, pids, cpus, strict=True):
            run_ns = int(Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0])
            tree.put(f"{folder}/cpu.stat", f"usage_usec {run_ns // 1000}")
            run_s[cpu] += run_ns / 1e9
        for cpu, total_s in run_s.items():
            busy_s = min(total_s - booked_s[cpu], seconds) if seconds else 0.0
            booked_s[cpu] = booked_s[cpu] + busy_s if seconds else total_s
            needs[cpu] = busy_s / (seconds or 1.0) * tree.limits(cpu)[1] / TOP_KHZ
        advance(seconds, needs)

    vars(tree).update(advance=with_programs, choose=lambda number, wanted_khz, low, high: high)
    tree.advance(0.0, 0.0)


def usages(configs: Sequence[tuple[str, Sequence[int]]], seconds: float, duty: float) -> list[Usage]:
    """Of daemons side by side at 8 policies, each with a configuration and its programs' sleeping threads."""
    with ExitStack() as stack:
        pids = []
        for config, sleepers in configs:
            tree, programs = stack.enter_context(host(8, config)), _programs(sleepers, duty)
            _make_units(tree, [program.pid for program in stack.enter_context(programs)])
            stack.enter_context(loaded(tree, None if duty else 0.0))
            pids.append(stack.enter_context(daemon_on(tree))[0].pid)
        time.sleep(10)
        used = usage_of(pids, seconds)
    assert not duty or min(usage.wakeups_per_s for usage in used) > 3, "a daemon took its programs for idle"
    return used


def many_workloads_step_s(cpus: int, workloads: int, steps: int = 60) -> float:
    """On a tree of files. Each is a job of two threads under `throughput`, beside a bystander."""
    with TemporaryDirectory(dir="/dev/shm") as folder:
        tree, costs_s = SharedTree(Path(folder), cpus, rapl=True), []
        for number in range(workloads):
            tree.start(f"job@{number}.service", [2 * number, 2 * number + 1])
        tree.start("build.service", range(cpus - 8, cpus))
        goal = 'goal = "throughput"\ntarget = 600\nsource = "%n.prom"\nmetric = "items_total"'
        tree.put("dvfsd.toml", f'[[workload]]\nunit = "job@*.service"\n{goal}')
        with dvfsd.Daemon(dvfsd.load_config(tree.root / "dvfsd.toml"), tree.root) as daemon:
            for _ in range(2 * steps):
                began = time.process_time()
                wake = daemon.step(tree.now)
                costs_s.append(time.process_time() - began)
                tree.advance(wake - tree.now)
            assert [row["state"] for row in daemon.status()["workloads"]] == ["met"] * workloads
    return sum(costs_s[steps:]) / steps
