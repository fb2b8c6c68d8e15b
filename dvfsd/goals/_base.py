"""What a goal is given, and what it must give back."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

from dvfsd.backend import Array, Band, Reading, Sample, Topology
from dvfsd.estimation import InnovationMonitor
from dvfsd.inputs.units import Quantity
from dvfsd.models.demand import DemandModel
from dvfsd.models.levels import Levels, Setting
from dvfsd.models.noise import Noise
from dvfsd.models.power import PowerModel

GOALS: dict[str, type["Goal"]] = {}
# After this long without a surprise, and with a drift of under 1 % in a second, a goal needs fewer steps.
_CALM_S, _CALM_DRIFT, _CALM_INTERVALS = 5.0, 1e-4, 3


@dataclass(frozen=True)
class GoalSpec:
    name: str = "demand"
    target: float | None = None
    options: Mapping[str, float] = field(default_factory=dict)


class Context(NamedTuple):
    """The workload's own policies, and the models that are kept up to date for it."""

    topology: Topology
    levels: Levels
    demand: DemandModel
    power: PowerModel
    interval_s: float
    has_source: bool


class Rates(NamedTuple):
    """Instructions a second, over the `seconds` since the last such reading."""

    seconds: float
    by_cpu: Array  # while busy. NaN where a CPU was not read
    total: float  # 0 unless every busy CPU was read


class Observation(NamedTuple):
    sample: Sample
    reading: Reading | None  # from the source, if it had news
    rates: Rates | None  # if the goal `wants_counts`, and they had news
    watts: float  # of its packages since they were last read, or NaN. Read at reviews, or if it `reads_watts`
    review: bool  # true about once a second
    levels: Array | None  # each policy's level in force, if that is not what the goal asked for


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
    steers_uncore: ClassVar[bool] = False  # through `setting`
    follows_demand = True  # it needs the demand model at each step, and not only at reviews
    wants_counts = False
    reading_gap_s = 0.0  # between reviews, it has no use for readings that are closer together

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            GOALS[cls.name] = cls

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        self.target = spec.target or 0.0
        self.topology, self.levels, self.demand, self.power, self.interval_s, _ = context
        self.setting = self.levels.top
        self.next_s: float | None = None  # `decide` may ask for its next step after another time than the interval

    @abstractmethod
    def decide(self, seen: Observation) -> Band:
        """The band for the next step. Return the same object again when nothing changes."""

    def rest(self, seen: Observation) -> Band:
        """Called in place of `decide` while the host is idle, when the next step is a second away."""
        self.pause()
        return self.topology.open_band

    def pause(self) -> None:
        """The band is open, and steps go by that the goal does not see."""
        self.setting = self.levels.top

    def resume(self, band: Band, watts: float = math.nan) -> Band:
        """The first band, when the goal takes over from one that was started again."""
        return self.topology.open_band

    def in_force(self, seen: Observation) -> Setting:
        return self.setting if seen.levels is None else self.setting._replace(core=round(seen.levels.mean()))

    def pace_s(self, calm_s: float, noise: Noise, intervals: int = _CALM_INTERVALS) -> float:
        calm = calm_s > _CALM_S and noise.drift < _CALM_DRIFT
        return max(min(intervals * self.interval_s, 0.5) * calm, self.interval_s)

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
