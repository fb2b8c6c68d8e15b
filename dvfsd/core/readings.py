"""What the host and the applications report, and where to ask them."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from dvfsd.core.arrays import Array

# Gives a workload's part of the work on each of its CPUs.
Shares: TypeAlias = Callable[[], Array]

# /proc/stat counts time in ticks of this length.
STAT_TICK_S = 0.01
# Because of those ticks, a CPU that never rested can show as little as this share of a step.
SATURATED = 0.95
# A smaller share of a CPU than this cannot be told from none.
NEGLIGIBLE_LOAD = 0.01
# A CPU that is less busy runs too little of any one program for its hardware counters to mean much.
LEAST_COUNTED_BUSY = 0.25
# Meters, counters and tables are good to about this factor, so a smaller difference is none.
TOLERANCE = 1.02


class Sample(NamedTuple):
    """What happened in the `seconds` before `now`."""

    now: float
    seconds: float
    busy: Array  # for each CPU, 0 to 1
    khz: Array  # for each policy, as delivered


class RunQueues(NamedTuple):
    """Running totals for each CPU: how long tasks have run there, and how long they have waited to."""

    ran_s: Array
    waited_s: Array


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
    omits_guests: bool = False


class CpuCounters(Protocol):
    def poll(self, now: float, wanted: Array) -> Counts | None:
        """As `Source.poll`. CPUs outside the mask `wanted` need not be read."""

    def close(self) -> None: ...


class PowerTable(NamedTuple):
    """Watts at each frequency, for some CPUs together."""

    khz: tuple[float, ...]
    busy_watts: tuple[float, ...]
    idle_watts: tuple[float, ...]


class PlatformEnergy(NamedTuple):
    """Over some span. Each is NaN where the host has no such meter, or where that gave nothing."""

    dram_joules: float = math.nan
    node_joules: float = math.nan


class PowerNeed(NamedTuple):
    """What a host's power cap tells the budget that it is a member of."""

    wanted_watts: float = 0.0  # what its present work would draw with no cap
    drawn_watts: float = 0.0
    peak_watts: float = 0.0  # the same as the first, under the heaviest full load so far. 0 until there was one
    is_capped: bool = True  # false while the host has its own settings back


class Restraint(NamedTuple):
    """A limit on a policy that is not dvfsd's."""

    ceiling_khz: float
    cause: str


class UncoreState(NamedTuple):
    package: int
    ceiling_khz: float
    delivered_khz: float | None
    hands_off: str
