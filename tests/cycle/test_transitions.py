"""Random histories of reloads, holdbacks, hotplug and changes of supply, with what must hold after every step."""

import json
import random

import pytest

from dvfsd.daemon import Cycle
from dvfsd.linux.backend import LinuxBackend
from fake_linux.kernel import Kernel
from fake_linux.tree import STEPS_KHZ, TOP_KHZ, UNCORE
from harness import config

ZONE, BATTERY = "sys/class/thermal/thermal_zone0", "sys/class/power_supply/BAT0"
ITEMS = 'source = "app.prom"\nmetric = "items_total"'
GOALS = (
    'tolerance = "200%"',
    f'goal = "throughput"\ntarget = 300\n{ITEMS}\nuncore = true',
    f'goal = "slowdown"\ntarget = "30%"\n{ITEMS}\nuncore = true',
    'goal = "latency"\ntarget = "50ms"\nsource = "api.prom"\nmetric = "api_seconds"',
    'goal = "power"\ntarget = "25W"\nuncore = true',
)
LIMITS = ("", 'max_frequency = "2GHz"', 'min_frequency = "1GHz"', 'max_temperature = "80C"')


def random_config(chance, root):
    text = chance.choice(["", 'holdback = "30%"\n', 'holdback = "30%"\ninterval = "200ms"\n'])
    for cpus in chance.choice([["0-2"], ["0", "1-2"], ["1"]]):
        battery = chance.choice(["", 'on_battery.max_frequency = "2GHz"'])
        text += f'[[workload]]\ncpus = "{cpus}"\n{chance.choice(GOALS)}\n{chance.choice(LIMITS)}\n{battery}\n'
    return config(root, text)


def checked_step(kernel, cycle, now):
    wake = cycle.step(now)
    for workload in cycle.workloads.running:
        aim, capped = workload.aim, workload.aim.caps_power or workload.aim.max_celsius
        for floor_khz, ceiling_khz in map(kernel.limits, workload.levels.topology.cpus.tolist()):
            assert floor_khz >= (aim.min_khz or 0) or capped
            assert ceiling_khz <= (aim.max_khz or TOP_KHZ)
            # While dvfsd sleeps, nothing would raise a ceiling that the load outgrew.
            assert wake - now < 0.9 or capped or ceiling_khz == (aim.max_khz or TOP_KHZ)
    return wake


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_limits_hold_and_nothing_is_left_behind(tmp_path, seed):
    chance, kernel = random.Random(seed), Kernel(tmp_path, [[0], [1], [2]], rapl=True)
    kernel.exports_latency = True
    kernel.add_uncore("package_00_die_00")
    kernel.put(f"{ZONE}/type", "x86_pkg_temp")
    kernel.put(f"{BATTERY}/type", "Battery")
    events = (
        lambda: cycle.reload(random_config(chance, tmp_path)),
        lambda: kernel.set_online(2, 2 in kernel.offline),
        lambda: kernel.put(f"{BATTERY}/status", chance.choice(["Charging", "Discharging"])),
        lambda: kernel.put(f"{ZONE}/temp", chance.choice(["", 60_000, 90_000])),
        lambda: setattr(kernel, "exports", not kernel.exports),
    )
    with kernel.installed(), Cycle(random_config(chance, tmp_path), LinuxBackend(tmp_path), seed) as cycle:
        for _ in range(12):
            chance.choice(events)()
            load = [chance.choice([0.0, 0.0, 0.2, 1.0])] * 3
            kernel.play(lambda now: checked_step(kernel, cycle, now), chance.choice([0.3, 3, 30]), load)
            json.dumps(cycle.status(), allow_nan=False)
        kernel.set_online(2, True)
        cycle.reload(config(tmp_path))
        kernel.play(cycle.step, 8, 1.0)
        assert {kernel.limits(number) for number in range(3)} == {(STEPS_KHZ[0], TOP_KHZ)}
        assert (tmp_path / UNCORE / "package_00_die_00/max_freq_khz").read_text().split()[0] == "2400000"
        assert (cycle.status()["problems"], cycle.status()["errors"]["internal"]) == ([], 0)
