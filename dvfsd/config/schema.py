"""A configuration once it has been checked."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Literal

from dvfsd.core.program import Name
from dvfsd.core.readings import Access, PowerTable, Sensors, SourceSpec
from dvfsd.core.units import WATTS
from dvfsd.goals import GOALS, GoalKeys, GoalSpec


class _PowerCap(GoalKeys):
    """A cap is written as a goal, but it is held by a stage of its own."""

    name, target_type, steers_uncore = "power", WATTS, True


# All that `goal` may be.
GOAL_KEYS: Mapping[str, type[GoalKeys]] = ChainMap({_PowerCap.name: _PowerCap}, GOALS)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Aim:
    """A goal, where its measurements come from, and the limits that go with it."""

    goal: GoalSpec = field(default_factory=GoalSpec)
    source: SourceSpec | None = None
    min_khz: float | None = None
    max_khz: float | None = None
    max_celsius: float | None = None

    @property
    def caps_power(self) -> bool:
        return self.goal.name == _PowerCap.name

    @property
    def has_a_cap(self) -> bool:
        return bool(self.caps_power or self.max_celsius or self.max_khz)

    @cached_property
    def untargeted(self) -> "Aim":
        """Equal for aims that differ only in their target."""
        source = self.source and replace(self.source, target_s=0.0)
        return replace(self, goal=replace(self.goal, target=None), source=source)


@dataclass(frozen=True)
class Tenant:
    """Someone other than the administrator, who has stated a goal for a program of their own."""

    origin: Literal["exec", "slurm", "kubernetes"]
    program: Name
    uid: int | None = None  # of a user, who may see the workload's status
    namespace: str | None = None
    pod: str | None = None
    request_cpus: float = field(default=0.0, repr=False)  # what a pod has asked the cluster for
    is_running: bool = field(default=False, repr=False)  # its origin says so, and it must therefore have a cgroup


@dataclass(frozen=True)
class BudgetConfig:
    """A host's terms in a budget that it shares with others."""

    name: str
    label: str  # in place of `name`: the label of its Kubernetes node that gives that
    fallback_watts: float
    priority: int


@dataclass(frozen=True)
class StoreConfig:
    """Where budgets are kept: in etcd if it has endpoints, and otherwise in Kubernetes."""

    etcd: tuple[str, ...] = ()
    access: Access = field(default_factory=Access)
    kubeconfig: str = ""
    namespace: str = "kube-system"
    name: str = ""  # this host's, among the members


@dataclass(frozen=True)
class WorkloadConfig:
    name: str
    aim: Aim = field(default_factory=Aim)
    battery_aim: Aim | None = None
    cpus: frozenset[int] | None = None  # None is all of them
    unit: str | None = None
    uncore: bool = False
    # The saving's file knows a configuration by its repr, so keys that came later are kept out of that.
    cgroup: str | None = field(default=None, repr=False)
    pid: int | None = field(default=None, repr=False)  # of a command, which is a program with its descendants
    priority: int = field(default=0, repr=False)
    container: str | None = field(default=None, repr=False)
    steer: str | None = field(default=None, repr=False)  # None takes the configuration's
    tenant: Tenant | None = field(default=None, repr=False)
    budget: BudgetConfig | None = field(default=None, repr=False)  # its target is then only the fallback
    dry_run: bool = field(default=False, repr=False)  # its goal plans, and nothing is done for it
    exclude: tuple[str, ...] = field(default=(), repr=False)  # globs of matches to leave out
    origin: str = field(default="", repr=False, compare=False)  # where it is written, for errors

    @property
    def program(self) -> Name | None:
        """None if it covers all else on its CPUs."""
        if self.tenant:
            return self.tenant.program
        if self.container:
            return Name("container", self.container)
        if self.pid:
            return Name("process", str(self.pid))
        return Name("unit", self.unit) if self.unit else Name("cgroup", self.cgroup) if self.cgroup else None

    @property
    def untargeted(self) -> "WorkloadConfig":
        return replace(self, aim=self.aim.untargeted, battery_aim=self.battery_aim and self.battery_aim.untargeted)

    @property
    def fingerprint(self) -> str:
        """The same text as in every release, for the same keys."""
        later = {f.name: getattr(self, f.name) for f in fields(self) if f.compare and not f.repr}
        first = f"{repr(self)[:-1]}, passing=False)"
        return first + "".join(f"{name}={value!r}" for name, value in later.items() if value)


@dataclass(frozen=True)
class PowerConfig:
    cpus: frozenset[int] | None
    table: PowerTable
    origin: str = field(default="", compare=False)


@dataclass(frozen=True)
class Tenancy:
    """What the tenants of one origin may do."""

    goals: tuple[str, ...]
    most_each: int  # workloads for one user or namespace
    admitted: tuple[str, ...] = ("*",)  # namespaces or accounts, as globs
    group: str = ""  # for `exec`
    default: Aim | None = None  # for a Slurm job that states no goal
    node: str = ""  # these two are for Kubernetes
    kubeconfig: str = ""


@dataclass(frozen=True)
class Config:
    origin: str = "the default configuration"
    interval_s: float = 0.1
    listen: tuple[str, int] | None = ("127.0.0.1", 9787)
    power: tuple[PowerConfig, ...] = ()
    workloads: tuple[WorkloadConfig, ...] = ()
    counters: SourceSpec | None = None  # None is the PMU
    holdback: float = 0.0  # the share of time under the host's own settings
    presence: str = "auto"  # the way in which programs are observed
    has_default: bool = True  # with no workload, `demand` covers every CPU
    sensors: Sensors = field(default_factory=Sensors)
    exec: Tenancy | None = None  # None while the origin is switched off
    slurm: Tenancy | None = None
    kubernetes: Tenancy | None = None
    token_file: str | None = None  # whoever presents its token gets the tenants' metrics
    public_metrics: bool = False  # everyone does
    steer: str = "clocks"  # for each workload that does not say
    most_pooled: float = 0.75  # the share of the CPUs that may be in pools
    budgets: StoreConfig | None = None
    sensors_origin: str = field(default="", compare=False)  # the last file that has [sensors]
    skipped: Mapping[str, str] = field(default_factory=dict, compare=False)  # what is wrong with each bad drop-in

    @property
    def effective_workloads(self) -> tuple[WorkloadConfig, ...]:
        """On a cluster's node, what states no goal is a bystander."""
        return self.workloads or (() if self.slurm or self.kubernetes else (WorkloadConfig("default"),))
