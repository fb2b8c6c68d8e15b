"""What 250 goals on 256 CPUs cost while they steer, in virtual time on a tree of files.

Usage: python -m bench.many_goals [COMMIT]     The cost is compared with that of COMMIT, in the same run.
"""

import json
import logging
import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import dvfsd
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ

GOALS, CPUS, RELEASE, MOST_RATIO = 250, 256, "373dcf2", 0.25
_SETTLE_S, _TIMED_S = 60.0, 30.0
# A goal counts as steering if its program's mean ceiling is below this share of the top step.
_LOWERED = 0.95
_REPOSITORY = Path(__file__).parents[1]
KEYS = {
    "throughput": 'target = 600\nsource = "%n.prom"\nmetric = "items_total"',
    "slowdown": 'target = "20%"',
    "latency": 'target = "50ms"\nsource = "%n.prom"\nmetric = "api_seconds"',
    "demand": 'tolerance = "50%"',
}


class Cost(NamedTuple):
    cpu_share: float
    starting_cpu_share: float  # before the goals have settled
    longest_step_s: float
    steering: int  # the goals that are met, with a lowered ceiling


def crowded_host(root: Path, goals: int = GOALS, cpus: int = CPUS) -> SharedTree:
    """Each goal has one thread on a CPU of its own. The four kinds alternate, and a bystander has one CPU."""
    tree, kinds = SharedTree(root, cpus, rapl=True), list(KEYS)
    tree.exports_counters = True
    for cpu in range(goals):
        kind = kinds[cpu % len(kinds)]
        serves = kind in ("latency", "demand")
        tree.start(f"{kind}@{cpu}.service", [cpu], duty=0.25 if serves else 1.0, serves=serves)
    tree.start("build.service", [cpus - 1])
    tables = (f'[[workload]]\nunit = "{kind}@*.service"\ngoal = "{kind}"\n{keys}\n' for kind, keys in KEYS.items())
    tree.put("dvfsd.toml", '[counters]\nsource = "perf.prom"\n' + "".join(tables))
    return tree


def measure(goals: int = GOALS, cpus: int = CPUS) -> Cost:
    """Of whichever dvfsd is imported. Only its public names are used."""
    logging.disable(logging.WARNING)
    with TemporaryDirectory(dir="/dev/shm") as folder:
        tree, random = crowded_host(Path(folder), goals, cpus), np.random.default_rng(0)
        services = [program for program in tree.programs.values() if program.serves]
        steps_s, starting_s, khz_seconds = [], 0.0, np.zeros(cpus)
        with dvfsd.Daemon(dvfsd.load_config(tree.root / "dvfsd.toml"), tree.root) as daemon:
            while tree.now < _SETTLE_S + _TIMED_S:
                began = time.process_time()
                seconds = daemon.step(tree.now) - tree.now
                if tree.now >= _SETTLE_S:
                    steps_s.append(time.process_time() - began)
                    khz_seconds += seconds * np.array(tree.ceilings_khz())
                else:
                    starting_s += time.process_time() - began
                for service, duty in zip(services, random.normal(0.25, 0.03, len(services)), strict=True):
                    service.duty = duty
                tree.advance(seconds)
            states = {row["program"]["name"]: row["state"] for row in daemon.status()["workloads"]}
    lowered = khz_seconds < _LOWERED * TOP_KHZ * _TIMED_S
    tally = Counter((state, bool(lowered[tree.programs[name].cpus[0]])) for name, state in states.items())
    return Cost(sum(steps_s) / _TIMED_S, starting_s / _SETTLE_S, max(steps_s), tally["met", True])


def measure_commit(commit: str) -> Cost:
    """The same host and programs, steered by the package as it was at that commit."""
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", _REPOSITORY, "archive", commit, "dvfsd"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        path = os.pathsep.join([folder, str(_REPOSITORY), str(_REPOSITORY / "sim")])
        code = "import json, bench.many_goals as b; print(json.dumps(b.measure()))"
        printed = subprocess.check_output(
            [sys.executable, "-P", "-c", code], env=os.environ | {"PYTHONPATH": path}
        )
    return Cost(*json.loads(printed))


def main(commit: str) -> bool:
    costs = {commit: measure_commit(commit), "this tree": measure()}
    for name, (cpu_share, starting, longest_s, steering) in costs.items():
        print(f"{name}: {cpu_share:.3f} CPUs once settled, and {starting:.3f} before that")
        print(f"  its longest step takes {1e3 * longest_s:.0f} ms, and {steering} goals are steering")
    ratio = costs["this tree"].cpu_share / costs[commit].cpu_share
    print(f"ratio: {ratio:.2f}, where at most {MOST_RATIO} is wanted")
    return ratio <= MOST_RATIO and costs["this tree"].steering == GOALS


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1] if len(sys.argv) > 1 else RELEASE))
