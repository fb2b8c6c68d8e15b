"""From a TOML file to a checked configuration."""

import re
from dataclasses import replace
from itertools import combinations
from os import PathLike
from pathlib import Path

from dvfsd.backend import SourceSpec
from dvfsd.config.power_table import read_power_table
from dvfsd.config.schema import Aim, Config, PowerConfig, WorkloadConfig
from dvfsd.config.source_keys import SOURCE_KEYS, read_counters, read_source
from dvfsd.errors import ConfigError
from dvfsd.goals import GOALS, GoalSpec
from dvfsd.inputs import units
from dvfsd.inputs.document import Section, flag, one_of, text

MOST_WORKLOADS = 256
_HOLDBACK = replace(units.PERCENT, most=0.3, example='"2%"')
_INTERVAL_S = replace(units.DURATION_S, least=0.02, most=5.0, example='"100ms"')


def load_config(path: str | PathLike[str]) -> Config:
    """Read and check a configuration. Raises ConfigError with every mistake in it. An empty file is valid."""
    top, defaults = Section.load(Path(path)), Config()
    interval_s = top.get("interval", _INTERVAL_S, defaults.interval_s)
    listen = top.table("metrics").get("listen", units.parse_address, defaults.listen)

    power = [entry for section in top.tables("power") if (entry := _read_power(section))]
    if any(not (a.cpus and b.cpus and a.cpus.isdisjoint(b.cpus)) for a, b in combinations(power, 2)):
        top.complain("power", "two tables describe the same CPUs; give each its own cpus")

    workloads: dict[str, WorkloadConfig] = {}
    for number, section in enumerate(top.tables("workload"), 1):
        workload = read_workload(section, f"workload{number}")
        if workload.name in workloads:
            section.complain("name", f"{workload.name!r} is already in use; give each workload its own")
        workloads[workload.name] = workload
    if len(workloads) > MOST_WORKLOADS:
        top.complain("workload", f"there are more than {MOST_WORKLOADS}; merge those with the same goal")
    counters = read_counters(top.table("counters"))
    holdback = top.get("holdback", _HOLDBACK, defaults.holdback)
    top.finish()
    return Config(str(path), interval_s, listen, tuple(power), tuple(workloads.values()), counters, holdback)


def read_workload(section: Section, default_name: str, *, simulated: bool = False) -> WorkloadConfig:
    """A `simulated` workload needs no source, since it can only count the simulated application."""
    aim = _read_aim(section, None, simulated)
    workload = WorkloadConfig(
        name=section.get("name", text, default_name),
        aim=aim,
        battery_aim=_read_aim(section.table("on_battery"), aim, simulated) if section.has("on_battery") else None,
        cpus=section.get("cpus", _cpus, None),
        unit=section.get("unit", _unit, None),
        uncore=section.get("uncore", flag, False),
    )
    aims = filter(None, (aim, workload.battery_aim))
    if workload.uncore and not any(GOALS[each.goal.name].steers_uncore for each in aims):
        able = ", ".join(name for name, goal in GOALS.items() if goal.steers_uncore)
        section.complain("uncore", f"the goal {aim.goal.name!r} leaves it alone; remove it, or set one of {able}")
    if workload.cpus and workload.unit:
        section.complain("unit", "cannot go with cpus; keep one of them")
    return workload


def simulated_aim(spec: GoalSpec) -> Aim:
    """A goal that reads the simulated application, if it reads anything."""
    if spec.name not in GOALS:
        raise ConfigError(f"this dvfsd has no goal {spec.name!r}")
    reads = GOALS[spec.name].reads
    return Aim(spec, SourceSpec("simulated", histogram=reads == "histogram") if reads else None)


def _read_power(section: Section) -> PowerConfig | None:
    cpus = section.get("cpus", _cpus, None)
    table = section.require("table", lambda value: read_power_table(section.path(value)), '"power.csv"')
    return PowerConfig(cpus, table) if table else None


def _read_aim(section: Section, mains: Aim | None, simulated: bool) -> Aim:
    """On battery, what is not said again is taken from `mains` where it fits."""
    aim, usual = _read_goal(section, mains, simulated), mains or Aim()
    min_khz = section.get("min_frequency", units.FREQUENCY_KHZ, None)
    max_khz = section.get("max_frequency", units.FREQUENCY_KHZ, None)
    if min_khz and max_khz and min_khz > max_khz:
        section.complain("min_frequency", "is above max_frequency; swap them")
    max_celsius = section.get("max_temperature", units.CELSIUS, usual.max_celsius)
    return replace(
        aim, min_khz=min_khz or usual.min_khz, max_khz=max_khz or usual.max_khz, max_celsius=max_celsius
    )


def _read_goal(section: Section, mains: Aim | None, simulated: bool) -> Aim:
    usual = mains.goal.name if mains else GoalSpec().name
    name = section.get("goal", one_of(GOALS), None) if section.has("goal") else usual
    if name is None:
        # These cannot be judged without a goal, and must not be called unknown keys.
        for key in ("target", *SOURCE_KEYS, *(key for goal in GOALS.values() for key in goal.options)):
            section.has(key)
        return Aim()

    goal = GOALS[name]
    inherited = mains.goal if mains and mains.goal.name == name else GoalSpec(name)
    target = None
    if not goal.target_type:
        if section.has("target"):
            section.complain("target", f"the goal {name!r} takes none; remove it, or set another goal")
    elif inherited.target is None:
        target = section.require("target", goal.target_type, goal.target_type.example)
    else:
        target = section.get("target", goal.target_type, inherited.target)
    options = {
        key: section.get(key, parse, inherited.options.get(key, default))
        for key, (parse, default) in goal.options.items()
    }
    spec = GoalSpec(name, target, options)
    if simulated and goal.reads and not section.has("source"):
        return simulated_aim(spec)
    if not goal.reads:
        for key in filter(section.has, SOURCE_KEYS):
            section.complain(key, f"the goal {name!r} reads no source; remove it, or set another goal")
        return Aim(spec)
    wanted = SourceSpec(goal.default_source or "")
    if goal.reads == "histogram":
        wanted = replace(wanted, histogram=True, target_s=target or 0.0, quantile=options.get("quantile", 0.99))
    return Aim(spec, read_source(section, wanted, mains.source if mains else None))


def _cpus(value: object) -> frozenset[int] | None:
    if str(value).strip().lower() == "all":
        return None
    if not (cpus := units.parse_cpus(value)):
        raise ValueError('names no CPU; write it like "0-3,8", or remove it to mean all')
    return cpus


def _unit(value: object) -> str:
    if not re.fullmatch(r"[^/\0]+\.(service|slice|scope)", name := text(value)):
        raise ValueError(f'{name!r} is not a service, slice or scope; write it like "encoder.service"')
    return name
