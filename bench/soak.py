"""Days of simulated time with random faults, through the Linux backend. Fails on an error or a leak."""

import argparse
import errno
import gc
import logging
import math
import random
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

import dvfsd
from fake_linux.kernel import Kernel
from fake_linux.tree import RAPL, STEPS_KHZ, TOP_KHZ, policy_path

_CONFIG = """
interval = "2s"
[[workload]]
name = "encoder"
cpus = "0"
goal = "throughput"
target = 400
source = "app.prom"
metric = "items_total"
[[workload]]
name = "api"
cpus = "1"
goal = "latency"
target = "50ms"
source = "api.prom"
metric = "request_seconds"
[[workload]]
name = "batch"
cpus = "2"
goal = "slowdown"
target = "10%"
source = "app.prom"
metric = "items_total"
[[workload]]
name = "rest"
cpus = "2-3"
max_temperature = "80C"
[[workload]]
name = "cap"
goal = "power"
target = "35W"
"""
_ZONE = "sys/class/thermal/thermal_zone0"
_MOST_GROWTH = 1.05


class Outcome(NamedTuple):
    steps: int
    faults: Counter[str]
    errors: dict[str, int]
    resident_mb: list[float]
    descriptors: list[int]
    restored: bool


class Faults:
    """Each method starts a fault and returns what ends it."""

    def __init__(self, kernel: Kernel, chance: random.Random) -> None:
        self._kernel, self._chance = kernel, chance
        self.garbled = ""

    def offline(self) -> Callable[[], object]:
        number = self._chance.randrange(1, 4)
        self._kernel.set_online(number, False)
        return lambda: self._kernel.set_online(number, True)

    def thermal_cap(self) -> Callable[[], object]:
        self._kernel.throttle(self._chance.choice(STEPS_KHZ))
        return lambda: self._kernel.throttle(TOP_KHZ)

    def write_errors(self) -> Callable[[], object]:
        def fail(path: str, value: str) -> None:
            if self._chance.random() < 0.5:
                raise OSError(errno.EIO, "")

        self._kernel.before_write = fail
        return lambda: setattr(self._kernel, "before_write", lambda path, value: None)

    def second_writer(self) -> Callable[[], object]:
        self._kernel.write(policy_path(0, "scaling_max_freq"), str(self._chance.choice(STEPS_KHZ)))
        return lambda: self._kernel.write(policy_path(0, "scaling_max_freq"), str(TOP_KHZ))

    def garbage(self) -> Callable[[], object]:
        files = [
            "proc/stat",
            "app.prom",
            "api.prom",
            f"{RAPL}/energy_uj",
            f"{_ZONE}/temp",
            policy_path(0, "scaling_cur_freq"),
        ]
        self.garbled = self._chance.choice(files)
        return lambda: setattr(self, "garbled", "")

    def counters_jump(self) -> Callable[[], object]:
        kernel = self._kernel
        kernel.items, kernel.joules, kernel.idle_s[0] = (self._chance.choice([0.0, 1e6, 1e9]) for _ in range(3))
        return lambda: None

    def silent_source(self) -> Callable[[], object]:
        self._kernel.exports = False
        return lambda: setattr(self._kernel, "exports", True)


def soak(root: Path, seconds: float, seed: int = 0, spell_s: float = 120.0) -> Outcome:
    chance, kernel = random.Random(seed), Kernel(root, [[0], [1], [2], [3]], governor="powersave", rapl=True)
    faults, seen, process = Faults(kernel, chance), Counter[str](), psutil.Process()
    kernel.put(f"{_ZONE}/type", "x86_pkg_temp")
    (root / "dvfsd.toml").write_text(_CONFIG)
    before, config = kernel.settings(), dvfsd.load_config(root / "dvfsd.toml")
    resident_mb, descriptors, steps, requests = list[float](), list[int](), 0, [0, 0]

    def step(now: float) -> float:
        requests[0] += 100
        requests[1] += 100 - chance.choice([0, 0, 0, 0, 3])
        buckets = (
            f'request_seconds_bucket{{le="{le}"}} {n}' for le, n in zip(("+Inf", "0.05"), requests, strict=True)
        )
        kernel.put("api.prom", "\n".join(buckets))
        kernel.put(f"{_ZONE}/temp", round(70_000 + 12_000 * math.sin(now / 100)))
        if faults.garbled:
            kernel.put(faults.garbled, chance.choice(["", "<unknown>", "-1", "9" * 30, "cpu0 1 2", "\0\0"]))
        return daemon.step(now)

    with kernel.installed(), dvfsd.Daemon(config, root) as daemon:
        while kernel.now < seconds:
            name = chance.choice([name for name in vars(Faults) if not name.startswith("_")])
            seen[name] += 1
            # Busy days, and idle nights.
            awake = math.cos(2 * math.pi * kernel.now / 86400) > -0.5
            load = [awake * chance.choice([0.1, 0.4, 1.0]) for _ in range(4)]
            end = getattr(faults, name)()
            steps += kernel.play(step, chance.uniform(0, spell_s / 2), load)
            end()
            steps += kernel.play(step, chance.uniform(0, spell_s), load)
            if chance.random() < 0.05:
                with suppress(dvfsd.ConfigError):
                    daemon.reload(config)
            status = daemon.status()
            if kernel.now >= (len(resident_mb) + 1) * seconds / 7:
                gc.collect()
                resident_mb.append(process.memory_info().rss / 1e6)
                descriptors.append(process.num_fds())
    return Outcome(steps, seen, status["errors"], resident_mb, descriptors, kernel.settings() == before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=7.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        outcome = soak(Path(folder), arguments.days * 86400, arguments.seed)
    print(f"{outcome.steps} steps, {outcome.faults.total()} faults: {dict(outcome.faults)}")
    print("problems met:", outcome.errors)
    print(
        "resident MB at each seventh:",
        *(f"{mb:.1f}" for mb in outcome.resident_mb),
        "| descriptors:",
        *outcome.descriptors,
    )
    failures = {
        "a goal raised an exception": outcome.errors["internal"] > 0,
        "too few steps had a sample to test anything": outcome.errors["sample"] > 0.05 * outcome.steps,
        "memory grew": outcome.resident_mb[-1] > _MOST_GROWTH * outcome.resident_mb[0],
        "descriptors leaked": outcome.descriptors[-1] > outcome.descriptors[0] + 2,
        "the settings were not restored": not outcome.restored,
    }
    sys.exit("; ".join(failure for failure, found in failures.items() if found) or None)


if __name__ == "__main__":
    main()
