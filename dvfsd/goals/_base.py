"""What a goal is given, and what it must give back."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

from dvfsd.beliefs.beliefs import Beliefs
from dvfsd.beliefs.levels import Need, Setting
from dvfsd.beliefs.noise import Noise
from dvfsd.core.arrays import Array
from dvfsd.core.readings import Reading
from dvfsd.core.units import Quantity
from dvfsd.estimation import InnovationMonitor

GOALS: dict[str, type["Goal"]] = {}
# A CPU that is less busy runs too little of any one program for its counters to mean much.
LEAST_READ = 0.25
# After this long without a surprise, and with a drift of under 1 % in a second, a goal needs fewer steps.
_CALM_S, _CALM_DRIFT, _CALM_INTERVALS = 5.0, 1e-4, 3


@dataclass(frozen=True)
class GoalSpec:
    name: str = "demand"
    target: float | None = None
    options: Mapping[str, float] = field(default_factory=dict)


class Context(NamedTuple):
    beliefs: Beliefs
    interval_s: float
    has_source: bool = False
    is_program: bool = False  # one program, and not all the work on some CPUs
    rungs_in_a_rank: int = 0  # for a cap: how many levels each priority has, from the highest up


class Rates(NamedTuple):
    """Instructions a second, over the `seconds` since the last such reading."""

    seconds: float
    by_cpu: Array  # while busy. NaN where a CPU was not read
    total: float  # 0 unless every busy CPU was read
    misses: Array | None = None  # of the last cache, a second, on the same CPUs. Given only for a program


class Observation(NamedTuple):
    """A workload's last step. Arrays have an entry for each CPU that it could run on, in a fixed order."""

    now: float
    seconds: float
    review: bool  # true about once a second
    busy: Array  # its own share of each CPU
    clocks: Array  # as delivered, in shares of the top step
    throttled: bool  # a quota stops it, so time that looks idle is no slack
    reading: Reading | None  # from the source, if it had news
    rates: Rates | None  # if the goal `wants_counts`, and they had news
    watts: float  # its own since they were last read, or NaN. Read at reviews, or if it `reads_watts`
    # These two are given when the watts are.
    setting: Setting | None  # the slowest that it ran at, if that is not what the goal asked for
    levels: Array | None  # each CPU's ceiling, if they may not be what the goal asked for


class State(enum.StrEnum):
    STARTING = "starting"
    MET = "met"
    MISSED = "missed"
    UNREACHABLE = "unreachable"
    STARVED = "starved"
    ELSEWHERE = "elsewhere"
    CAPPED = "capped"
    NO_DATA = "no_data"
    IDLE = "idle"
    HANDS_OFF = "hands_off"
    HOLDBACK = "holdback"


class Report(NamedTuple):
    state: State
    reason: str  # one sentence on why the band is where it is
    value: float | None = None  # in the target's unit
    attainment: float | None = None  # 1 or more when the goal is met
    estimates: Mapping[str, tuple[float, float]] = {}  # each with its standard deviation
    monitor: InnovationMonitor | None = None


class Goal(ABC):
    """Subclass this in a new module to add a goal. The class attributes define its configuration keys."""

    name: ClassVar[str]
    target_type: ClassVar[Quantity | None] = None
    options: ClassVar[Mapping[str, tuple[Quantity, float]]] = {}  # further keys, with their defaults
    reads: ClassVar[Literal["counter", "histogram"] | None] = None
    default_source: ClassVar[str | None] = None
    caps_power: ClassVar[bool] = False  # its ceiling wins over other workloads
    reads_watts: ClassVar[bool] = False
    steers_uncore: ClassVar[bool] = False
    serves: ClassVar[bool] = False  # its work wakes on any idle CPU, and no request waits for another CPU's
    follows_load = True  # it needs the demand model at each step, and not only at reviews
    wants_counts = False
    lost_s: float | None = None  # the time that it believes it has cost its program, if it keeps that account
    reading_gap_s = 0.0  # between reviews, it has no use for readings that are closer together

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            GOALS[cls.name] = cls

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        self.target, self.interval_s = spec.target or 0.0, context.interval_s
        self.levels, self.load = context.beliefs.levels, context.beliefs.load
        self.setting = self.levels.top
        self.next_s: float | None = None  # `plan` may ask for its next step after another time than the interval

    def believe(self, seen: Observation) -> None:  # noqa: B027
        """Bring the goal's own beliefs up to date. The demand model already is."""

    @abstractmethod
    def plan(self, seen: Observation) -> Need:
        """For the next step. Return the same object again when nothing changes."""

    def rest(self, seen: Observation) -> Need:
        """Called in place of both while the workloads are idle, when the next step is a second away."""
        self.pause()
        return self.levels.open

    def pause(self) -> None:
        """The band is open, and steps go by that the goal does not see."""
        self.setting = self.levels.top

    def resume(self, level: int, watts: float = math.nan) -> Need:
        """The first need, when the goal takes over from one that was at `level`."""
        return self.levels.open

    def pace_s(self, calm_s: float, noise: Noise) -> float:
        calm = calm_s > _CALM_S and noise.drift < _CALM_DRIFT
        return max(min(_CALM_INTERVALS * self.interval_s, 0.5) * calm, self.interval_s)

    @abstractmethod
    def report(self) -> Report: ...


class Average:
    """A mean that fades over `memory_s`, of an amount for each unit of weight."""

    def __init__(self, memory_s: float) -> None:
        self.memory_s, self.amount, self.weight = memory_s, 0.0, 0.0

    def add(self, seconds: float, amount: float, weight: float) -> None:
        keep = self.memory_s / (self.memory_s + seconds)
        self.amount, self.weight = keep * self.amount + amount, keep * self.weight + weight

    @property
    def mean(self) -> float:
        return self.amount / self.weight if self.weight > 1e-12 else 0.0
