"""Caps on power and temperature, which never fail open."""

import pytest

from fake_linux.kernel import Kernel
from fake_linux.tree import RAPL, TOP_KHZ
from harness import config, daemon_on, state

ZONE, BATTERY = "sys/class/thermal/thermal_zone3", "sys/class/power_supply/BAT0"
POWER = '[[workload]]\ngoal = "power"\ntarget = "25W"\non_battery.target = "24W"\n'
HEAT = '[[workload]]\nmax_temperature = "80C"\non_battery.max_temperature = "79C"\n'


@pytest.fixture
def host(tmp_path):
    with Kernel(tmp_path, [[0], [1], [2], [3]], rapl=True).installed() as kernel:
        kernel.put(f"{ZONE}/type", "x86_pkg_temp")
        kernel.put(f"{BATTERY}/type", "Battery")
        kernel.put(f"{BATTERY}/status", "Charging")
        yield kernel


def ceiling_after(host, daemon, temp, seconds=4):
    host.put(f"{ZONE}/temp", temp)
    host.play(daemon.step, seconds, 1.0)
    return host.limits()[1]


def test_a_power_cap_keeps_its_ceiling_without_its_meter_and_recovers(host):
    with daemon_on(host, POWER) as daemon:
        host.play(daemon.step, 5, 1.0)
        host.rapl = False
        host.put(f"{RAPL}/energy_uj", "")
        host.play(daemon.step, 5, 1.0)
        assert (state(daemon), 1_600_000 <= host.limits()[1] <= 2_200_000) == ("no_data", True)
        assert "last ceiling stays" in daemon.status()["workloads"][0]["reason"]
        host.rapl, items = True, host.items
        host.play(daemon.step, 5, 1.0)
        assert (state(daemon), (host.items - items) / 5 < 700) == ("met", True)


def test_the_temperature_cap_has_hysteresis(host):
    with daemon_on(host, HEAT) as daemon:
        assert ceiling_after(host, daemon, 79_000) == TOP_KHZ
        ceiling_after(host, daemon, 85_000)
        assert state(daemon) == "capped"
        hot = ceiling_after(host, daemon, 78_000)
        assert ceiling_after(host, daemon, 78_000) == hot < ceiling_after(host, daemon, 76_000, 8) < TOP_KHZ


@pytest.mark.parametrize("reading", ["", "0", "-273000", "garbage"])
def test_the_temperature_cap_keeps_its_ceiling_without_its_sensor_and_recovers(host, reading):
    with daemon_on(host, HEAT) as daemon:
        ceiling_after(host, daemon, 85_000)
        hot = ceiling_after(host, daemon, 78_000)
        assert ceiling_after(host, daemon, reading, 20) == hot < TOP_KHZ
        assert any("last ceiling stays" in problem for problem in daemon.status()["problems"])
        assert ceiling_after(host, daemon, 60_000, 30) == TOP_KHZ
        assert not daemon.status()["problems"]


def test_a_sensor_that_never_answers_slows_nothing(host):
    with daemon_on(host, HEAT) as daemon:
        assert ceiling_after(host, daemon, "") == TOP_KHZ
        assert any("max_temperature is not held" in problem for problem in daemon.status()["problems"])


CHANGES = {
    "hotplug": lambda host, daemon, text: host.set_online(3, False),
    "battery": lambda host, daemon, text: host.put(f"{BATTERY}/status", "Discharging"),
    "a new interval": lambda host, daemon, text: daemon.reload(config(host.root, f'interval = "200ms"\n{text}')),
    "a new key": lambda host, daemon, text: daemon.reload(config(host.root, f'{text}min_frequency = "1GHz"')),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("text", [POWER, HEAT], ids=["power", "temperature"])
def test_a_cap_holds_at_every_step_through_a_change(host, text, change):
    with daemon_on(host, text) as daemon:
        ceiling_after(host, daemon, 85_000, 5)
        ceiling_after(host, daemon, 78_000)
        CHANGES[change](host, daemon, text)
        ceilings = [ceiling_after(host, daemon, 78_000, 0.01) for _ in range(40)]
    assert max(ceilings) <= 2_600_000


@pytest.mark.parametrize(("text", "old", "new"), [(POWER, "25W", "90W"), (HEAT, "80C", "95C")], ids=["W", "C"])
def test_a_cap_that_is_raised_lets_go_at_once(host, text, old, new):
    with daemon_on(host, text) as daemon:
        assert ceiling_after(host, daemon, 85_000, 8) <= 2_200_000
        daemon.reload(config(host.root, text.replace(old, new)))
        assert ceiling_after(host, daemon, 85_000, 2) == TOP_KHZ
