"""Meters and thermometers on hosts that have no RAPL."""

import os
from collections import deque

import numpy as np
import pytest

from dvfsd import ConfigError
from dvfsd.core.readings import Sensors
from dvfsd.linux.sensors.meters import find_meter
from dvfsd.linux.sensors.power_supply import on_battery
from dvfsd.linux.sensors.thermal import Thermometer
from dvfsd.linux.sysfs import Sysfs
from fake_linux.tree import RAPL, TOP_KHZ, Tree
from harness import cli, daemon_on, state

CAP = '[[workload]]\ngoal = "power"\ntarget = "30W"\n'
GRACE = {"device/name": "power_meter", "device/power1_average": 90e6, "device/power1_average_interval": 50}


def chip(tree, number, files, device=None):
    folder = f"sys/class/hwmon/hwmon{number}"
    for name, value in files.items():
        tree.put(f"{folder}/{name}", int(value) if isinstance(value, float) else value)
    if device:
        os.symlink(f"../{device}", tree.root / folder / "device")
    return folder


def watts_of(tree, packages=(0,), **chosen):
    meter = find_meter(Sysfs(tree.root), packages, Sensors(**chosen))
    meter.joules(0.0)
    return {package: joules / 2 for package, joules in meter.joules(2.0).items()}


def metered(tree, path, hold_s=0.0, load=1.0):
    """A step function under which `path` shows the mean watts of the last `hold_s`, once in each such time."""
    marks = deque([(tree.now, tree.joules)], maxlen=2)
    advance, chance, history = tree.advance, np.random.default_rng(0), []

    def advanced(seconds, _):
        for _ in range(parts := max(round(seconds / 0.05), 1)):
            advance(seconds / parts, load)
            history.append((tree.now, tree.joules))
            if tree.now - marks[-1][0] >= hold_s - 1e-6:
                marks.append((tree.now, tree.joules))
                span_s, joules = np.diff(marks, axis=0)[0]
                tree.put(path, int(1e6 * joules / span_s * chance.normal(1, 0.005)))

    tree.advance = advanced
    return history


def test_of_a_superchips_meters_only_the_processors_are_read(tree):
    names = ["Module Power Socket 1", "Grace Power Socket 1", "CPU Power Socket 1", "Grace Power Socket 0"]
    for number, name in enumerate(names):
        chip(tree, number, GRACE | {"device/power1_oem_info": name, "device/power1_average": 1e7 * (number + 1)})
    assert watts_of(tree, (36, 8780)) == pytest.approx({36: 40, 8780: 20})
    assert find_meter(Sysfs(tree.root), (36, 8780), Sensors()).lag_s == pytest.approx(0.1)


@pytest.mark.parametrize(
    "files",
    [
        {"name": "amd_hsmp_hwmon", "power1_input": 70e6, "power1_cap": 400e6},
        {"name": "apm_xgene", "power1_label": "CPU power", "power1_input": 70e6}
        | {"power2_label": "IO power", "power2_input": 30e6},
        {"name": "power_meter", "power1_average": 70e6, "power1_oem_info": "Grace Power Socket 0"},
    ],
)
def test_each_socket_has_its_chip(tree, files):
    chip(tree, 3, files)
    assert watts_of(tree) == pytest.approx({0: 70})
    assert f"{files['name']}/power1 on package 0" in " ".join(cli("--root", tree.root, "doctor").stdout.split())


@pytest.mark.parametrize(
    "files",
    [
        {"name": "amdgpu", "power1_average": 70e6, "temp1_input": 60_000},
        {"name": "BAT0", "power1_input": 70e6, "temp1_input": 30_000},
        {"name": "ina219", "power1_input": 70e6},
        GRACE | {"device/power1_oem_info": "Module Power Socket 0"},
        GRACE | {"device/power1_oem_info": "Intel(R) Node Manager"},
    ],
)
def test_nothing_else_is_taken_for_the_cpus_unasked(tree, files):
    chip(tree, 0, files)
    for number, kind in enumerate(("gpu-core-thermal", "soc")):
        tree.put(f"sys/class/thermal/thermal_zone{number}/type", kind)
        tree.put(f"sys/class/thermal/thermal_zone{number}/temp", 80_000)
    assert (watts_of(tree), Thermometer(Sysfs(tree.root)).celsius()) == ({}, None)


