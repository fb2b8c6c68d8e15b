"""Each goal, held in closed loop. Every figure is the first and only span that is measured."""

import time

from guest import BOARD, Span, check, configure, measure, put, service, shell, status, throughput, workload
from program import PAGE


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
    with workload():
        show("host", host := measure(6))
        with service(f'goal = "slowdown"\ntarget = "10%"\nsource = "{PAGE}"\nmetric = "items_total"'):
            span = steered("slowdown 10 %", 10, 30)
    # The daemon shares the guest's one clock, which takes about a hundredth from the workload.
    assert host.rate / span.rate < 1.12
    assert span.watts / span.rate < 0.92 * host.watts / host.rate


@check()
def power_is_held_even_with_no_tick() -> None:
    with workload(), service('goal = "power"\ntarget = "22W"'):
        for tickless in (0, 1):
            put(BOARD / "tickless", tickless)
            assert 20.5 < steered(f"power 22 W{', tickless' * tickless}", 6, 10).watts < 22.3


@check()
def latency_is_held() -> None:
    with workload(40):
        show("host", host := measure(15))
        with service(f'goal = "latency"\ntarget = "50ms"\nsource = "{PAGE}"\nmetric = "request_seconds"'):
            span = steered("latency 50 ms", 20, 40)
    assert span.slower[0.05] <= max(0.01, host.slower[0.05])
    # Where the host races, there must be a saving.
    assert host.mhz < 3000 or span.mhz < 0.85 * host.mhz


@check()
def demand_keeps_up() -> None:
    with workload(40):
        show("host", host := measure(20))
        with service(""):
            span = steered("demand", 15, 20)
            assert status()["workloads"][0]["state"] == "met"
    assert span.rate > 0.9 * host.rate
    assert span.busy < 0.8
