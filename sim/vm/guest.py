"""Handles on the guest: its board, its policy, its service and its workload."""

import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from machines import MACHINES
from program import PAGE

CPU = Path("/sys/devices/system/cpu")
POLICY = CPU / "cpufreq/policy1"  # the pinned workload's
BOARD = Path("/sys/kernel/debug/lab")
UNCORE = CPU / "intel_uncore_frequency/package_00_die_00"
JOURNAL = Path("/run/dvfsd/journal.json")
NO_CEILING, TOP_MHZ = 2**31 - 1, 3200
CHECKS: list[tuple[Callable[[], None], tuple[str, ...]]] = []


def check(*machines: str) -> Callable[[Callable[[], None]], None]:
    """Registers a check, for the machines whose names start with one of these, or else for all."""
    return lambda function: CHECKS.append((function, machines or ("",)))


def boot_options() -> tuple[str, list[str]]:
    """The machine's name, and the checks that were asked for."""
    name, _, checks = re.findall(r"lab=(\S+)", Path("/proc/cmdline").read_text())[0].partition(":")
    return name, list(filter(None, checks.split(",")))


def shell(command: str, *, check: bool = True) -> str:
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert not (check and done.returncode), f"{command}: {done.stdout}{done.stderr}"
    return done.stdout.strip()


def get(name: str | Path) -> str:
    return (POLICY / name).read_text().strip()


def put(name: str | Path, value: object) -> None:
    (POLICY / name).write_text(f"{value}\n")
    time.sleep(0.05)  # the kernel applies limits a moment after they are written


def request() -> dict[str, int]:
    """What the hardware was last told, in MHz."""
    return {name: int(value) for name, value in map(str.split, get(BOARD / "request").splitlines())}


def clock_is(mhz: int) -> bool:
    """To within the rounding of a hybrid part's levels."""
    return abs(request()["clock"] - mhz) < 80


def settings() -> dict[str, object]:
    """The files and the register. It is for a busy CPU, since a governor moves the register with the load."""
    time.sleep(0.5)
    names = ("scaling_governor", "scaling_min_freq", "scaling_max_freq", "energy_performance_preference")
    paths = [*(POLICY / name for name in names), *(CPU / "cpufreq" / get(names[0])).glob("*"), *UNCORE.glob("m*")]
    return {**{str(path): get(path) for path in paths if path.exists()}, **request()}


def reset() -> None:
    shell("systemctl stop dvfsd; rm -f /var/lib/dvfsd/*", check=False)
    JOURNAL.unlink(missing_ok=True)
    put(CPU / "cpu1/online", 1)
    put("scaling_max_freq", NO_CEILING)
    put("scaling_min_freq", 0)
    put("scaling_governor", MACHINES[boot_options()[0]].governor)
    put(BOARD / "stall_percent", 0)
    put(BOARD / "tickless", 0)


def _shown() -> str:
    return f"\n{shell('dvfsd status', check=False)}"


def until(what: str, condition: Callable[[], object], seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, (
            f"waited {seconds} s for {what}; the register has {request()}{_shown()}"
        )
        time.sleep(0.25)


def throughout(what: str, condition: Callable[[], object], seconds: float) -> None:
    for _ in range(round(seconds / 0.07)):
        assert condition(), f"{what} did not last; the register has {request()}"
        time.sleep(0.07)


def configure(lines: str, cpus: str = "1") -> None:
    """With no `cpus`, the lines are the whole configuration."""
    head = f'[[workload]]\nname = "lab"\ncpus = "{cpus}"\n' if cpus else ""
    Path("/etc/dvfsd/dvfsd.toml").write_text(f"{head}{lines}\n")


def throughput(target: float) -> str:
    return f'goal = "throughput"\ntarget = {target:.2f}\nsource = "{PAGE}"\nmetric = "items_total"'


def status() -> dict[str, Any]:
    from dvfsd.service.client import fetch_status

    return fetch_status(Path("/"), simulated=False)


def status_when_met() -> dict[str, Any]:
    """A check's own commands can cost a program a moment's work, and for that moment `missed` is the truth."""
    for _ in range(10):
        seen = status()
        assert not seen["problems"], seen
        if any(row["state"] == "met" for row in seen["workloads"]):
            return seen
        time.sleep(1)
    raise AssertionError(seen)


def log() -> str:
    shell("journalctl --sync")
    return shell("journalctl -o cat _SYSTEMD_INVOCATION_ID=$(cat /run/lab.invocation)")


@contextmanager
def service(lines: str, cpus: str = "1") -> Iterator[None]:
    configure(lines, cpus)
    shell("systemctl reset-failed; systemctl start dvfsd")
    shell("systemctl show dvfsd -P InvocationID >/run/lab.invocation")
    try:
        yield
    finally:
        shell("systemctl stop dvfsd")


@contextmanager
def unit(name: str, *argv: str, options: str = "") -> Iterator[None]:
    """A transient service."""
    shell(f"systemd-run -q --collect -u {name} -p WorkingDirectory=/lab {options} {shlex.join(argv)}")
    try:
        yield
    finally:
        shell(f"systemctl kill -s KILL {name}; systemctl stop {name}", check=False)


@contextmanager
def workload(requests_per_s: float = 0) -> Iterator[None]:
    Path(PAGE).unlink(missing_ok=True)
    argv = ["taskset", "-c", "1", sys.executable, "-S", "/lab/program.py", str(requests_per_s)]
    with subprocess.Popen(argv) as program:
        try:
            until("the workload", Path(PAGE).exists)
            yield
        finally:
            program.kill()


class Span(NamedTuple):
    rate: float
    watts: float
    mhz: float  # while busy
    busy: float
    latency_s: float  # the mean
    slower: dict[float, float]  # the share of items slower than each bound


def _counters() -> dict[str, float]:
    lines = [*get(Path(PAGE)).splitlines(), *get(BOARD / "counters").splitlines()]
    return {name: float(value) for name, value in map(str.split, lines)} | {
        "idle_s": int(get(Path("/proc/stat")).split("\ncpu1 ")[1].split()[3]) / 100,
        "seconds": time.monotonic(),
    }


def measure(seconds: float) -> Span:
    before = _counters()
    time.sleep(seconds)
    more = {name: value - before[name] for name, value in _counters().items()}
    seconds, items = more["seconds"], more["items_total"]
    busy_s = seconds - more["idle_s"]
    return Span(
        # The page lags by up to a tenth of a second, so its counts are set against its own times.
        items / more["written_s"],
        more["nanojoules"] / 1e9 / seconds,
        more['node_perf_cpucycles_total{cpu="1"}'] / busy_s / 1e6,
        busy_s / seconds,
        more["request_seconds_sum"] / items,
        {float(name.split('"')[1]): 1 - count / items for name, count in more.items() if "le=" in name},
    )
