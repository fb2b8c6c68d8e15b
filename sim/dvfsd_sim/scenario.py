"""Scenario files: a machine, a load and a goal."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

from dvfsd.config import GOAL_KEYS, Config, PowerConfig, WorkloadConfig, read_workload
from dvfsd.config.power_table import read_power_table
from dvfsd.core import units
from dvfsd.core.errors import ConfigError
from dvfsd.core.means import STEERS
from dvfsd.core.readings import PowerTable, SourceSpec
from dvfsd.inputs.document import Section, flag, one_of, suggestion, text
from dvfsd.inputs.surface import Surface, read_surface
from dvfsd.inputs.trace import Trace, read_trace

BUILT_IN = (
    *("web", "phone", "steady", "bursty", "racing", "encode", "polled"),
    *("phased", "memory", "mixed", "cliff", "uncore", "capped", "late"),
)
SHARED = ("shared", "fleeing", "beside", "priority", "crowded", "clamped")
SHAPES = ("steady", "daily", "bursty", "phased")
HOST_GOVERNORS = ("schedutil", "ondemand", "conservative", "performance", "powersave")
_FOLDER = Path(__file__).parent / "scenarios"
SCENARIO_DURATION_S = replace(units.DURATION_S, least=10.0, most=86400.0, example='"60s"')
_SHORT_S = replace(units.DURATION_S, least=0.0, most=10.0, example='"4ms"')
_REQUEST_S = replace(_SHORT_S, least=1e-4)
_SHARE = replace(units.FRACTION, least=0.01)
_CPUS = replace(units.NUMBER, least=1, most=512)
_SLOW_S = replace(units.DURATION_S, least=0.0, most=3600.0, example='"5s"')
_SURFACE_RATE = 1000.0

# What a program does for a while: the share of its time that ignores the clock, or else its measured surface.
Phase: TypeAlias = float | Surface


@dataclass(frozen=True)
class Cluster:
    table: PowerTable  # for its CPUs together
    cpus: int = 4
    shared: bool = True  # one policy, or one for each CPU
    capacity: float = 1.0  # a CPU's speed at its top step, against the machine's fastest
    switch_s: float = 30e-6


@dataclass(frozen=True)
class Uncore:
    khz: tuple[float, ...] = (0.0,)
    watts: float = 0.0  # the part of the idle power that follows its clock, at its top step

    @property
    def shares(self) -> list[float]:
        return [khz / self.khz[-1] if khz else 1.0 for khz in self.khz]


@dataclass(frozen=True)
class Load:
    shape: str = "steady"
    trace: Trace | None = None  # in place of the shape, stretched over the scenario's duration
    stalls: tuple[Phase, ...] = (0.1,)  # equal phases
    programs: tuple[tuple[Phase, ...], ...] = ()  # in place of `stalls`: unrelated jobs of one thread each
    threads: int | None = None  # of a job. None: one for each CPU
    barrier: bool = False  # its threads go at the pace of the slowest
    move_s: float = 0.0  # the mean time between threads changing places. 0: never
    refresh_s: float = 0.0  # how often the application publishes its counts
    job_rate: float | None = None  # items a second at the top step, at their dearest. None: requests
    job_busy: float = 1.0
    peak: float = 0.6  # utilisation at the top step
    request_s: float = 0.004
    request_spread: float = 0.5  # sigma of the log-normal size
    outside_delay_s: float = 0.0  # latency that no clock can shorten


@dataclass(frozen=True)
class Program:
    """One of several on a shared host."""

    name: str
    load: Load
    workload: WorkloadConfig | None = None  # None for a bystander

    @property
    def unit(self) -> str:
        return f"{self.name}.service"

    @property
    def priority(self) -> int:
        return self.workload.priority if self.workload else 0


@dataclass(frozen=True)
class Scenario:
    name: str
    clusters: tuple[Cluster, ...]
    load: Load
    workload: WorkloadConfig
    description: str = ""
    duration_s: float = 60.0
    governor: str = "schedutil"
    meter: bool = True
    table_is_known: bool = False
    on_battery: bool = False
    uncore: Uncore = Uncore()
    limit_delay_s: float = 0.0  # the mean time until a written limit takes effect
    # On a shared host, in place of `load`. `workload` is then the host's own, or else one of theirs.
    programs: tuple[Program, ...] = ()
    flight: bool = False  # the scheduler moves a job's thread to an idle CPU with a higher ceiling
    has_clamps: bool = False  # the kernel has utilisation clamps, and obeys them
    steer: str = Config.steer

    def config(self) -> Config:
        """What an operator of this host would have written."""
        power, first = [], 0
        for cluster in self.clusters if self.table_is_known else ():
            power.append(PowerConfig(frozenset(range(first, first + cluster.cpus)), cluster.table))
            first += cluster.cpus
        workloads = [program.workload for program in self.programs if program.workload]
        workloads += [self.workload] * (self.workload not in workloads)
        return Config(f"scenario {self.name}", power=tuple(power), workloads=tuple(workloads), steer=self.steer)


def load_scenario(name: str) -> Scenario:
    """A built-in scenario by name, or any other by its path."""
    path = _FOLDER / f"{name.lower()}.toml" if name.lower() in BUILT_IN + SHARED else Path(name)
    if not path.exists():
        raise ConfigError(f"{name!r} is neither a scenario nor a file; {suggestion(name, BUILT_IN + SHARED)}")
    top = Section.load(path)
    clusters = [_read_cluster(section) for section in top.tables("cluster")]
    surface = top.get("surface", lambda value: read_surface(top.path(value)), None)
    if bool(clusters) == top.has("surface"):
        top.complain("cluster", 'give either [[cluster]] with table = "power.csv", or surface = "surface.csv"')
    scenario = Scenario(
        name=path.stem,
        clusters=tuple(filter(None, clusters)),
        load=_read_load(top.table("load")),
        workload=read_workload(top.table("workload"), "app", simulated=True),
        description=top.get("description", text, ""),
        duration_s=round(top.get("duration", SCENARIO_DURATION_S, Scenario.duration_s)),
        governor=top.get("governor", one_of(HOST_GOVERNORS), Scenario.governor),
        meter=top.get("meter", flag, True),
        table_is_known=top.get("table_is_known", flag, False),
        on_battery=top.get("on_battery", flag, False),
        uncore=_read_uncore(top.table("uncore")) if top.has("uncore") else Uncore(),
        limit_delay_s=top.get("limit_delay", _SHORT_S, 0.0),
    )
    scenario = _with_programs(scenario, top) if top.has("program") else scenario
    top.finish()
    return check_scenario(replaying(scenario, surface) if surface else scenario)


def replaying(scenario: Scenario, surface: Surface) -> Scenario:
    """The scenario's goal, for the program and on the machine that were measured. Four CPUs stand for all."""
    watts = surface.watts[-1]
    table = PowerTable(surface.khz, watts, (min(map(min, surface.watts)) / 2,) * len(watts))
    job = Load(
        stalls=(surface,),
        barrier=True,
        job_rate=scenario.load.job_rate or _SURFACE_RATE,
        refresh_s=scenario.load.refresh_s,
    )
    clusters, uncore = (Cluster(table, shared=False),), Uncore(surface.uncore_khz)
    return replace(
        scenario, clusters=clusters, load=job, uncore=uncore, governor="performance", table_is_known=False
    )


