"""Each goal, held in closed loop. Every figure is the first and only span that is measured."""

import random
import statistics
import subprocess
import sys
import time
from pathlib import Path

from guest import (
    BOARD,
    TOP_MHZ,
    UNCORE,
    Span,
    check,
    configure,
    get,
    measure,
    put,
    service,
    shell,
    status,
    throughput,
    until,
    workload,
)
from program import LATENCIES, PAGE


def show(name: str, span: Span) -> None:
    speed = f"{span.rate:6.1f} items/s {span.watts:5.1f} W {span.mhz:5.0f} MHz, busy {100 * span.busy:3.0f} %"
    print(f"  {name:22} {speed}, mean {1e3 * span.latency_s:4.1f} ms, {100 * span.slower[0.05]:.2f} % over 50 ms")


def steered(name: str, settle_s: float, seconds: float) -> Span:
    time.sleep(settle_s)
    show(name, span := measure(seconds))
    assert not status()["problems"], status()["problems"]
    return span


@check()
def throughput_is_held_and_reloaded() -> None:
    with workload():
        show("host", host := measure(4))
        with service(throughput(0.5 * host.rate)):
            for share in (0.5, 0.7):
                configure(throughput(share * host.rate))
                shell("systemctl reload dvfsd")
                span = steered(f"throughput {share * host.rate:.0f}/s", 8, 12)
                assert 0.985 < span.rate / (share * host.rate) < 1.05
                assert span.watts < 0.85 * host.watts


@check()
def slowdown_is_held() -> None:
    put(BOARD / "stall_percent", 60)
    keys = f'goal = "slowdown"\ntarget = "10%"\nsource = "{PAGE}"\nmetric = "items_total"'
    with workload():
        # The daemon shares the guest's one clock, so it runs during the baseline too, held at the top.
        with service(f'{keys}\nmin_frequency = "{TOP_MHZ}MHz"'):
            host = steered("top step", 2, 15)
        shell("rm -f /var/lib/dvfsd/*")
        with service(keys):
            span = steered("slowdown 10 %", 0, 120)
    assert host.mhz > 0.995 * TOP_MHZ
    assert host.rate / span.rate < 1.105
    assert span.watts / span.rate < 0.92 * host.watts / host.rate


@check()
def power_is_held_even_with_no_tick() -> None:
    with workload(), service('goal = "power"\ntarget = "22W"'):
        for tickless in (0, 1):
            put(BOARD / "tickless", tickless)
            assert 20.5 < steered(f"power 22 W{', tickless' * tickless}", 6, 10).watts < 22.3
        assert "measured" in status()["power_watts"]


@check()
def latency_is_held() -> None:
    with workload(40):
        show("host", host := measure(15))
        with service(f'goal = "latency"\ntarget = "50ms"\nsource = "{PAGE}"\nmetric = "request_seconds"'):
            # The promise's whole window, from the start. A shorter span may spend what an earlier one saved.
            span = steered("latency 50 ms", 0, 300)
    assert span.slower[0.05] <= max(0.01, host.slower[0.05])
    # Where the host races, there must be a saving.
    assert host.mhz < 3000 or span.mhz < 0.85 * host.mhz


def _with_tail_ms(name: str) -> tuple[Span, float]:
    """Of the same requests each time, since their arrivals are seeded."""
    with workload(40):
        time.sleep(15)
        show(name, span := measure(65))
        return span, 1e3 * statistics.quantiles(map(float, get(Path(LATENCIES)).split()[600:3000]), n=100)[-1]


@check()
def demand_keeps_the_tail_within_the_tolerance() -> None:
    open_khz = get("scaling_max_freq")
    # With no tolerance the band stays open, and the daemon takes its share of the guest's one clock all the same.
    with service('tolerance = "0%"'):
        host, host_ms = _with_tail_ms("host")
        assert get("scaling_max_freq") == open_khz
    with service(""):
        span, ours_ms = _with_tail_ms("demand")
        seen = status()
    print(f"  p99 {ours_ms:.1f} ms, against the host's {host_ms:.1f} ms")
    assert not seen["problems"], seen["problems"]
    assert seen["workloads"][0]["state"] == "met"
    assert span.rate > 0.9 * host.rate
    assert span.busy < 0.8
    assert ours_ms < 1.15 * host_ms


def _jobs_after_lulls_ms() -> list[float]:
    """At random moments, so that they meet the daemon's steps at every phase."""
    chance, times_ms = random.Random(0), []
    timed = "import program, time; t = time.monotonic(); program.work(0.2); print(time.monotonic() - t)"
    serve = f"import sys\nfor _ in sys.stdin: exec({timed!r}); sys.stdout.flush()"
    argv = ["taskset", "-c", "1", sys.executable, "-S", "-c", serve]
    with subprocess.Popen(argv, cwd="/lab", stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as jobs:
        assert jobs.stdin and jobs.stdout
        for _ in range(6):
            time.sleep(12 + chance.random())
            jobs.stdin.write(b"\n")
            times_ms.append(1e3 * float(jobs.stdout.readline()))
    return times_ms


@check("acpi", "intel-hwp", "intel-passive")
def a_job_after_a_light_spell_is_within_the_tolerance() -> None:
    with workload(15):
        host_ms = _jobs_after_lulls_ms()
        with service(""):
            ours_ms = _jobs_after_lulls_ms()
    for name, times_ms in (("host", host_ms), ("demand", ours_ms)):
        print(f"  200 ms job, {name:10} mean {statistics.mean(times_ms):.0f} ms, longest {max(times_ms):.0f} ms")
    assert max(ours_ms) < 1.15 * max(host_ms)


@check("intel-hwp")
def the_uncore_is_steered_and_given_back() -> None:
    top_khz = get(UNCORE / "max_freq_khz")
    keys = f'goal = "slowdown"\ntarget = "10%"\nsource = "{PAGE}"\nmetric = "items_total"\nuncore = true'
    with workload(), service(keys, cpus="all"):
        until("a lower uncore ceiling", lambda: get(UNCORE / "max_freq_khz") != top_khz)
        assert not status()["problems"], status()["problems"]
    assert get(UNCORE / "max_freq_khz") == top_khz
