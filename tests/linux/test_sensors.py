import math
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import SourceSpec
from dvfsd.core.topology import Policy, Topology
from dvfsd.linux.rivals import running_rivals
from dvfsd.linux.sensors import busy_clock, perf
from dvfsd.linux.sensors.devices import DeviceSource
from dvfsd.linux.sensors.energy_model import read_energy_model
from dvfsd.linux.sensors.power_supply import on_battery
from dvfsd.linux.sensors.rapl import Rapl
from dvfsd.linux.sensors.thermal import Thermometer
from dvfsd.linux.sysfs import Sysfs
from harness import eventually


@pytest.fixture
def sysfs(tree):
    return Sysfs(tree.root)


def folder(tree, path, **files):
    for name, value in files.items():
        tree.put(f"{path}/{name}", value)


def zone(tree, entry, name, uj):
    folder(tree, f"sys/class/powercap/{entry}", name=name, energy_uj=uj, max_energy_range_uj=65_000_000_000)


def test_rapl_counts_each_package_once_and_handles_its_wrap(tree, sysfs):
    def show(uj):
        for entry, name in [
            ("0", "package-0"),
            ("0:0", "core"),
            ("1", "psys"),
            ("a", "package-15-die-0"),
            ("b", "package-15-die-1"),
        ]:
            zone(tree, f"intel-rapl:{entry}", name, uj)
        zone(tree, "intel-rapl-mmio:0", "package-0", "")
        zone(tree, "intel-rapl:2", "package-2", "")

    show(64_990_000_000)
    rapl = Rapl(sysfs)
    rapl.joules(0)
    show(20_000_000)
    assert rapl.joules(1) == pytest.approx({0: 30, 15: 30, 2: math.nan}, nan_ok=True)
    assert rapl.packages == {0, 15}


@pytest.mark.parametrize("after_uj", [5, 9_000_000])
def test_a_counter_that_was_reset_or_stands_still_gives_no_figure(tree, sysfs, after_uj):
    zone(tree, "intel-rapl:0", "package-0", 9_000_000)
    rapl = Rapl(sysfs)
    rapl.joules(0)
    zone(tree, "intel-rapl:0", "package-0", after_uj)
    assert math.isnan(rapl.joules(1)[0])


def test_a_bad_or_hung_thermal_zone_loses_no_other(tree, sysfs, monkeypatch):
    monkeypatch.setattr("dvfsd.linux.sensors.thermal._PATIENCE_S", 0.02)
    for number, (kind, temp) in enumerate([("cpu0-thermal", ""), ("cpu1-thermal", 61500), ("iwlwifi", 99000)]):
        folder(tree, f"sys/class/thermal/thermal_zone{number}", type=kind, temp=temp)
    folder(tree, "sys/class/thermal/thermal_zone7", type="soc-thermal")
    os.mkfifo(tree.root / "sys/class/thermal/thermal_zone7/temp")
    thermometer = Thermometer(sysfs)
    assert {eventually(thermometer.celsius) for _ in range(20)} == {61.5}


@pytest.mark.parametrize(
    ("battery", "expected"),
    [
        ({}, False),
        ({"status": "Discharging"}, True),
        ({"status": "Charging"}, False),
        ({"status": "Not charging"}, False),
    ],
)
def test_only_a_discharging_system_battery_counts(tree, sysfs, battery, expected):
    folder(tree, "sys/class/power_supply/hidpp_battery_0", type="Battery", scope="Device", status="Discharging")
    folder(tree, "sys/class/power_supply/ucsi-source-psy-1", type="USB", online=0)
    folder(tree, "sys/class/power_supply/BAT0", **battery, **({"type": "Battery"} if battery else {}))
    assert on_battery(sysfs) is expected


@pytest.mark.parametrize(
    ("scale", "flags", "watts"), [(1000, "0x1", [(0.2, 1.8)]), (1, "0x1", [(0.2, 1.8)]), (1000, "0x5", [])]
)
def test_the_energy_model_is_read_in_either_unit_unless_artificial(tree, sysfs, scale, flags, watts):
    folder(tree, "sys/kernel/debug/energy_model/cpu0", cpus="0-1", flags=flags)
    for khz, milliwatts in ((2000000, 900), (500000, 100)):
        folder(tree, f"sys/kernel/debug/energy_model/cpu0/ps:{khz}", frequency=khz, power=milliwatts * scale)
    assert [table.busy_watts for table in read_energy_model(sysfs).values()] == [
        pytest.approx(each) for each in watts
    ]


@pytest.mark.parametrize(
    ("supply", "expected"),
    [
        ({"type": "Mains", "online": 1}, False),
        ({"type": "USB", "online": 2}, False),
        ({"type": "USB", "online": 1, "scope": "Device"}, True),
    ],
)
def test_online_mains_wins_over_a_discharging_battery(tree, sysfs, supply, expected):
    folder(tree, "sys/class/power_supply/BAT0", type="Battery", status="Discharging")
    folder(tree, "sys/class/power_supply/AC", **supply)
    assert on_battery(sysfs) is expected


