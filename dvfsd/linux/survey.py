"""What a host offers, for `dvfsd doctor`. Reads only."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from dvfsd.core.errors import DvfsdError, SourceError
from dvfsd.core.logs import Problems
from dvfsd.core.readings import Sensors
from dvfsd.core.units import FREQUENCY_KHZ, show_cpus
from dvfsd.linux.bounds import NO_CEILING, NO_FLOOR
from dvfsd.linux.knobs import governors
from dvfsd.linux.knobs.domain import Domain
from dvfsd.linux.knobs.steered import Steered
from dvfsd.linux.knobs.steering import Steering
from dvfsd.linux.policies import Found, discover, may_boost, why_no_cpufreq
from dvfsd.linux.programs.cgroups import VERSION_1, Cgroups
from dvfsd.linux.rivals import running_rivals, slurm_conflicts
from dvfsd.linux.scheduler.obstacles import no_clamps_on_host, no_pools_on_host
from dvfsd.linux.scheduler.opt_in import OPT_IN, protects_cgroups
from dvfsd.linux.sensors.busy_clock import find_counters
from dvfsd.linux.sensors.energy_model import read_energy_model
from dvfsd.linux.sensors.hwmon import channels
from dvfsd.linux.sensors.meters import find_meter
from dvfsd.linux.sensors.perf import DEVICES, PerfSource
from dvfsd.linux.sensors.power_supply import system_batteries
from dvfsd.linux.sensors.procstat import parse
from dvfsd.linux.sensors.rapl import package_zones
from dvfsd.linux.sensors.thermal import Thermometer
from dvfsd.linux.sysfs import CPU, Sysfs
from dvfsd.linux.uncores import discover_uncores


class Check(NamedTuple):
    name: str
    ok: bool
    detail: str
    remedy: str = ""


class Survey(NamedTuple):
    policies: list[dict[str, Any]]  # one row for each kind
    checks: list[Check]


def survey(root: Path, sensors: Sensors) -> Survey:
    sysfs = Sysfs(root)
    checks = []
    steering = Steering(sysfs, Problems(), dry_run=True)
    try:
        steering.journal.load()
    except DvfsdError as error:
        checks.append(Check("journal", False, *str(error).split(". ", 1)))
    if held := len([group for group in steering.journal.groups.values() if group.owed]):
        detail = f"dvfsd holds {held} clocks, whose own settings are shown"
        checks.append(Check("journal", True, detail, "if it is not running, run `dvfsd restore`"))
    found, uncores = discover(sysfs, steering.domain), discover_uncores(sysfs, steering.domain)
    steering.use({each.domain.folder: each.policy.steps_khz for each in found}, uncores)
    steering.close()
    kinds: dict[tuple[tuple[str, Any], ...], list[Found]] = defaultdict(list)
    for each, steered in zip(found, steering.policies, strict=True):
        kinds[tuple(_describe(sysfs, each, steered).items())].append(each)
    rows = [
        {"count": len(alike), "cpus": show_cpus(cpu for each in alike for cpu in each.policy.cpus), **dict(kind)}
        for kind, alike in kinds.items()
    ]
    checks += [_cpufreq(sysfs, found, rows), _utilisation(sysfs)]
    if found:
        checks += [_delivered(sysfs, found[0]), *_other_limits(sysfs, steering.policies)]
    programs = _programs(sysfs)
    checks += [
        _uncore(uncores),
        _meter(sysfs, found, sensors),
        _instructions(sysfs, found),
        programs,
        *(_means(sysfs, found) if programs.ok else []),
        _temperature(sysfs, sensors),
        Check("battery", True, "present" if system_batteries(sysfs) else "none, so on_battery never applies"),
        *_rivals(sysfs),
        *(Check("slurm", False, *each) for each in slurm_conflicts(sysfs)),
    ]
    return Survey(rows, checks)


def guesses(domain: Domain) -> list[str]:
    """Where the kernel hides whether an administrator has set a limit, the reading that dvfsd takes."""
    bounds, notes = domain.bounds, []
    cause = "no_turbo" if bounds.turbo_off else bounds.cap_cause
    if cause and (bounds.turbo_off or bounds.shown) and domain.ceiling.found == NO_CEILING:
        notes.append(f"{cause} hides any higher ceiling that was set by hand; dvfsd takes it that there is none")
    if bounds.lift_khz and bounds.shown and domain.floor.found == NO_FLOOR:
        notes.append("min_perf_pct hides any lower floor that was set by hand; dvfsd takes it that there is none")
    if domain.turbo.raised_khz < NO_CEILING:
        notes.append(
            "under a configurable TDP, any ceiling in the turbo range becomes the maximum, so none is used"
        )
    if domain.has_default_floor:
        driver = domain.driver_name.removesuffix("-epp")
        notes.append(f"the floor is taken to be {driver}'s default, which only a cap will go beneath")
    return notes


def _describe(sysfs: Sysfs, found: Found, steered: Steered) -> dict[str, Any]:
    policy, domain = found
    replaced = domain.governor and domain.governor.owed
    how = "under this governor"
    if replaced or governors.pins_low(sysfs, domain):
        how = f"after a switch to {governors.replacements(sysfs, domain)[0]}"
    if may_boost(sysfs, domain) and _boosts(sysfs, found):
        how += "; the top step is the whole boost range"
    return {
        "driver": policy.driver,
        "governor": (domain.governor and domain.governor.found) or "unknown",
        "min_hertz": policy.steps_khz[0] * 1e3,
        "max_hertz": policy.steps_khz[-1] * 1e3,
        "steps": len(policy.steps_khz) if domain.bounds.table_khz else None,
        "steerable": not steered.hands_off and len(policy.steps_khz) > 1,
        "steering": steered.hands_off or f"by its limits, {how}",
    }


def _boosts(sysfs: Sysfs, found: Found) -> bool:
    return found.policy.steps_khz[-1] > found.domain.range_khz[1] or bool(sysfs.number(f"{CPU}/cpufreq/boost"))


def _other_limits(sysfs: Sysfs, policies: list[Steered]) -> list[Check]:
    notes = []
    for steered in policies:
        domain, show = steered.domain, FREQUENCY_KHZ.show
        if restraint := steered.restraint:
            notes.append(f"{restraint.cause} holds the clock to {show(restraint.ceiling_khz)}")
        if domain.bounds.lift_khz:
            notes.append(f"min_perf_pct holds the clock above {show(domain.bounds.lift_khz)}")
        if sysfs.number(f"{domain.folder}/auto_select"):
            notes.append("firmware picks the clock (auto_select), and may ignore the limits")
        notes += guesses(domain)
    return [Check("other limits", False, note) for note in dict.fromkeys(notes)] or [
        Check("other limits", True, "none is in force")
    ]


def _uncore(uncores: dict[int, dict[str, tuple[int, ...]]]) -> Check:
    steps = [khz for dies in uncores.values() for khz in dies.values()]
    if not steps:
        return Check("uncore", False, "no control of it", "on Intel servers, modprobe intel_uncore_frequency")
    if all(len(khz) == 1 for khz in steps):
        return Check("uncore", False, "its limits leave one step", "widen min_freq_khz and max_freq_khz")
    span = f"{min(map(min, steps)) / 1e6:.2f}-{max(map(max, steps)) / 1e6:.2f} GHz"
    return Check("uncore", True, f"{span} on package {show_cpus(uncores)}")


def _cpufreq(sysfs: Sysfs, found: list[Found], rows: list[dict[str, Any]]) -> Check:
    if not found:
        remedy = (
            "on bare metal, give the OS frequency control in the firmware settings; here, try `dvfsd simulate`"
        )
        return Check("cpufreq", False, why_no_cpufreq(sysfs), remedy)
    if not (steerable := sum(row["count"] for row in rows if row["steerable"])):
        return Check(
            "cpufreq", False, "no policy can be steered", "widen its limits, let it cool, or load another driver"
        )
    writable = os.access(sysfs.root / found[0].domain.folder / "scaling_max_freq", os.W_OK)
    return Check(
        "cpufreq", True, f"{steerable} of {len(found)} policies can be steered{'' if writable else ' by root'}"
    )


def _utilisation(sysfs: Sysfs) -> Check:
    try:
        cpus = parse((sysfs.root / "proc/stat").read_bytes())
    except (OSError, ValueError):
        return Check("utilisation", False, "/proc/stat cannot be read", "mount /proc, without subset=pid")
    return Check("utilisation", True, f"/proc/stat lists {len(cpus)} CPUs")


def _delivered(sysfs: Sysfs, found: Found) -> Check:
    files = ("scaling_cur_freq", "stats/time_in_state")
    readings = [name for name in files if sysfs.number(f"{found.domain.folder}/{name}")]
    if counters := find_counters(sysfs, found.policy.cpus[0]):
        readings.append(counters[0])
    if readings:
        return Check("frequency", True, ", ".join(readings))
    return Check("frequency", False, "no reading, so the ceiling is assumed", "a kernel with CONFIG_CPU_FREQ_STAT")


def _meter(sysfs: Sysfs, found: list[Found], sensors: Sensors) -> Check:
    if (meter := find_meter(sysfs, sorted({each.policy.package for each in found}), sensors)).packages:
        return Check("energy meter", True, f"{meter.name} on package {show_cpus(meter.packages)}")
    if package_zones(sysfs) and os.geteuid():
        return Check("energy meter", True, "RAPL, which only root may read")
    others = ", ".join(dict.fromkeys(map(str, channels(sysfs, "power", "energy"))))
    stand_in = "the kernel's energy model" if read_energy_model(sysfs) else "a prior"
    return Check(
        "energy meter",
        False,
        f"none, so watts come from {stand_in}",
        f"if one of {others} measures the CPU, name it in [sensors]"
        if others
        else "modprobe intel_rapl_msr, or give a [[power]] table",
    )


def _instructions(sysfs: Sysfs, found: list[Found]) -> Check:
    source = PerfSource(sysfs, "instructions", found[0].policy.cpus[:1] if found else [0], 1.0)
    try:
        source.poll(0.0)
    except SourceError as error:
        has_pmu = any(name.startswith(("cpu", "armv")) for name in sysfs.names(DEVICES))
        if isinstance(error.__cause__, PermissionError) and os.geteuid() and has_pmu:
            return Check("instructions", True, "a PMU is present, which only root may use")
        return Check("instructions", False, *str(error).split("; ", 1))
    finally:
        source.close()
    return Check("instructions", True, "counted by perf")


def _programs(sysfs: Sysfs) -> Check:
    cgroups = Cgroups(sysfs)
    if cgroups.only_version_1:
        return Check("programs", False, *VERSION_1.split("; ", 1))
    if not sysfs.exists(f"{cgroups.root}/cgroup.procs"):
        return Check("programs", False, "no cgroup tree", "mount cgroup2 on /sys/fs/cgroup")
    return Check(
        "programs", True, f"followed by cgroup, in the {'hybrid' if cgroups.hybrid else 'unified'} layout"
    )


def _means(sysfs: Sysfs, found: list[Found]) -> list[Check]:
    """Those that the key `steer` chooses among."""
    obstacles = {
        "uclamp": no_clamps_on_host(sysfs, [each.domain.folder for each in found]),
        "pool": no_pools_on_host(sysfs),
    }
    remedy = 'steer = "auto" takes the next best means'
    checks = [
        Check(f"steer: {means}", False, text, remedy)
        if text
        else Check(f"steer: {means}", True, "the kernel offers it")
        for means, text in obstacles.items()
    ]
    if all(obstacles.values()) or (is_protected := protects_cgroups(sysfs)) is None:
        return checks
    if is_protected:
        return [*checks, Check("steer: cgroups", False, "the service may not write to them", OPT_IN)]
    return [*checks, Check("steer: cgroups", True, "the service may write to them")]


def _temperature(sysfs: Sysfs, sensors: Sensors) -> Check:
    if celsius := Thermometer(sysfs, sensors.thermometer).celsius():
        return Check("temperature", True, f"{celsius:.0f} °C")
    return Check("temperature", False, "no CPU sensor", "modprobe coretemp or k10temp")


def _rivals(sysfs: Sysfs) -> list[Check]:
    if not (rivals := running_rivals(sysfs)):
        return [Check("rival", True, "none is running")]
    return [Check("rival", False, f"{name} also sets the frequency", remedy) for name, remedy in rivals.items()]
