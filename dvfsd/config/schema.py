"""A configuration once it has been checked."""

from dataclasses import dataclass, field

from dvfsd.backend import PowerTable, SourceSpec
from dvfsd.goals import GoalSpec


@dataclass(frozen=True)
class Aim:
    """A goal, where its measurements come from, and the limits that go with it."""

    goal: GoalSpec = field(default_factory=GoalSpec)
    source: SourceSpec | None = None
    min_khz: float | None = None
    max_khz: float | None = None
    max_celsius: float | None = None


@dataclass(frozen=True)
class WorkloadConfig:
    name: str
    aim: Aim = field(default_factory=Aim)
    battery_aim: Aim | None = None
    cpus: frozenset[int] | None = None  # None is all of them
    unit: str | None = None
    uncore: bool = False
    passing: bool = False  # it lasts only as long as a command


@dataclass(frozen=True)
class PowerConfig:
    cpus: frozenset[int] | None
    table: PowerTable


@dataclass(frozen=True)
class Config:
    origin: str = "the default configuration"
    interval_s: float = 0.1
    listen: tuple[str, int] | None = ("127.0.0.1", 9787)
    power: tuple[PowerConfig, ...] = ()
    workloads: tuple[WorkloadConfig, ...] = ()
    counters: SourceSpec | None = None  # None is the PMU
    holdback: float = 0.0  # the share of time under the host's own settings

    @property
    def effective_workloads(self) -> tuple[WorkloadConfig, ...]:
        return self.workloads or (WorkloadConfig("default"),)
