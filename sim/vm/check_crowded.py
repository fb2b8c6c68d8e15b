"""Pools under real systemd, on six CPUs where bystanders wake everywhere."""

import json
import time
from pathlib import Path

from crowd import (
    BATCH,
    CGROUP,
    INTERVAL,
    WEB,
    cgroup_settings,
    crowded_host,
    goals,
    measure,
    opted_in,
    partitions,
    serve,
)
from guest import CPU, TOP_MHZ, check, get, put, service, shell, status, until
from neighbours import MOST_SLOWER, PROGRAM, busy, rate_of

_SETTLE_S, _SPAN_S = 15, 40


def _pool() -> str:
    """The batch job's, as the kernel has it."""
    state = BATCH / "cpuset.cpus.partition"
    return get(BATCH / "cpuset.cpus.effective") if state.exists() and get(state) == "root" else ""


def _slowest_mhz() -> float:
    return min(int(get(path)) for path in CPU.glob("cpu?/cpufreq/scaling_max_freq")) / 1e3


def _batch_goal() -> str:
    return f"{INTERVAL}\n[[workload]]" + goals(0.55 * rate_of("batch", 3)).rpartition("[[workload]]")[2]


@check()
def auto_saves_nearly_what_hand_made_partitions_do() -> None:
    with crowded_host(), opted_in():
        host = measure("host", 3, _SPAN_S)
        keys = goals(target := 0.55 * host.items_per_s)
        with partitions({WEB: "3-4", BATCH: "5"}), service(keys, cpus=""):
            by_hand = measure("by hand", _SETTLE_S, _SPAN_S)
        with service(f'steer = "auto"\n{keys}', cpus=""):
            until("a pool", _pool, 30)
            auto = measure("auto", _SETTLE_S, _SPAN_S)
            for row in status()["workloads"]:
                print(f"  {row['name']}: {row['state']}, {row['program']['pool']} {row['program']['unavailable']}")
    print(f"  saved by hand: {1 - by_hand.watts / host.watts:.1%}; by auto: {1 - auto.watts / host.watts:.1%}")
    assert host.watts - auto.watts >= 0.8 * (host.watts - by_hand.watts) > 0.1 * host.watts
    assert auto.late <= 0.1 and auto.items_per_s > 0.98 * target
    assert host.bystander_speed / auto.bystander_speed < MOST_SLOWER
    assert auto.bystander_s[1] < 1.15 * host.bystander_s[1]


@check()
def the_advice_of_status_and_doctor_gives_a_pool() -> None:
    with crowded_host():
        keys, found = goals(0.55 * rate_of("batch", 3)), cgroup_settings()
        with service(keys, cpus=""):
            serve(15)
            shown = " ".join(shell("dvfsd status").split())
            assert 'set steer = "auto", which lets it have a pool; first let dvfsd write' in shown, shown
        with service(f'steer = "auto"\n{keys}', cpus=""):
            serve(5)
            assert "may not write" in status()["workloads"][1]["program"]["unavailable"]["pool"]
            assert cgroup_settings() == found
        assert "add ProtectControlGroups=no under [Service]" in shell("dvfsd doctor --json")
        with opted_in(), service(f'steer = "auto"\n{keys}', cpus=""):
            assert "ProtectControlGroups" not in shell("dvfsd doctor --json")
            until("a pool", _pool, 60)


@check()
def a_pool_survives_systemd_and_hotplug_and_is_undone_after_sigkill() -> None:
    def settled(what: str) -> None:
        until(f"a slow pool {what}", lambda: _pool() and _slowest_mhz() < TOP_MHZ, 90)

    with opted_in():
        with busy("batch"):
            keys = f'steer = "pool"\n{_batch_goal()}'
        found = cgroup_settings()
        with service(keys, cpus=""):
            with busy("batch"):
                settled("at first")
                shell("systemctl daemon-reload")
                settled("after daemon-reload")
            with busy("batch"):
                settled("after a restart")
                put(CPU / "cpu2/online", 0)
                time.sleep(4)
                put(CPU / "cpu2/online", 1)
                settled("after hotplug")
                assert shell("systemctl show dvfsd -P NRestarts") == "0"
                shell("systemctl kill -s KILL dvfsd; systemctl stop dvfsd")
                assert (cgroup_settings(), _slowest_mhz()) == (found, TOP_MHZ)


@check()
def an_administrators_cpuset_is_followed_and_stands() -> None:
    with opted_in(), busy("batch"), busy("other"), service(f'steer = "pool"\n{_batch_goal()}', cpus=""):
        until("a pool", _pool, 60)
        taken, other = _pool(), CGROUP / "system.slice/other.service"
        shell(f"systemctl set-property --runtime other AllowedCPUs={taken}")
        until("the CPUs to be given up", lambda: get(other / "cpuset.cpus.effective") == taken, 3)
        until("another pool", _pool, 60)
        shell("systemctl stop dvfsd")
        assert (get(other / "cpuset.cpus.effective"), _pool()) == (taken, "")


@check()
def a_command_gets_a_pool_and_removing_the_package_dissolves_one() -> None:
    work = f"sh -c '{' '.join(PROGRAM)} /run/command.prom & sleep 25; kill $!'"
    goal = "--steer pool --goal throughput --target 15 --source /run/command.prom --metric items_total"
    with opted_in(), busy("batch"):
        found = cgroup_settings()
        with service(f'steer = "pool"\n{_batch_goal()}', cpus=""):
            summary = shell(f"systemd-run -q --scope --slice user.slice dvfsd exec --json {goal} -- {work} 2>&1")
            program = json.loads(summary.splitlines()[-1])["workload"]["program"]
            assert program["means"] == "pool", program
            until("a pool", _pool, 60)
            shell("dpkg -r dvfsd; systemctl mask --runtime dvfsd")
            assert not Path("/usr/bin/dvfsd").exists()
            assert (cgroup_settings(), _slowest_mhz()) == (found, TOP_MHZ)
