"""What perf's cgroup counters cost two programs that do nothing but switch to each other."""

import os
import sys
import time
from pathlib import Path

from guest import check, service, status, unit, until

_RESULT = Path("/run/lab.switch")
# The median leaves out the turns in which the daemon had the guest's one clock.
_PLAYER = f"""
import os, sys, time
inlet, outlet = (os.open(path, os.O_RDWR) for path in sys.argv[1:3])
os.write(outlet, b"x" * len(sys.argv[3:]))
while True:
    times = []
    for _ in range(2000):
        os.read(inlet, 1)
        os.write(outlet, b"x")
        times.append(time.monotonic_ns())
    if sys.argv[3:]:
        with open("{_RESULT}.new", "w") as file:
            print(sorted(b - a for a, b in zip(times, times[1:]))[1000] / 2, file=file)
        os.replace("{_RESULT}.new", "{_RESULT}")
"""


def _turn_ns(way: str) -> tuple[float, str]:
    """The time from one switch to the next, and the way in which dvfsd was observing."""
    with service(f'presence = "{way}"\n[[workload]]\nunit = "ping.service"\ntolerance = "0%"', cpus=""):
        time.sleep(3)
        _RESULT.unlink(missing_ok=True)
        until("a result", _RESULT.exists)
        return float(_RESULT.read_text()), status()["workloads"][0]["program"]["observed_by"]


@check("intel-hwp")
def a_program_that_switches_often_does_not_pay_for_perf() -> None:
    from dvfsd.linux.programs.counted import SWITCH_COST_S

    pipes = "/run/lab.ping", "/run/lab.pong"
    for pipe in pipes:
        os.mkfifo(pipe)
    player, pinned = (sys.executable, "-S", "-c", _PLAYER), "-p CPUAffinity=1"
    with unit("pong", *player, *pipes, options=pinned), unit("ping", *player, *pipes[::-1], "x", options=pinned):
        (plain_ns, _), (counted_ns, _), (auto_ns, way) = map(_turn_ns, ("threads", "perf", "auto"))
    print(f"  a switch: {plain_ns:.0f} ns with threads, {counted_ns:.0f} with perf, {auto_ns:.0f} by default")
    assert 1.01 * plain_ns < counted_ns < plain_ns + 1e9 * SWITCH_COST_S
    assert way == "threads" and auto_ns < 1.01 * plain_ns