def check_scenario(scenario: Scenario) -> Scenario:
    if scenario.programs:
        return _check_shared(scenario)
    goal = GOAL_KEYS[scenario.workload.aim.goal.name]
    if scenario.load.job_rate and goal.reads == "histogram":
        raise ConfigError(
            f"scenario {scenario.name}: an always-busy job has no request latency; choose another goal"
        )
    if not scenario.load.job_rate and goal.name == "slowdown":
        raise ConfigError(
            f"scenario {scenario.name}: slowdown is judged on an always-busy job; set job_rate, or try `phased`"
        )
    load, workload = scenario.load, scenario.workload
    if (load.programs or load.threads or load.move_s or load.barrier) and not load.job_rate:
        raise ConfigError(f"scenario {scenario.name}: programs, threads, barrier and move_every need a job_rate")
    if max(len(load.programs), load.threads or 0) > sum(cluster.cpus for cluster in scenario.clusters):
        raise ConfigError(f"scenario {scenario.name}: it has more threads than CPUs; add CPUs to a [[cluster]]")
    if load.programs and any(cluster.shared or cluster.capacity < 1 for cluster in scenario.clusters):
        raise ConfigError(f"scenario {scenario.name}: programs need CPUs that are alike, with shared = false")
    if load.programs and goal.default_source:
        # Unrelated programs have no one counter, so each CPU's own is read.
        workload = replace(workload, aim=replace(workload.aim, source=SourceSpec(goal.default_source)))
    return replace(scenario, workload=workload)


def _check_shared(scenario: Scenario) -> Scenario:
    programs, (cluster, *others), place = scenario.programs, scenario.clusters, f"scenario {scenario.name}"
    if others or cluster.shared:
        raise ConfigError(
            f"{place}: a [[program]] needs CPUs that are alike; give one [[cluster]], with shared = false"
        )
    if len({program.name for program in programs}) < len(programs):
        raise ConfigError(f"{place}: two programs have one name; give each its own")
    unsized = [program for program in programs if not program.load.threads]
    if len(unsized) > 1 or any(program.load.programs or program.load.move_s for program in programs):
        raise ConfigError(f"{place}: give threads to all programs but one, and move_every only to the whole host")
    if sum(program.load.threads or 1 for program in programs) > cluster.cpus:
        raise ConfigError(f"{place}: it has more threads than CPUs; add CPUs to the [[cluster]]")
    if not scenario.workload.unit and GOAL_KEYS[scenario.workload.aim.goal.name].reads:
        raise ConfigError(f"{place}: [workload] has no program to measure; move that goal into a [[program]]")
    for program in programs:
        if program.workload:
            load = replace(program.load, threads=None)
            check_scenario(replace(scenario, programs=(), load=load, workload=program.workload))
    return scenario


