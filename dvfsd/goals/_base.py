"""What a goal is given, and what it must give back."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

from dvfsd.beliefs.balance import Samples
from dvfsd.beliefs.beliefs import Beliefs
from dvfsd.beliefs.levels import Setting
from dvfsd.core.arrays import Array
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.readings import Reading, RunQueues
from dvfsd.core.units import Quantity
from dvfsd.estimation import InnovationMonitor

GOALS: dict[str, type["Goal"]] = {}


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
    run_queues: Callable[[], RunQueues | None] = lambda: None  # of its CPUs. They are dear to read


class Rates(NamedTuple):
    """Instructions a second, over the `seconds` since the last such reading."""

    seconds: float
    by_cpu: Array  # while busy. NaN where a CPU was not read
    total: float  # 0 unless every busy CPU was read
    misses: Array | None = None  # of the last cache, a second, on the same CPUs. Given only for a program


class Observation(NamedTuple):
    """All that happened since the goal's last turn, which may be several steps ago.

    Arrays have an entry for each CPU that the workload could run on, in a fixed order.
    """

    now: float
    seconds: float
    steps: int
    review: bool  # true if a second has passed since the last review
    busy: Array  # its own mean share of each CPU
    last_step_s: float
    last_busy: Array  # its share in the last step alone
    samples: Samples | None  # each step since the last review. Given at a review, if the goal `follows_load`
    throttled: bool  # a quota stops it, so time that looks idle is no slack
    quota_cpus: float  # the CPU time that it may use each second, which is infinite without a quota
    reading: Reading | None  # from the source, if it had news
    rates: Rates | None  # if the goal `wants_counts`, and they had news
    # The rest are given at a review, and at every turn if the goal `reads_watts`.
    watts: float = math.nan  # its own, since they were last given
    others_watts: float = 0.0  # what other work added over the same time, by the power model
    levels: Array | None = None  # each CPU's ceiling while the workload ran there
    settings: Mapping[Setting, float] = {}  # those that set its pace, each with its share of the time
    as_planned: bool = True  # nothing else raised or lowered its clocks


class Wake(NamedTuple):
    """When a goal wants its next turn: after a time, or as soon as the guard finds its load beyond a limit."""

    after_s: float
    check_every_s: float = math.inf  # how often the guard must look
    most_load: float = math.inf  # for the smoothed load, in CPUs at the top step
    most_jump: float = math.inf  # for the difference of one step's load from that
    most_busy: float = math.inf  # for its share of any one CPU
    least_load: float = -math.inf  # for the smoothed load again. This one counts only once a review is possible
    busy_cpus: float = math.nan  # how many CPUs it keeps busy, if a change in that should wake it
    then: tuple[float, Plan] | None = (
        None  # a second plan, which takes over after that many seconds without a turn
    )


class Need(NamedTuple):
    """What a goal knows of the CPUs that its program needs, for sizing a pool."""

    # The CPUs at the top step that would keep the promise. It is None unless the goal would see the effect of
    # having fewer CPUs than threads, and could make up for that with a faster clock.
    work_cpus: float | None = None
    serves_arrivals: bool = True  # its work arrives whatever its speed, so it holds CPUs longer when it is slowed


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
    evidence: str = ""  # the sentence of `reason`, if any, that holds even while its plan is not in force


class GoalKeys:
    """What the configuration may say of a goal."""

    name: ClassVar[str]
    target_type: ClassVar[Quantity | None] = None
    options: ClassVar[Mapping[str, tuple[Quantity, float]]] = {}  # further keys, with their defaults
    reads: ClassVar[Literal["counter", "histogram"] | None] = None  # what its source must give
    default_source: ClassVar[str | None] = None
    steers_uncore: ClassVar[bool] = False


class Goal(GoalKeys, ABC):
    """Subclass this in a new module to add a goal. At each turn it believes, plans, and says when to wake."""

    reads_watts: ClassVar[bool] = False
    follows_load = True  # it needs the load of each step, and how that is spread over the CPUs
    wants_counts = False  # it has a use for the CPUs' hardware counters just now
    lost_s: float | None = None  # the time that it believes it has cost its program, if it keeps that account

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            if (other := GOALS.get(cls.name)) and other.__module__ != cls.__module__:
                raise TypeError(f"{other.__module__} already has a goal {cls.name!r}; give this one another name")
            GOALS[cls.name] = cls

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        beliefs = context.beliefs
        self.target, self.interval_s = spec.target or 0.0, context.interval_s
        self.levels, self.load, self.balance = beliefs.levels, beliefs.load, beliefs.balance

    def retarget(self, target: float) -> None:
        """All that it has learned, and all that it owes, stays."""
        self.target = target

    def believe(self, seen: Observation) -> None:
        """Brings the goal's own beliefs up to date. `load` and `balance` already are."""

    @abstractmethod
    def plan(self, seen: Observation) -> Plan:
        """Until its next turn."""

    def wake(self) -> Wake:
        return Wake(self.interval_s)

    def need(self) -> Need:
        return Need(None, self.follows_load)

    def rest(self, seen: Observation) -> Plan:
        """Called in place of `believe`, `plan` and `wake` while the host is idle, and steps are far apart."""
        self.pause()
        return OPEN

    def pause(self) -> None:
        """The band is open, and time goes by that the goal does not see."""

    @abstractmethod
    def report(self) -> Report: ...
