"""An ordinary host, with nothing pinned: nginx and a batch job, beside a bursty service and a shell loop."""

import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from guest import BOARD, get, shell, unit, until
from neighbours import busy, count, speedometer
from program import LATENCIES
from web import CONFIGURATION, UPSTREAM, configure_nginx, late_share, latency_keys, requests

CGROUP = Path("/sys/fs/cgroup")
WEB, BATCH = CGROUP / "web.slice", CGROUP / "system.slice/batch.service"
TARGET_S = 0.08
# Each of six CPUs runs a sixth of the guest's instructions. At its usual interval, dvfsd would fill most of one.
INTERVAL = 'interval = "300ms"'
_DROP_IN = Path("/etc/systemd/system/dvfsd.service.d/override.conf")
_LOOP = "while :; do /bin/true; sleep 0.1; done"
_SETTINGS = "cpuset.cpus", "cpuset.cpus.exclusive", "cpuset.cpus.partition", "cpu.uclamp.max"
_BUSY_CPU_WATTS = 30  # of the board, at the top step


class Run(NamedTuple):
    watts: float  # without dvfsd's own CPU time, which on so slow a guest would outweigh all else
    late: float  # the share of nginx's requests
    items_per_s: float  # of the batch job
    bystander_s: tuple[float, float]  # the bursty service's mean latency, and its p99
    bystander_speed: float  # its instructions for each second on a CPU


@contextmanager
def crowded_host() -> Iterator[None]:
    configure_nginx("daemon off; worker_processes 2;")
    sliced = "--slice web.slice"
    with (
        unit("upstream", sys.executable, "-S", "-c", UPSTREAM, "0.003", options=sliced),
        unit("proxy", "nginx", "-c", str(CONFIGURATION), options=sliced),
        unit("loop", "sh", "-c", _LOOP),
        busy("batch"),
    ):
        yield


def goals(items_per_s: float) -> str:
    batch = f'goal = "throughput"\ntarget = {items_per_s:.1f}\nsource = "/run/batch.prom"\nmetric = "items_total"'
    web = f'[[workload]]\nname = "web"\nunit = "web.slice"\n{latency_keys(TARGET_S)}'
    return f'{INTERVAL}\n{web}\n[[workload]]\nname = "batch"\nunit = "batch.service"\n{batch}'


@contextmanager
def opted_in() -> Iterator[None]:
    """As `systemctl edit dvfsd` would leave it."""
    _DROP_IN.parent.mkdir(exist_ok=True)
    _DROP_IN.write_text("[Service]\nProtectControlGroups=no\n")
    shell("systemctl daemon-reload")
    try:
        yield
    finally:
        _DROP_IN.unlink()
        shell("systemctl daemon-reload")


@contextmanager
def partitions(pools: dict[Path, str]) -> Iterator[None]:
    """Made by hand, for cgroups that are at most two deep."""
    writes = [(CGROUP / "cgroup.subtree_control", "+cpuset", "-cpuset")]
    for cgroup, cpus in pools.items():
        if cgroup.parent != CGROUP:
            writes.append((cgroup.parent / "cgroup.subtree_control", "+cpuset", "-cpuset"))
            writes.append((cgroup.parent / "cpuset.cpus.exclusive", cpus, ""))
        writes += [
            (cgroup / "cpuset.cpus.exclusive", cpus, ""),
            (cgroup / "cpuset.cpus.partition", "root", "member"),
        ]
    if "cpuset" in get(writes[0][0]):
        del writes[0]
    for path, value, _ in writes:
        path.write_text(f"{value}\n")
    try:
        assert all(get(cgroup / "cpuset.cpus.partition") == "root" for cgroup in pools)
        yield
    finally:
        for path, _, before in reversed(writes):
            path.write_text(f"{before}\n")


def cgroup_settings() -> dict[str, str]:
    """All that differ from the kernel's defaults, and where the cpuset controller is on."""
    found = {str(path): get(path) for name in _SETTINGS for path in CGROUP.rglob(name)}
    found |= {str(path): "cpuset" for path in CGROUP.rglob("cgroup.subtree_control") if "cpuset" in get(path)}
    return {path: value for path, value in found.items() if value not in ("", "member", "max")}


def serve(seconds: float) -> int:
    return len(list(requests(seconds)))


def measure(label: str, settle_s: float, seconds: float) -> Run:
    """The bursty service starts afresh, so that it gets the same requests in every run."""
    page = Path("/run/bursty.prom")
    page.unlink(missing_ok=True)
    with unit("bursty", sys.executable, "-S", "/lab/program.py", "6", str(page)):
        until("the bursty service", page.exists)
        served, skipped = serve(settle_s), len(Path(LATENCIES).read_text().split())
        (items, counted_at), joules, began = count("batch"), _joules(), time.monotonic()
        own_s = _cpu_s("dvfsd")
        with speedometer("bursty") as speed:
            cpu_s, served = _cpu_s("bursty"), served + serve(seconds)
            span_s = time.monotonic() - began
            bystander_speed = speed() * span_s / (_cpu_s("bursty") - cpu_s)
        own_cpus = (_cpu_s("dvfsd") - own_s) / span_s
        watts, (more, ended) = (_joules() - joules) / span_s, count("batch")
    latencies_s = list(map(float, Path(LATENCIES).read_text().split()))[skipped:]
    bystander_s = mean_s, p99_s = statistics.mean(latencies_s), statistics.quantiles(latencies_s, n=100)[-1]
    run = Run(
        watts, late_share(served, TARGET_S), (more - items) / (ended - counted_at), bystander_s, bystander_speed
    )
    print(
        f"  {label:12} {run.watts:5.1f} W; nginx {run.late:.1%} late; batch {run.items_per_s:.1f} items/s; "
        f"the bystander: {bystander_speed:.2f} G/s, mean {1e3 * mean_s:.1f} ms, p99 {1e3 * p99_s:.0f} ms; "
        f"dvfsd: {own_cpus:.2f} CPUs"
    )
    return run


def _cpu_s(name: str) -> float:
    path = CGROUP / f"system.slice/{name}.service/cpu.stat"
    return int(get(path).split()[1]) / 1e6 if path.exists() else 0.0


def _joules() -> float:
    return int(get(BOARD / "counters").split()[-1]) / 1e9 - _BUSY_CPU_WATTS * _cpu_s("dvfsd")
