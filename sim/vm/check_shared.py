"""Unpinned units under the real scheduler, on a board that slows every CPU. A bystander's speed is measured."""

import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from guest import BOARD, check, put, service, shell, status_when_met, unit, until
from neighbours import MOST_SLOWER, PROGRAM, busy, count, kept_still, speedometer
from web import CONFIGURATION, UPSTREAM, configure_nginx, late_share, latency_keys, requests

_PROGRESS = Path("/run/lab.progress")
_FFMPEG = f"ffmpeg -nostdin -v error -progress {_PROGRESS} -f lavfi -i testsrc -threads 1 -c:v mpeg4 -f null -"
_HARMED = 1.15
_TARGET_S = 0.04


class _Run(NamedTuple):
    result: float  # of the program that has the goal
    speed: float  # these two are the bystander's
    items_per_s: float


def _run(label: str, keys: str, play: Callable[[float], float], settle_s: float, seconds: float) -> _Run:
    """`play` lets that many seconds go by, and returns how the program did. With no keys, there is no dvfsd."""
    shell("rm -f /var/lib/dvfsd/*")
    with service(keys, cpus="") if keys else nullcontext():
        play(settle_s)
        with speedometer("bystander") as speed:
            (items, began), result = count("bystander"), play(seconds)
            more, ended = count("bystander")
            run = _Run(result, speed(), (more - items) / (ended - began))
        print(f"  {label:14} {result:7.3f}; the bystander: {run.speed:.3f} G/s, {run.items_per_s:.1f} items/s")
        if keys:
            (workload,), way = status_when_met()["workloads"], re.findall(r'presence = "(\w+)"', keys)
            for holder in workload["program"]["held_up_by"] if workload["program"] else ():
                print(f"  {'':14} held up by {holder['name']} for {holder['work_ratio']:.0%} of its work")
            assert not way or [workload["program"]["observed_by"]] == way, workload
    return run


def _each_way(
    name: str, keys: str, host: _Run, play: Callable[[float], float], settle_s: float, seconds: float
) -> Iterator[float]:
    """The program's result by each way of observing it. The bystander must keep its speed."""
    for way in ("threads", "perf"):
        run = _run(way, f'presence = "{way}"\n[[workload]]\nunit = "{name}"\n{keys}', play, settle_s, seconds)
        assert host.speed / run.speed < MOST_SLOWER
        yield run.result


def _frames() -> tuple[float, float]:
    """ffmpeg's count, at the moment when it next writes one."""
    size = _PROGRESS.stat().st_size
    while _PROGRESS.stat().st_size == size:
        time.sleep(0.02)
    return float(re.findall(r"frame=(\d+)", _PROGRESS.read_text())[-1]), time.monotonic()


@check()
def ffmpeg_is_held_to_a_frame_rate_beside_a_bystander() -> None:
    def play(seconds: float) -> float:
        frames, began = _frames()
        time.sleep(seconds)
        more, ended = _frames()
        return (more - frames) / (ended - began)

    with busy("bystander"), unit("encoder", *_FFMPEG.split()):
        until("ffmpeg", _PROGRESS.exists)
        host = _run("host, frames/s", "", play, 1, 6)
        target = round(0.55 * host.result)
        keys = f'goal = "throughput"\ntarget = {target}\nsource = "ffmpeg:{_PROGRESS}"'
        with kept_still("bystander"):
            paces = [each / target for each in _each_way("encoder.service", keys, host, play, 8, 12)]
        # dvfsd is so slow here that its own time can pass for a bystander's, and raise a clock.
        assert 0.98 < min(paces) < 1.1 and max(paces) < 1.35
        print("  with the bystander free to move:")
        assert min(_each_way("encoder.service", keys, host, play, 0.1, 45)) / target > 0.98
        pinned = _run("on cpus", f'[[workload]]\ncpus = "0-2"\n{keys}', play, 8, 5)
    assert min(host.speed / pinned.speed, host.items_per_s / pinned.items_per_s) > _HARMED


@check()
def nginx_is_held_to_a_latency_beside_batch_work() -> None:
    def play(seconds: float) -> float:
        return late_share(len(list(requests(seconds))), _TARGET_S)

    configure_nginx("daemon off; worker_processes 2;")
    sliced = "--slice web.slice"
    with (
        unit("upstream", sys.executable, "-S", "-c", UPSTREAM, "0.005", options=sliced),
        unit("proxy", "nginx", "-c", str(CONFIGURATION), options=sliced),
        busy("bystander"),
    ):
        host = _run("host, late", "", play, 2, 15)
        # From the start, since a later span may spend what an earlier one saved.
        assert host.result < max(_each_way("web.slice", latency_keys(_TARGET_S), host, play, 2, 60)) <= 0.1


@check()
def slowdown_is_held_through_the_pmu_beside_a_bystander() -> None:
    def play(seconds: float) -> float:
        with speedometer("batch") as speed:
            time.sleep(seconds)
            return speed()

    put(BOARD / "stall_percent", 60)
    with busy("bystander"), busy("batch"):
        host = _run("host, G/s", "", play, 1, 10)
        ours = _run(
            "slowdown 10 %",
            '[[workload]]\nunit = "batch.service"\ngoal = "slowdown"\ntarget = "10%"',
            play,
            0.1,
            70,
        )
    assert 1.03 < host.result / ours.result < 1.105
    assert host.speed / ours.speed < MOST_SLOWER


@check()
def a_command_gets_a_scope_and_its_share_of_the_energy() -> None:
    put(BOARD / "stall_percent", 60)
    command = f"sh -c '{' '.join(PROGRAM)} /run/command.prom & sleep 20; kill $!; cat /proc/self/cgroup'"
    login, goal = "systemd-run -q --scope --slice user.slice", "--goal slowdown --target 20%"
    with busy("bystander"):
        with speedometer("bystander") as speed:
            time.sleep(5)
            host = speed()
        with service('[[workload]]\nunit = "absent.service"', cpus=""), speedometer("bystander") as speed:
            cgroup, summary = shell(f"{login} dvfsd exec --json {goal} -- {command} 2>&1").splitlines()
            slower = host / speed()
    result = json.loads(summary)
    share = result["estimated_joules"] / result["energy_joules"]["measured"]
    print(f"  {cgroup}: {100 * share:.0f} % of the energy; the bystander is {slower:.3f} times slower")
    assert cgroup.endswith(f"/{result['workload']['program']['name']}") and cgroup.endswith(".scope")
    assert result["workload"]["state"] == "met" and 0.1 < share < 0.45 and slower < MOST_SLOWER
