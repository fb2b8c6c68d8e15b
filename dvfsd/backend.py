"""What the daemon needs of a host. Linux and the simulator both provide it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dvfsd.logs import Problems
from dvfsd.program import Programs

Array: TypeAlias = NDArray[Any]
# Gives a workload's part of the work on each of its CPUs.
Shares: TypeAlias = Callable[[], Array]

# conservative steps down from wherever it is, so beneath a ceiling it hides how fast it would have run.
EAGER_GOVERNORS = ("conservative", "ondemand", "performance")


@dataclass(frozen=True)
class Policy:
    """CPUs that share a clock."""

    number: int
    cpus: tuple[int, ...]  # the online ones
    members: tuple[int, ...]  # offline ones too
    package: int
    steps_khz: tuple[int, ...]  # rising, and within the limits that were found
    hardware_max_khz: int
    driver: str
    switch_s: float = 0.0  # 0 if unknown
    efficient_khz: int = 0  # firmware says that slower steps cost more for each unit of work
    base_khz: int = 0  # the highest clock without turbo; 0 if unknown
    eager: bool = False  # its governor must be taken to serve the slowest requests at the top step
    tied_cpus: tuple[int, ...] = ()  # hardware runs these at its clock, or it at theirs, whichever is higher


class Band(NamedTuple):
    """A floor and a ceiling for each policy. Never changed in place, so the same object is the same band."""

    floor_khz: Array
    ceiling_khz: Array


class Topology:
    """Policies as arrays. Arrays over CPUs list the first policy's CPUs first, and so on."""

    def __init__(
        self, policies: Sequence[Policy], uncore_steps_khz: Mapping[int, tuple[int, ...]] | None = None
    ) -> None:
        self.policies = tuple(policies)
        self.uncore_steps_khz = dict(uncore_steps_khz or {})  # by package
        self.cpus = np.array([cpu for policy in policies for cpu in policy.cpus], dtype=int)
        self.sizes = np.array([len(policy.cpus) for policy in policies], dtype=int)
        self.packages = sorted({policy.package for policy in policies})
        self.package_index = np.searchsorted(self.packages, [policy.package for policy in policies])
        self.bottom_khz = np.array([policy.steps_khz[0] for policy in policies], dtype=float)
        self.top_khz = np.array([policy.steps_khz[-1] for policy in policies], dtype=float)
        self.open_band = Band(self.bottom_khz, self.top_khz)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self._owner = np.repeat(np.arange(len(policies)), self.sizes)
        self._shared = len(self.cpus) > len(policies)

    @cached_property
    def steps(self) -> "Steps":
        return Steps([policy.steps_khz for policy in self.policies])

    @cached_property
    def clocks(self) -> Array:
        """For each policy, the index of the first that hardware ties it to, as it does the threads of a core."""
        index = dict(zip(self.cpus.tolist(), self._owner.tolist(), strict=True))
        first = list(range(len(self.policies)))
        for own, policy in enumerate(self.policies):
            first[own] = min([own, *(first[index[cpu]] for cpu in policy.tied_cpus if cpu in index)])
        return np.array(first, dtype=int)

    @cached_property
    def _has_ties(self) -> bool:
        return bool((self.clocks != np.arange(len(self.policies))).any())

    def tied(self, by_policy: Array) -> Array:
        """For each policy, the largest value among those that share its clock."""
        if not self._has_ties:
            return by_policy
        largest = by_policy.copy()
        np.maximum.at(largest, self.clocks, by_policy)
        spread: Array = largest[self.clocks]
        return spread

    def per_cpu(self, by_policy: Array) -> Array:
        return by_policy[..., self._owner] if self._shared else by_policy

    def highest(self, by_cpu: Array) -> Array:
        """Each policy's largest value, along the last axis."""
        return np.maximum.reduceat(by_cpu, self._starts, axis=-1) if self._shared else by_cpu

    def mean(self, by_cpu: Array) -> Array:
        """Each policy's mean, along the last axis."""
        return np.add.reduceat(by_cpu, self._starts, axis=-1) / self.sizes if self._shared else by_cpu

    def covering(self, cpus: frozenset[int] | None) -> Array:
        """A mask of the policies that have any of `cpus`. None means all."""
        return np.array([cpus is None or not cpus.isdisjoint(p.members) for p in self.policies], dtype=bool)


class Steps:
    """Each policy's frequency steps, for rounding all policies at once."""

    def __init__(self, rows: Sequence[Sequence[float]]) -> None:
        # Each policy's steps are moved to a range of their own, so that one search serves them all.
        self._offsets = np.arange(len(rows)) * 1e9
        self._flat = np.concatenate([np.add(row, offset) for row, offset in zip(rows, self._offsets, strict=True)])
        self.lowest_khz = np.array([row[0] for row in rows], dtype=float)
        self._highest_khz = np.array([row[-1] for row in rows], dtype=float)

    def round_up(self, khz: Array | float) -> Array:
        wanted = np.maximum(np.minimum(khz, self._highest_khz), 0.0) + self._offsets
        rounded: Array = self._flat[self._flat.searchsorted(wanted)] - self._offsets
        return rounded

    def round_down(self, khz: Array | float) -> Array:
        wanted = np.minimum(np.maximum(khz, self.lowest_khz), self._highest_khz) + self._offsets
        rounded: Array = self._flat[self._flat.searchsorted(wanted, side="right") - 1] - self._offsets
        return rounded


class Sample(NamedTuple):
    """What happened in the `seconds` before `now`."""

    now: float
    seconds: float
    busy: Array  # for each CPU, 0 to 1
    khz: Array  # for each policy, as delivered


