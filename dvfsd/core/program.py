"""What the daemon needs of a host to follow named programs. Linux and the simulator both provide it."""

import math
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, Protocol, TypeAlias

from dvfsd.core.arrays import Array

WAYS = ("auto", "perf", "threads")
# A further way, which gives only a program's whole CPU time. It is enough for one that has a clamp or a pool.
TOTAL = "total"


class Name(NamedTuple):
    """A unit or a cgroup may be a glob. A process has its descendants. A pod and a Slurm job go by their ids."""

    kind: Literal["unit", "cgroup", "process", "container", "pod", "job"]
    text: str
    started: int | None = None  # of a process, whose pid another may get later

    @property
    def is_glob(self) -> bool:
        return not {"*", "?", "["}.isdisjoint(self.text)

    def __str__(self) -> str:
        return self.text if self.kind == "unit" else f"{self.kind} {self.text}"


ALL_JOBS = Name("job", "all")


# The same for all that name one program, and different after it has restarted.
PlaceKey: TypeAlias = tuple[str, int]


class Place(NamedTuple):
    """A program that is running."""

    label: str  # what its name matched
    path: str  # one program lies inside another if its path does
    cpus: frozenset[int]  # where it may run
    life: int = 0  # differs after a restart
    tenant: str = ""  # the user or the namespace whose it is, unless it is the administrator's
    exclusive_cpus: frozenset[int] = frozenset()  # those of a partition that someone else has made for it

    @property
    def key(self) -> PlaceKey:
        return self.path, self.life

    def contains(self, other: "Place") -> bool:
        return other.path.startswith(f"{self.path}/")


class Usage(NamedTuple):
    """The CPU time of a program and all inside it, since the last reading."""

    seconds: Mapping[int, float]  # on each CPU where it ran, by that CPU's index in the topology
    unplaced_s: float = 0.0  # on CPUs that are not known
    sampled: bool = False  # that is so because it has more threads at work than may be read
    throttled: bool = False  # a quota has stopped it
    quota_cpus: float = math.inf  # the CPU time that it may use each second


class Overhead(NamedTuple):
    """Each CPU's time in the last sample that was no program's."""

    own_s: Array  # dvfsd's
    interrupts_s: Array  # hard and soft


class Watch(Protocol):
    @property
    def way(self) -> str:
        """How it observes, in a word."""

    def read(self, now: float) -> Usage:
        """Raises PresenceError."""

    def close(self) -> None: ...


class Programs(Protocol):
    def finder(self) -> Callable[[Name], list[Place]]:
        """For one look at the host, however many names are asked for.

        The function gives the running programs of a name. It never blocks, and may raise PresenceError.
        """

    def watch(self, place: Place, way: str) -> Watch:
        """On the present topology. `way` is one of WAYS, or TOTAL. Raises PresenceError."""

    def overhead(self) -> Overhead: ...
