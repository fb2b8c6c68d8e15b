"""Who owns each setting, judged by what the hardware was told."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from guest import (
    BOARD,
    CPU,
    JOURNAL,
    NO_CEILING,
    TOP_MHZ,
    UNCORE,
    boot_options,
    check,
    clock_is,
    get,
    log,
    measure,
    put,
    request,
    service,
    settings,
    shell,
    status,
    throughout,
    throughput,
    until,
    workload,
)

SLOW = throughput(1)  # so low that the clock goes to the bottom
ENDINGS = ("stop dvfsd", "kill -s KILL dvfsd")
PSTATE = CPU / "intel_pstate"


def slowed() -> bool:
    return request()["clock"] <= 1450


def end(how: str) -> None:
    shell(f"systemctl {how}")
    until("the service to end", lambda: shell("systemctl show dvfsd -P SubState") in ("dead", "auto-restart"))


def rivals() -> int:
    return int(status()["errors"]["rival"])


@contextmanager
def setting(path: Path, value: object) -> Iterator[None]:
    before = get(path)
    put(path, value)
    try:
        yield
    finally:
        put(path, before)


@check()
def stop_and_kill_restore_exactly() -> None:
    with workload():
        for ending, limits in zip(ENDINGS, ((0, NO_CEILING), (1200000, 2000000)), strict=True):
            put("scaling_min_freq", limits[0])
            put("scaling_max_freq", limits[1])
            before = settings()
            with service(SLOW):
                until("a low clock", slowed)
                end(ending)
                assert not JOURNAL.exists()
                assert settings() == before, (ending, before, settings())


@check()
def an_administrators_limits_stand() -> None:
    # Under the configurable TDP, the turbo range begins at 2 GHz.
    mhz = 1800 if boot_options()[0] == "intel-no-hwp" else 2000
    with workload():
        for ending, name, khz in zip(
            ENDINGS, ("scaling_max_freq", "scaling_min_freq"), (1000 * mhz, 1600000), strict=True
        ):
            with service(SLOW):
                until("a low clock", slowed)
                put(name, khz)
                until("dvfsd to stand back", lambda: status()["contested_policies"] == 1)
                throughout("their limit", lambda: clock_is(mhz), 3)
                end(ending)
                assert (get(name), clock_is(mhz)) == (str(khz), True)
                assert "which dvfsd did not write" in log()


@check("intel-hwp", "amd-epp")
def a_game_launchers_governor_and_epp_stand() -> None:
    put("scaling_governor", "powersave")
    with workload(), service(SLOW):
        until("a low clock", slowed)
        put("scaling_governor", "performance")
        until("the top step", lambda: clock_is(TOP_MHZ))
        throughout("the launcher's speed", lambda: clock_is(TOP_MHZ), 40)
        put("scaling_governor", "powersave")
        put("energy_performance_preference", "power")
        epp = request()["epp"]
        until("steering to resume", slowed)
    assert (request()["epp"], get("energy_performance_preference")) == (epp, "power")
    put("energy_performance_preference", "balance_performance")


@check("acpi", "cppc", "intel-passive", "amd-passive")
def a_static_powersave_is_replaced_and_given_back() -> None:
    put("scaling_governor", "powersave")
    with workload():
        before = settings()
        with service(""):
            until("the top step", lambda: clock_is(TOP_MHZ))
            end(ENDINGS[1])
            assert settings() == before, (before, settings())


@check()
def a_cooling_device_stands_and_leaves_no_trace() -> None:
    cooling = Path("/sys/class/thermal/cooling_device1/cur_state")
    with workload(), service(throughput(170)):
        time.sleep(6)
        with setting(cooling, 3):
            until("the cause", lambda: "thermal cap" in status()["workloads"][0]["reason"])
            throughout("the cap", lambda: request()["clock"] <= 1400, 2)
            assert (status()["workloads"][0]["state"], rivals()) == ("capped", 0)
            assert status()["workloads"][0]["effective_ceiling_hertz"] < 1.4e9
            end(ENDINGS[0])
        until("the top step", lambda: clock_is(TOP_MHZ), 2)


@check("intel")
def the_percentages_stand_and_leave_no_trace() -> None:
    with workload():
        with service(throughput(170)), setting(PSTATE / "max_perf_pct", 50):
            time.sleep(2)
            throughout("max_perf_pct", lambda: request()["clock"] <= 1660, 6)
            assert "max_perf_pct" in status()["workloads"][0]["reason"]
        with setting(PSTATE / "min_perf_pct", 50), service(SLOW):
            until("the lowest clock allowed", lambda: clock_is(1600))
            throughout("min_perf_pct", lambda: request()["clock"] >= 1560, 3)
            assert not rivals()
        assert (get("scaling_min_freq"), clock_is(TOP_MHZ)) == ("800000", True)


@check("intel", "amd", "cppc", "acpi")
def a_turbo_switch_is_no_rival_and_leaves_no_trace() -> None:
    path, off = (PSTATE / "no_turbo", 1) if PSTATE.exists() else (CPU / "cpufreq/boost", 0)
    with workload():
        put(path, off)
        with service(SLOW):
            for value in (1 - off, off):
                until("a low clock", slowed)
                put(path, value)
                time.sleep(3)
            until("a low clock", slowed)
            assert not rivals(), log()
        put(path, 1 - off)
        until("turbo", lambda: clock_is(TOP_MHZ), 2)


@check("intel-hwp", "intel-passive", "amd")
def a_mode_switch_is_no_rival() -> None:
    path = next(CPU.glob("*_pstate/status"))
    with workload(), service(SLOW):
        until("a low clock", slowed)
        with setting(path, "passive" if get(path) == "active" else "active"):
            governor = get("scaling_governor")
            time.sleep(5)
            until("steering under the new driver", slowed)
            assert not rivals(), log()
            end(ENDINGS[0])
            assert get("scaling_governor") == governor
            until("the top step", lambda: clock_is(TOP_MHZ), 2)


@check("intel-no-hwp")
def a_configurable_tdp_is_no_rival() -> None:
    with workload(), service('max_frequency = "2.6GHz"'):
        until("the cause", lambda: "configurable TDP" in log())
        time.sleep(1)
        throughout("max_frequency", lambda: clock_is(1900), 3)
        assert not rivals()


@check("acpi")
def max_frequency_keeps_out_of_the_boost_range() -> None:
    with workload(), service('max_frequency = "2.6GHz"'):
        time.sleep(2)
        assert measure(3).mhz < 2100
        assert json.loads(shell("dvfsd doctor --json"))["policies"][0]["max_hertz"] > 3.1e9


@check("acpi")
def a_firmware_cap_at_start_does_not_stick() -> None:
    with workload():
        put(BOARD / "firmware_khz", 1600000)
        with service(SLOW):
            until("a low clock", slowed)
        until("the cap", lambda: clock_is(1600), 2)
        put(BOARD / "firmware_khz", 0)
        until("the top step", lambda: clock_is(TOP_MHZ), 2)


@check("intel-hwp", "intel-hybrid")
def the_uncore_is_journalled_and_restored() -> None:
    assert "0.80-2.40 GHz" in shell("dvfsd doctor --json")
    lower = "import os, pathlib, dvfsd.linux.backend as b; host = b.LinuxBackend(pathlib.Path('/')); host.open()"
    shell(f'python3 -c "{lower}; host.apply_uncore({{0: 1500000}}); os.kill(os.getpid(), 9)"', check=False)
    assert request()["uncore"] == 1500
    with service(""):
        assert (request()["uncore"], get(UNCORE / "max_freq_khz")) == (2400, "2400000")
        assert status()["uncores"][0]["top_hertz"] == 2.4e9
