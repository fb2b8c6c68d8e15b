"""Clamps under real schedutil, on a kernel that is built with them, and what a change of pool costs there."""

import statistics
import sys
import time
from collections.abc import Callable

from crowd import BATCH, CGROUP, cgroup_settings, crowded_host, goals, measure, opted_in, partitions
from guest import NO_CEILING, check, get, put, service, shell, status, unit, until
from neighbours import MOST_SLOWER

_SLEEPERS = """
import sys, threading, time
threading.stack_size(2**16)
for _ in range(int(sys.argv[1]) - 1):
    threading.Thread(target=time.sleep, args=(1e6,)).start()
time.sleep(1e6)
"""


@check()
def clamps_hold_the_goals_and_are_lifted_after_sigkill() -> None:
    with crowded_host(), opted_in():
        # This is what `status` advises for a cgroup that has no cpu controller.
        for name in ("web.slice", "batch.service"):
            shell(f"systemctl set-property --runtime {name} CPUWeight=100")
        host, found = measure("host", 3, 40), cgroup_settings()
        with service(f'steer = "auto"\n{goals(target := 0.55 * host.items_per_s)}', cpus=""):
            until("a clamp", lambda: get(BATCH / "cpu.uclamp.max") != "max", 30)
            ours = measure("clamps", 30, 40)
            programs = [row["program"] for row in status()["workloads"]]
            speeds = [each["clamp_ratio"] for each in programs]
            print(f"  speeds {speeds}; {get(BATCH / 'cpu.uclamp.max')} % for batch")
            assert [each["means"] for each in programs] == ["uclamp", "uclamp"], programs
            assert cgroup_settings() != found
            shell("systemctl kill -s KILL dvfsd; systemctl stop dvfsd")
            assert cgroup_settings() == found
    print(f"  saved: {1 - ours.watts / host.watts:.1%}")
    assert ours.watts < 0.9 * host.watts and ours.late <= 0.1 and 0.98 < ours.items_per_s / target < 1.15
    assert host.bystander_speed / ours.bystander_speed < MOST_SLOWER


@check()
def a_change_of_pool_costs_in_proportion_to_the_threads() -> None:
    """In CPU time, against a write of one frequency limit."""

    def cpu_s(count: int, action: Callable[[], None]) -> float:
        spans_s = []
        for _ in range(count):
            began = time.thread_time()
            action()
            spans_s.append(time.thread_time() - began)
        return statistics.median(spans_s)

    def make_and_dissolve() -> None:
        with partitions({CGROUP / "system.slice/pooled.service": "4-5"}):
            pass

    limit_s, costs = cpu_s(9, lambda: put("scaling_max_freq", NO_CEILING)), []
    for threads in (10, 1000):
        with unit("pooled", sys.executable, "-S", "-c", _SLEEPERS, str(threads)):
            pids = CGROUP / "system.slice/pooled.service/pids.current"
            until("the threads", lambda: int(get(pids)) >= threads, 120)  # noqa: B023
            costs.append(cpu_s(5, make_and_dissolve))
        print(f"  {threads} threads: {1e3 * costs[-1]:.0f} ms, or {costs[-1] / limit_s:.0f} writes of a limit")
    assert limit_s < costs[0] < costs[1]