@dataclass(frozen=True)
class Access:
    """How to reach a server. Secrets are named by their files, and are read only to be sent."""

    bearer_token_file: str | None = None
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    socket: str | None = None


@dataclass(frozen=True)
class SourceSpec:
    location: str  # a path, a URL, log:PATH, ffmpeg:PATH, net:DEVICE, disk:DEVICE or perf:EVENT
    metric: str | None = None
    histogram: bool = False  # latency is wanted, and not a count
    poll_s: float = 1.0
    target_s: float = 0.0  # the latency that the source must be able to judge
    quantile: float = 0.99
    unit_s: float | None = None  # of the latencies, if the operator gave it
    query: str | None = None
    delay_s: float | None = None  # the time that a query's answer looks back over
    pattern: str | None = None  # for the lines of a log
    field: str | None = None  # of a log of JSON lines
    access: Access = Access()
    # Kept out of the repr, by which the saving's file knows a configuration.
    only_requests: bool = dataclasses.field(default=False, repr=False)  # each line of the log must fit the pattern
    inbox: "Source | None" = dataclasses.field(default=None, repr=False)  # where its readings are delivered

    @property
    def shown(self) -> str:
        """Without a URL's parameters, which may hold a key."""
        return self.location.partition("?")[0] if "://" in self.location else self.location


@dataclass(frozen=True)
class Sensors:
    """Those that the operator has named."""

    meters: tuple[str, ...] = ()  # which are summed
    meter_lag_s: float | None = None
    thermometer: str | None = None


class Reading(NamedTuple):
    """What a source has counted since its last reading."""

    total: float = 0.0
    restarted: bool = False  # there is no earlier reading to compare with
    age_s: float = 0.0
    bounds_s: tuple[float, ...] = ()  # a histogram's finite bounds, rising
    slower: tuple[float, ...] = ()  # how many of `total` were above each bound
    sum_s: float = 0.0
    timed: bool = False  # `age_s` is since the count was taken, and not only since it was fetched
    quantile_s: float | None = None  # in place of buckets, the quantile as someone else worked it out
    lag_s: float = 0.0  # how long a change takes to show in full
    notice: str = ""  # something to report that does not spoil the reading
    unread: float = 0.0  # requests beyond `total`, whose latency could not be read


class Source(Protocol):
    def poll(self, now: float) -> Reading | None:
        """Never blocks. None means no news yet. Raises SourceError."""

    def close(self) -> None: ...


class Counts(NamedTuple):
    """What each CPU has counted since the last reading. NaN where that is not known."""

    instructions: Array
    cycles: Array
    misses: Array | None = None  # of the last cache, where they are counted


class CpuCounters(Protocol):
    def poll(self, now: float, wanted: Array) -> Counts | None:
        """As `Source.poll`. CPUs outside the mask `wanted` need not be read."""

    def close(self) -> None: ...


class PowerTable(NamedTuple):
    """Watts at each frequency, for some CPUs together."""

    khz: tuple[float, ...]
    busy_watts: tuple[float, ...]
    idle_watts: tuple[float, ...]


class Restraint(NamedTuple):
    """A limit on a policy that is not dvfsd's."""

    ceiling_khz: float
    cause: str


class UncoreState(NamedTuple):
    package: int
    ceiling_khz: float
    delivered_khz: float | None
    hands_off: str


class Backend(Protocol):
    problems: Problems
    topology: Topology  # replaced, never changed, when the host changes
    cpu_model: str
    simulated: bool
    dry_run: bool
    state_folder: Path | None

    @property
    def programs(self) -> Programs: ...

    def open(self) -> None:
        """Find the policies. Changes no setting, except to undo an earlier crash."""

    def close(self) -> None:
        """Put every setting back."""

    def claim(self, policies: Array, capping: Array | None = None) -> None:
        """Steer the policies in this mask, and give the others back. Those in `capping` have a cap to hold."""

    def sample(self, now: float) -> Sample | None:
        """None when there is nothing trustworthy to compare with, as at the start or after a suspend."""

    def apply(self, band: Band, now: float) -> None: ...

    def apply_uncore(self, ceilings_khz: Mapping[int, float]) -> None:
        """By package. The uncore of any other package is given back."""

    def review(self, now: float) -> None:
        """The slower checks, about once a second. May replace `topology`."""

    def hands_off(self) -> dict[int, str]:
        """Why each policy that cannot be steered just now cannot, by policy number."""

    def restraints(self) -> dict[int, Restraint]:
        """By policy number, for those that have one."""

    def why_above_ceiling(self, index: int) -> str:
        """The likely reason why that policy of the topology runs faster than it was told to."""

    def uncore_states(self) -> list[UncoreState]: ...

    def sensor_mistakes(self, sensors: Sensors) -> list[str]:
        """A name that matches nothing is none, since its driver may be loaded later."""

    def use_sensors(self, sensors: Sensors) -> None: ...

    def metered_packages(self) -> frozenset[int]:
        """May change at a review."""

    def meter_lag_s(self) -> float:
        """How long a change of power takes to show in full."""

    def energy_joules(self, now: float) -> Array:
        """Each package's energy since the last call. NaN where it is not known."""

    def energy_model(self) -> dict[frozenset[int], PowerTable]:
        """The firmware's power tables, by the CPUs that they describe."""

    def temperature_celsius(self) -> float | None: ...

    def on_battery(self) -> bool: ...

    def present_cpus(self) -> frozenset[int]: ...

    def open_source(self, spec: SourceSpec, cpus: Sequence[int], shares: Shares | None = None) -> Source:
        """A source that counts on `cpus` gives the workload only its `shares` of that."""

    def open_counters(self, spec: SourceSpec | None, cpus: Sequence[int]) -> CpuCounters:
        """From that page, or else from the PMU."""