def _with_programs(scenario: Scenario, top: Section) -> Scenario:
    if top.has("load") or top.has("surface"):
        top.complain("program", "cannot go with [load] or surface; give each program a load of its own")
    programs = tuple(_read_program(section, k) for k, section in enumerate(top.tables("program"), 1))
    named = next((program.workload for program in programs if program.workload), None)
    workload = named if named and not top.has("workload") else scenario.workload
    load = Load(move_s=top.get("move_every", _SLOW_S, 0.0))
    has_clamps = top.get("clamps", flag, False)
    if has_clamps and scenario.governor != "schedutil":
        top.complain("clamps", 'only schedutil obeys a clamp; set governor = "schedutil"')
    return replace(
        scenario,
        programs=programs,
        load=load,
        workload=workload,
        flight=top.get("flight", flag, False),
        has_clamps=has_clamps,
        steer=top.get("steer", one_of(STEERS), Scenario.steer),
    )


def _read_program(section: Section, number: int) -> Program:
    program = Program(section.get("name", text, f"program{number}"), _read_load(section.table("load")))
    if not section.has("workload"):
        return program
    workload = read_workload(section.table("workload"), program.name, simulated=True)
    if source := workload.aim.source:
        # Its own counts, or the CPUs' where the goal can do with those.
        location = GOAL_KEYS[workload.aim.goal.name].default_source or f"simulated:{program.name}"
        workload = replace(workload, aim=replace(workload.aim, source=replace(source, location=location)))
    return replace(program, workload=replace(workload, cpus=None, unit=program.unit))


def _read_uncore(section: Section) -> Uncore:
    low_khz, high_khz = (section.require(key, units.FREQUENCY_KHZ, '"2.4GHz"') for key in ("min", "max"))
    watts = section.require("watts", units.WATTS, '"10W"')
    if not (low_khz and high_khz and watts):
        return Uncore()
    if low_khz >= high_khz:
        section.complain("min", "is not below max; swap them")
    return Uncore((*range(round(low_khz), round(high_khz), 100_000), high_khz), watts)


def _read_cluster(section: Section) -> Cluster | None:
    table = section.require("table", lambda value: read_power_table(section.path(value)), '"power.csv"')
    cpus, shared = section.get("cpus", _CPUS, Cluster.cpus), section.get("shared", flag, True)
    capacity, switch_s = (
        section.get("capacity", _SHARE, 1.0),
        section.get("switch_time", _SHORT_S, Cluster.switch_s),
    )
    if cpus != int(cpus):
        section.complain("cpus", "must be a whole number")
    return Cluster(table, int(cpus), shared, capacity, switch_s) if table else None


def _read_load(section: Section) -> Load:
    if section.has("trace") and section.has("shape"):
        section.complain("trace", "cannot go with shape; keep one of them")
    return Load(
        shape=section.get("shape", one_of(SHAPES), Load.shape),
        trace=section.get("trace", lambda value: read_trace(section.path(value)), None),
        stalls=section.get("stall", _stalls, Load.stalls),
        programs=section.get("programs", _programs, ()),
        threads=section.get("threads", lambda value: round(_CPUS(value)), None),
        barrier=section.get("barrier", flag, False),
        move_s=section.get("move_every", _SLOW_S, 0.0),
        refresh_s=section.get("refresh", _SLOW_S, 0.0),
        job_rate=section.get("job_rate", units.RATE_PER_S, None),
        job_busy=section.get("job_busy", _SHARE, Load.job_busy),
        peak=section.get("peak", units.FRACTION, Load.peak),
        request_s=section.get("request_time", _REQUEST_S, Load.request_s),
        request_spread=section.get("request_spread", replace(units.NUMBER, most=3), Load.request_spread),
        outside_delay_s=section.get("outside_delay", _SHORT_S, 0.0),
    )


def _programs(value: object) -> tuple[tuple[float, ...], ...]:
    if not isinstance(value, list) or not value:
        raise ValueError("must list each program's stall, as in [0.1, [0.2, 0.7]]")
    return tuple(map(_stalls, value))


def _stalls(value: object) -> tuple[float, ...]:
    return tuple(map(units.FRACTION, value if isinstance(value, list) and value else [value]))