def test_tdie_is_preferred_to_tctl(tree, sysfs):
    labels = {"temp1_label": "Tctl", "temp2_label": "Tdie"}
    folder(tree, "sys/class/hwmon/hwmon3", name="k10temp", temp1_input=87000, temp2_input=60000, **labels)
    thermometer = Thermometer(sysfs)
    assert {eventually(thermometer.celsius) for _ in range(20)} == {60}


@pytest.mark.parametrize(
    ("bits", "machine", "number"), [(32, 40, 364), (64, 183, 241), (32, 3, 336), (32, 62, 0x4000012A)]
)
def test_perfs_system_call_follows_the_interpreters_abi(tmp_path, bits, machine, number):
    (tmp_path / "python").write_bytes((b"\x7fELF" + bytes([bits // 32, 1])).ljust(18, b"\0") + bytes([machine, 0]))
    assert perf.syscall_number(str(tmp_path / "python")) == number


def test_network_and_disk_counters(tree, sysfs):
    net, disk = (
        DeviceSource(sysfs, SourceSpec(*spec))
        for spec in [("net:eth0", "bytes_sent"), ("disk:vda", "write_count")]
    )
    for count in (100, 150):
        tree.put("proc/net/dev", f"h\nh\n eth0: 1 1 0 0 0 0 0 0 {count} 1 0 0 0 0 0 0")
        tree.put("proc/diskstats", f"254 0 vda 1 0 8 0 {2 * count} 0 8 0 0 0 0")
        readings = [net.poll(0).total, disk.poll(0).total]
    assert readings == [50, 100]
    with pytest.raises(SourceError, match="did you mean 'eth0'"):
        DeviceSource(sysfs, SourceSpec("net:eth1", "bytes_sent")).poll(0)


def test_rivals_are_named_but_an_editor_of_their_files_is_not(tree, sysfs):
    tree.put("run/tlp/last_pwr", 0)
    for pid, argv in (
        (11, "/usr/bin/python3\0-Es\0/usr/sbin/tuned\0"),
        (12, "vi\0auto-cpufreq\0"),
        (13, "/usr/sbin/thermald\0--systemd\0"),
    ):
        tree.put(f"proc/{pid}/stat", Path("/proc/self/stat").read_text())
        (tree.root / f"proc/{pid}/cmdline").write_text(argv)
    tree.put("proc/stat", "cpu  1 1 1 1\nbtime 1")
    assert set(running_rivals(sysfs)) == {"tuned", "tlp", "thermald"}
    shutil.rmtree(tree.root / "proc")
    assert set(running_rivals(sysfs)) == {"tlp"}


def test_multiplexed_counts_are_scaled_and_an_unscheduled_group_is_no_sample():
    assert perf.scaled((0, 0, 10, 10), (100, 25, 20, 40)) == [40, 120]
    assert perf.scaled((0, 5, 10), (100, 5, 10)) is None


def test_hybrid_cpus_get_their_own_pmu(tree, sysfs):
    folder(tree, f"{perf.DEVICES}/cpu_core", type=4, cpus="0")
    folder(tree, f"{perf.DEVICES}/cpu_atom", type=10, cpus="1")
    assert [perf.event_on(sysfs, "instructions", cpu).config for cpu in (0, 1)] == [4 << 32 | 1, 10 << 32 | 1]
    assert perf.event_on(sysfs, "page-faults", 1) == (1, 2, 0)


def test_the_real_system_call_counts_software_events():
    code = "input(); bytearray(b'x') * 20_000_000"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as child:
        try:
            group = perf.Group([perf.EVENTS["page-faults"], perf.EVENTS["context-switches"]], -1, child.pid)
        except OSError as error:
            pytest.skip(f"perf_event_open is not allowed here: {error}")
        finally:
            child.stdin.write(b"\n")
    seconds, (faults, _) = group.read()
    group.close()
    assert seconds > 0
    assert faults >= 10


def test_aperf_corrects_the_cheap_reading_of_busy_policies_only(sysfs, monkeypatch):
    opened = []

    class Counters:
        def __init__(self, events, cpu):
            opened.append(cpu)

        def read(self):
            return 1.0, [2e9, 1.5e9, 1e9]

    monkeypatch.setattr(busy_clock, "Group", Counters)
    clock = busy_clock.BusyClock(
        partial(busy_clock.Aperf, sysfs), Topology([Policy(n, (n,), (n,), 0, (1, 2), 2, "") for n in (0, 1)])
    )
    for _ in range(20):
        khz = clock.corrected(np.array([0.9, 0.01]), np.array([2e6, 2e6]))
        clock.review()
    assert (opened, khz.tolist()) == ([0], pytest.approx([3e6, 2e6], rel=0.01))
