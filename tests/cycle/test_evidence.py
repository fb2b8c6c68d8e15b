"""Readings that could not have shown a miss."""

import numpy as np
import pytest

from dvfsd.linux.sensors import perf
from fake_linux.tree import TOP_KHZ, Tree
from harness import LATENCY, config, daemon_on, state

SLOWDOWN = '[counters]\nsource = "own.prom"\n[[workload]]\ngoal = "slowdown"\ntarget = "5%"\n'


def reason(daemon):
    return daemon.status()["workloads"][0]["reason"]


def stepping(daemon, before):
    return lambda now: before() or daemon.step(now)


@pytest.mark.parametrize(
    ("odd_line", "every", "expected"),
    [
        ("took=1m0.002s", 20, "elsewhere"),
        ("took=1,250ms", 20, "no_data"),
        ("took=1,250ms", 3000, "met"),
        ("cache refreshed", 20, "met"),
    ],
)
def test_lines_that_cannot_be_read_matter_when_they_could_change_the_verdict(tree, odd_line, every, expected):
    (log := tree.root / "app.log").touch()
    lines = (odd_line if count % every == 0 else "took=7ms" for count in range(1, 10**6))

    def write():
        with log.open("a") as file:
            file.writelines(f"{next(lines)}\n" for _ in range(20))

    with daemon_on(tree, f"[[workload]]\n{LATENCY}\nsource = 'log:app.log'\npattern = 'took=([\\d.ms]+)$'") as d:
        tree.play(stepping(d, write), 30, 0.3)
        assert state(d) == expected
        assert (tree.limits()[1] == TOP_KHZ) == (expected != "met")


@pytest.mark.parametrize(
    ("cycles_of", "cause"),
    [
        (lambda busy, always: always, "idle=poll"),
        (lambda busy, always: 0.6 * busy, "PMU is shared"),
        (lambda busy, always: busy, ""),
    ],
)
def test_cycles_are_checked_against_busy_time_and_the_clock(tree, cycles_of, cause):
    always, last = np.zeros(2), [0.0]

    def publish():
        always[:] += (tree.now - last[0]) * 1e3 * np.array(list(tree.khz.values()))
        last[0], busy = tree.now, np.array(list(tree.cycles.values()))
        rows = {"cpucycles": cycles_of(busy, always), "instructions": 2 * busy}
        series = (
            f'node_perf_{name}_total{{cpu="{k}"}} {row[k]:.0f}' for name, row in rows.items() for k in (0, 1)
        )
        tree.put("own.prom", "\n".join(series))

    with daemon_on(tree, SLOWDOWN) as daemon:
        tree.play(stepping(daemon, publish), 20, 0.6)
        assert (state(daemon), cause in reason(daemon)) == ("no_data" if cause else "met", True)


def test_a_guests_instructions_are_counted(monkeypatch):
    class Libc:
        def syscall(self, number, attr, *rest):
            flags.append(int.from_bytes(attr.raw[40:48], "little"))
            return 3

    flags = []
    monkeypatch.setattr(perf.ctypes, "CDLL", lambda *_, **__: Libc())
    perf.open_event(perf.EVENTS["instructions"], 0)
    assert not flags[0] & 1 << 20  # exclude_guest


@pytest.mark.parametrize("load", [0.1, 0.33, 1.0])
def test_a_clock_above_max_frequency_is_noticed_on_a_cpu_that_is_far_from_full(tree, load):
    tree.deliver = lambda number, khz: TOP_KHZ
    with daemon_on(tree, '[[workload]]\nmax_frequency = "1.6GHz"') as daemon:
        tree.play(daemon.step, 10, load)
        assert state(daemon) == "missed"


@pytest.mark.parametrize(("millidegrees", "expected"), [(None, "no_data"), (95_000, "missed"), (60_000, "met")])
def test_a_temperature_limit_needs_a_thermometer_that_shows_it_held(tree, millidegrees, expected):
    if millidegrees:
        tree.put("sys/class/thermal/thermal_zone0/type", "x86_pkg_temp")
        tree.put("sys/class/thermal/thermal_zone0/temp", millidegrees)
    with daemon_on(tree, '[[workload]]\nmax_temperature = "80C"') as daemon:
        tree.play(daemon.step, 20, 0.1)
        assert state(daemon) == expected


def test_a_cap_that_was_just_lowered_is_not_met_by_the_old_ones_reading(tmp_path):
    tree, cap = Tree(tmp_path, rapl=True), '[[workload]]\ngoal = "power"\ntarget = "{}W"'
    with daemon_on(tree, cap.format(60)) as daemon:
        tree.play(daemon.step, 12, 1.0)
        assert (state(daemon), daemon.status()["workloads"][0]["value"]) == ("met", 50)
        daemon._cycle.reload(config(tmp_path, cap.format(30)))
        for _ in range(150):
            row = daemon.status()["workloads"][0]
            assert row["state"] != "met" or row["value"] <= 30.6
            tree.play(daemon.step, 0.1, 1.0)
        assert state(daemon) == "met"


def test_a_service_that_has_had_no_request_for_minutes_is_not_met(tree):
    tree.exports_latency = True
    text = f'[[workload]]\ncpus = "0"\n{LATENCY}\nsource = "api.prom"\nmetric = "api_seconds"'
    with daemon_on(tree, f'{text}\n[[workload]]\ncpus = "1"') as daemon:
        tree.play(daemon.step, 10, 0.3)
        tree.exports_latency = False
        tree.play(daemon.step, 60, [0.0, 0.3])
        assert state(daemon) == "met"
        tree.play(daemon.step, 250, [0.0, 0.3])
        assert state(daemon) == "idle"


def test_a_log_that_stands_still_names_the_buffer(tree):
    (tree.root / "access.log").touch()
    with daemon_on(tree, '[[workload]]\ngoal = "throughput"\ntarget = 9\nsource = "log:access.log"') as daemon:
        tree.play(daemon.step, 45, 1.0)
        assert "flush=1s" in reason(daemon)