def test_named_rails_are_summed_and_win_over_rapl(tmp_path):
    tree = Tree(tmp_path, rapl=True)
    chip(tree, 0, {"name": "ina226", "power1_input": 3e6}, "1-0040")
    chip(tree, 1, {"name": "ina226", "power1_input": 2e6}, "1-0041")
    assert sum(watts_of(tree, (0, 1), meters=("1-0040", "1-0041/power1")).values()) == pytest.approx(5)
    with (
        pytest.raises(ConfigError, match='"1-0040/power1", "1-0041/power1"'),
        daemon_on(tree, '[sensors]\nmeter = "ina226"'),
    ):
        pass


def test_a_named_thermometer_is_the_one_that_holds_the_limit(tree):
    chip(tree, 0, {"name": "coretemp", "temp1_input": 40_000})
    chip(tree, 1, {"name": "nct6775", "temp1_input": 30_000, "temp2_input": 90_000, "temp2_label": "CPUTIN"})
    with daemon_on(tree, '[sensors]\nthermometer = "nct6775/CPUTIN"\n[[workload]]\nmax_temperature = "80C"') as d:
        tree.play(d.step, 5, 1.0)
        assert (d.status()["temperature_celsius"], tree.limits()[1] < TOP_KHZ) == (90, True)


@pytest.mark.slow
@pytest.mark.parametrize(("hold_s", "lag"), [(0, "0s"), (0, "400ms"), (0.2, "400ms"), (0.5, "1s"), (1, "2s")])
def test_a_cap_is_held_through_a_meter_that_lags(tree, hold_s, lag):
    folder = chip(tree, 0, {"name": "ina219", "power1_input": 10e6})
    history = metered(tree, f"{folder}/power1_input", hold_s)
    with daemon_on(tree, f'[sensors]\nmeter = "ina219"\nmeter_lag = "{lag}"\n{CAP}') as daemon:
        tree.play(daemon.step, 130, 1.0)
        assert state(daemon) == "met"
    watts = np.diff(np.interp(np.arange(20, 130), *zip(*history, strict=True)))
    assert 28 < watts.mean() < 30.1
    assert np.mean(watts > 30.6) <= 0.02


def test_a_meter_that_is_stuck_is_no_evidence(tree):
    chip(tree, 0, {"name": "amd_hsmp_hwmon", "power1_input": 20e6})
    with daemon_on(tree, CAP) as daemon:
        tree.play(daemon.step, 15, 0.1)
        tree.play(daemon.step, 15, 1.0)
        assert state(daemon) == "no_data"


def test_a_named_meter_may_appear_after_the_start_and_then_under_another_number(tree):
    with daemon_on(tree, f'[sensors]\nmeter = "ina219"\n{CAP}') as daemon:
        tree.play(daemon.step, 5, 1.0)
        assert state(daemon) == "no_data"
        for number in (0, 7):
            folder = chip(tree, number, {"name": "ina219", "power1_input": 20e6})
            tree.play(daemon.step, 25, 1.0)
            assert (state(daemon), daemon.status()["problems"]) == ("met", [])
            os.rename(tree.root / folder, tree.root / f"gone{number}")


def test_rapl_that_comes_late_is_read(tree):
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 3, 0.5)
        tree.rapl = True
        tree.put(f"{RAPL}/name", "package-0")
        tree.play(daemon.step, 35, 0.5)
        assert "measured" in daemon.status()["power_watts"]


@pytest.mark.parametrize(
    ("supplies", "percent", "expected"),
    [
        ([("Mains", 0), ("USB", 1)], 80, True),
        ([("Mains", 0), ("Mains", 1)], 80, True),
        ([("USB", 1)], 80, True),
        ([("USB", 1)], 100, False),
        ([("Mains", 1), ("USB", 0)], 80, False),
    ],
)
def test_a_supply_that_is_always_online_does_not_hide_a_draining_battery(tree, supplies, percent, expected):
    files = {"BAT0/type": "Battery", "BAT0/status": "Discharging", "BAT0/capacity": percent}
    for number, (kind, online) in enumerate(supplies):
        files |= {f"s{number}/type": kind, f"s{number}/online": online}
    for name, value in files.items():
        tree.put(f"sys/class/power_supply/{name}", value)
    assert on_battery(Sysfs(tree.root)) == expected


def test_doctor_offers_other_meters_and_then_knows_the_named_one(tree):
    chip(tree, 0, {"name": "ina219", "power1_input": 5e6})
    assert "if one of ina219/power1 measures" in " ".join(cli("--root", tree.root, "doctor").stdout.split())
    tree.put("etc/dvfsd/dvfsd.toml", '[sensors]\nmeter = "ina219"')
    assert "ina219/power1 on package 0" in " ".join(cli("--root", tree.root, "doctor").stdout.split())
