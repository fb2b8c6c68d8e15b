"""From a TOML file to a checked configuration."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from os import PathLike
from pathlib import Path

from dvfsd.config.budgets import names_a_budget, read_budget, read_store
from dvfsd.config.drop_ins import drop_ins
from dvfsd.config.power_table import read_power_table
from dvfsd.config.schema import GOAL_KEYS, Aim, Config, PowerConfig, WorkloadConfig
from dvfsd.config.source_keys import SOURCE_KEYS, read_counters, read_source
from dvfsd.config.tenancy import read_tenancy
from dvfsd.core import units
from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import printable
from dvfsd.core.means import STEERS
from dvfsd.core.program import WAYS
from dvfsd.core.readings import Sensors, SourceSpec
from dvfsd.goals import GoalSpec
from dvfsd.inputs.document import Section, flag, list_of, one_of, text
from dvfsd.sources.spec import CONTAINER_LOG

MOST_WORKLOADS = 256
_HOLDBACK = replace(units.PERCENT, most=0.3, example='"2%"')
_MOST_POOLED = replace(units.PERCENT, least=0.0, most=1.0, example='"50%"')
_INTERVAL_S = replace(units.DURATION_S, least=0.02, most=5.0, example='"100ms"')
_LAG_S = replace(units.DURATION_S, least=0.0, most=10.0, example='"1s"')


def load_config(path: str | PathLike[str]) -> Config:
    """Read and check a configuration and its drop-ins. An empty file is valid.

    Raises ConfigError with every mistake in them.
    """
    return _load(path, drop_ins(Path(path)))


def load_if_any(path: Path) -> Config:
    extra = drop_ins(path)
    return _load(path, extra) if extra or path.exists() else Config()


def _load(path: str | PathLike[str], extra: list[Path]) -> Config:
    # Beside drop-ins, the file itself may be left out.
    return merged(path, extra if extra and not os.path.lexists(path) else [Path(path), *extra], Section.load)


def merged(path: str | PathLike[str], files: list[Path], read: Callable[[Path], Section]) -> Config:
    """All of `files` but `path` are drop-ins. Raises ConfigError with every mistake in them."""
    config, problems = Config(str(path)), []
    for file in files:
        try:
            top = read(file)
            config = _extended(config, top, None if file == Path(path) else file.stem)
            top.finish()
        except ConfigError as error:
            problems += error.problems
    if problems := problems or list(_budget_problems(config)):
        raise ConfigError(problems)
    if config.budgets and config.kubernetes:
        # One file and one node's name serve for pods and for budgets alike.
        store, pods = config.budgets, config.kubernetes
        store = replace(store, kubeconfig=store.kubeconfig or pods.kubeconfig, name=store.name or pods.node)
        return replace(config, budgets=store)
    return config


def _budget_problems(config: Config) -> Iterator[str]:
    """The workload and [budgets] may be in different files."""
    members = [workload for workload in config.workloads if workload.budget]
    for workload in members[1:]:
        yield f"{workload.origin}: budget: a host can be in only one, and {members[0].origin} names one too"
    if members and not config.budgets:
        yield f'{members[0].origin}: budget: needs a store; add [budgets] with etcd = ["URL"] or kubernetes = true'
    elif members and members[0].budget and members[0].budget.label and config.budgets and config.budgets.etcd:
        yield f"{members[0].origin}: budget_label: needs kubernetes = true in [budgets]; or name the budget itself"


def _extended(before: Config, top: Section, drop_in: str | None) -> Config:
    """A file adds its workloads and power tables, and its other keys replace those of the files before it."""
    power = [*before.power, *filter(None, map(_read_power, top.tables("power")))]
    pairs = combinations(power, 2) if len(power) > len(before.power) else ()
    if any(not (a.cpus and b.cpus and a.cpus.isdisjoint(b.cpus)) for a, b in pairs):
        top.complain("power", "two tables describe the same CPUs; give each its own cpus")

    workloads = {workload.name: workload for workload in before.workloads}
    for number, section in enumerate(top.tables("workload"), 1):
        # A name that comes from its own file stays the same when other files come and go.
        usual = f"workload{number}" if drop_in is None else f"{drop_in}-{number}" if number > 1 else drop_in
        workload = replace(read_workload(section, printable(usual)), origin=section.place)
        if other := workloads.get(workload.name):
            section.complain("name", f"{other.name!r} is already in use, in {other.origin}; give each its own")
        if STEERS[workload.steer or "clocks"] and workload.aim.caps_power:
            section.complain("steer", "the goal 'power' always uses frequency limits; remove it")
        elif STEERS[workload.steer or "clocks"] and not workload.program:
            section.complain(
                "steer", "only a program can have a clamp or a pool; name a unit, cgroup or container"
            )
        workloads[workload.name] = workload
    if len(workloads) > MOST_WORKLOADS >= len(before.workloads):
        top.complain("workload", f"there are more than {MOST_WORKLOADS}; merge those with the same goal")
    metrics = top.table("metrics")
    return replace(
        before,
        exec=read_tenancy(top, "exec", before.exec, _default_aim),
        slurm=read_tenancy(top, "slurm", before.slurm, _default_aim),
        kubernetes=read_tenancy(top, "kubernetes", before.kubernetes, _default_aim),
        token_file=metrics.get("token_file", lambda value: str(metrics.path(value)), before.token_file),
        public_metrics=metrics.get("public", flag, before.public_metrics),
        interval_s=top.get("interval", _INTERVAL_S, before.interval_s),
        listen=metrics.get("listen", units.parse_address, before.listen),
        power=tuple(power),
        workloads=tuple(workloads.values()),
        counters=read_counters(top.table("counters")) or before.counters,
        holdback=top.get("holdback", _HOLDBACK, before.holdback),
        presence=top.get("presence", one_of(WAYS), before.presence),
        steer=top.get("steer", one_of(STEERS), before.steer),
        most_pooled=top.get("most_pooled", _MOST_POOLED, before.most_pooled),
        budgets=read_store(top, before.budgets),
        sensors_origin=top.place if top.has("sensors") else before.sensors_origin,
        sensors=_read_sensors(top.table("sensors"), before.sensors),
    )


def read_workload(section: Section, default_name: str, *, simulated: bool = False) -> WorkloadConfig:
    """A `simulated` workload needs no source, since it can only count the simulated application."""
    aim, container = _read_aim(section, None, simulated), section.get("container", _container, None)
    battery_aim = _read_aim(section.table("on_battery"), aim, simulated) if section.has("on_battery") else None
    workload = WorkloadConfig(
        name=section.get("name", text, default_name),
        aim=_with_own_log(section, aim, container),
        battery_aim=battery_aim and _with_own_log(section, battery_aim, container),
        container=container,
        cpus=section.get("cpus", _cpus, None),
        unit=section.get("unit", _unit, None),
        uncore=section.get("uncore", flag, False),
        cgroup=section.get("cgroup", _cgroup, None),
        priority=section.get("priority", _priority, 0),
        steer=section.get("steer", one_of(STEERS), None),
        dry_run=section.get("dry_run", flag, False),
        exclude=section.get("exclude", list_of(_cgroup if section.has("cgroup") else _unit), ()),
    )
    if workload.exclude and not (workload.program and workload.program.is_glob):
        section.complain("exclude", 'is only for a glob, such as unit = "web-*.service"; remove it')
    if workload.dry_run and any(each and each.caps_power for each in (aim, battery_aim)):
        section.complain(
            "dry_run", "a power cap has no saving to forecast; compare its target with the watts in `dvfsd status`"
        )
    if names_a_budget(section) and aim.caps_power:
        # Its priority is then among hosts, and adds no rank among this host's programs.
        budget = read_budget(section, aim.goal.target or 0.0, workload.priority)
        workload = replace(workload, budget=budget, priority=0)
    elif keys := [key for key in ("budget", "budget_label", "fallback") if section.has(key)]:
        section.complain(keys[0], 'is only for a shared cap, which needs goal = "power", budget and fallback')
    aims = filter(None, (aim, workload.battery_aim))
    if workload.uncore and not any(GOAL_KEYS[each.goal.name].steers_uncore for each in aims):
        able = ", ".join(name for name, goal in GOAL_KEYS.items() if goal.steers_uncore)
        section.complain("uncore", f"the goal {aim.goal.name!r} leaves it alone; remove it, or set one of {able}")
    first, *others = [key for key in ("cpus", "unit", "cgroup", "container") if getattr(workload, key)] or [""]
    for key in others:
        section.complain(key, f"cannot go with {first}; keep one of them")
    return workload


def workload_of(
    keys: Mapping[str, object], place: str, folder: Path, name: str, *, simulated: bool
) -> WorkloadConfig:
    """From keys that are in no file. Raises ConfigError."""
    section = Section(dict(keys), place, folder)
    workload = read_workload(section, name, simulated=simulated)
    section.finish()
    return workload


def _with_own_log(section: Section, aim: Aim, container: str | None) -> Aim:
    if not (aim.source and aim.source.location == CONTAINER_LOG):
        return aim
    if not section.has("container"):
        section.complain("source", 'is a container\'s log, so it needs container = "NAME"')
    return replace(aim, source=replace(aim.source, location=f"{CONTAINER_LOG}{container}"))


def _default_aim(keys: dict[str, str]) -> Aim:
    return workload_of(keys, "its goal", Path(), "default", simulated=False).aim


def simulated_aim(spec: GoalSpec) -> Aim:
    """A goal that reads the simulated application, if it reads anything."""
    if spec.name not in GOAL_KEYS:
        raise ConfigError(f"this dvfsd has no goal {spec.name!r}")
    reads = GOAL_KEYS[spec.name].reads
    return Aim(spec, SourceSpec("simulated", histogram=reads == "histogram") if reads else None)


def _read_power(section: Section) -> PowerConfig | None:
    cpus = section.get("cpus", _cpus, None)
    table = section.require("table", lambda value: read_power_table(section.path(value)), '"power.csv"')
    return PowerConfig(cpus, table, section.place) if table else None


def _read_sensors(section: Section, before: Sensors) -> Sensors:
    return Sensors(
        section.get("meter", list_of(text), before.meters),
        section.get("meter_lag", _LAG_S, before.meter_lag_s),
        section.get("thermometer", text, before.thermometer),
    )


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
    name = section.get("goal", one_of(GOAL_KEYS), None) if section.has("goal") else usual
    if name is None:
        # These cannot be judged without a goal, and must not be called unknown keys.
        for key in ("target", *SOURCE_KEYS, *(key for goal in GOAL_KEYS.values() for key in goal.options)):
            section.has(key)
        return Aim()

    goal = GOAL_KEYS[name]
    inherited = mains.goal if mains and mains.goal.name == name else GoalSpec(name)
    target = None
    if not goal.target_type:
        if section.has("target"):
            section.complain("target", f"the goal {name!r} takes none; remove it, or set another goal")
    elif Aim(inherited).caps_power and not mains and names_a_budget(section):
        target = section.require("fallback", goal.target_type, goal.target_type.example)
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
    if not re.fullmatch(r"[^/\0]+(\.(service|slice|scope)|\*)", name := text(value)):
        raise ValueError(f'{name!r} is not a service, slice or scope; write it like "encoder.service"')
    return name


def _cgroup(value: object) -> str:
    """As /proc/PID/cgroup, `systemctl show` and the folder's own path each give it."""
    path = re.sub(r"^(0::|/sys/fs/cgroup(/unified)?(?=/|$))", "", text(value)).strip("/")
    if not path:
        raise ValueError("is the whole host; remove it, and the workload covers all that no other one names")
    if not {"", ".", ".."}.isdisjoint(path.split("/")):
        raise ValueError(f'{value!r} is not a cgroup\'s path; write it like "qemu.slice/101.scope"')
    return path


def _container(value: object) -> str:
    """`docker inspect` puts a slash before the name."""
    if not re.fullmatch(r"[a-zA-Z0-9][\w.-]{0,252}", name := text(value).removeprefix("/"), re.ASCII):
        raise ValueError(f'{value!r} is not a container\'s name or id; write it like "shop-web-1"')
    return name


def _priority(value: object) -> int:
    if isinstance(value, bool) or not re.fullmatch(r"[-+]?\d{1,10}", str(value).strip()):
        raise ValueError(f"{value!r} is not a whole number; write it like 1, or -1 to give way before bystanders")
    return int(str(value))
