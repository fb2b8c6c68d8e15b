"""The shipped unit, the udev rule and the package, under real systemd."""

import urllib.request
from pathlib import Path

from check_knobs import SLOW, slowed
from guest import (
    CPU,
    JOURNAL,
    TOP_MHZ,
    check,
    clock_is,
    configure,
    get,
    log,
    put,
    service,
    settings,
    shell,
    status,
    until,
    workload,
)


def _limited(frequency: str) -> str:
    """With no tolerance, `demand` does not go beneath the limit."""
    return f'max_frequency = "{frequency}"\ntolerance = "0%"'


@check("intel-hwp")
def a_bad_reload_is_refused() -> None:
    with service(_limited("1.2GHz")):
        pid = shell("systemctl show dvfsd -P MainPID")
        configure('goal = "nonsense"')
        assert "failed" in shell("systemctl reload dvfsd 2>&1", check=False)
        shell(f"kill -HUP {pid}")
        until("the refusal", lambda: "keeping the old configuration" in log())
        assert (shell("systemctl show dvfsd -P MainPID"), clock_is(1200)) == (pid, True)


@check("intel-hwp")
def the_watchdog_restores() -> None:
    with workload():
        before = settings()
        with service(SLOW):
            until("a low clock", slowed)
            shell("systemctl kill -s STOP dvfsd")
            until("a restore", lambda: not JOURNAL.exists())
            assert settings() == before
    assert "Watchdog timeout" in shell("journalctl -u dvfsd -o cat")


@check("intel-hwp", "amd-epp", "acpi")
def hotplug_is_followed_and_a_debt_is_paid() -> None:
    before, online = get("scaling_max_freq"), CPU / "cpu1/online"
    with service(_limited("1.2GHz")):
        until("a ceiling", lambda: get("scaling_max_freq") == "1200000")
        put(online, 0)
        until("the policy to go", lambda: len(status()["policies"]) == 1)
        put(online, 1)
        until("the policy to return", lambda: len(status()["policies"]) == 2)
        until("udev", lambda: "cpu1 offline" in log() and "cpu1 online" in log())
        configure(_limited("1.6GHz"))
        shell("systemctl reload dvfsd")
        until("control of the returned policy", lambda: get("scaling_max_freq") == "1600000")
        put(online, 0)
    assert JOURNAL.exists()
    put(online, 1)
    until("the owed restore", lambda: not JOURNAL.exists() and get("scaling_max_freq") == before)


@check("intel-hwp")
def hardening_leaves_meter_perf_and_metrics_working() -> None:
    with workload(20), service('goal = "slowdown"\ntarget = "5%"\nsource = "perf:context-switches"'):
        until("measured energy", lambda: status()["energy_joules"].get("measured"))
        assert status()["workloads"][0]["source_up"], log()
        with urllib.request.urlopen("http://127.0.0.1:9787/metrics") as reply:
            page = reply.read()
        assert b'dvfsd_energy_joules_total{origin="measured"}' in page
        assert b'dvfsd_uncore_delivered_hertz{package="0"}' in page
        as_nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups dvfsd"
        assert "slowdown" in shell(f"{as_nobody} status")
        assert "only root" in shell(f"{as_nobody} exec -- true 2>&1", check=False)
        assert "Traceback" not in log()
    assert Path("/var/lib/dvfsd/power-model.json").exists()
    assert not shell("systemd-analyze verify --man=no dvfsd.service 2>&1")
    score = shell("systemd-analyze security --threshold=30 dvfsd.service").splitlines()[-1]
    print(" ", score.encode("ascii", "ignore").decode())


@check("intel-hwp")
def removal_restores_the_host() -> None:
    configure(_limited("1.2GHz"))
    shell("systemctl enable --now dvfsd")
    until("a ceiling", lambda: clock_is(1200))
    shell("dpkg --purge dvfsd")
    until("the top step", lambda: clock_is(TOP_MHZ), 2)
    assert not Path("/usr/lib/python3/dist-packages/dvfsd").exists()
