"""What the daemon needs of a host to follow named programs. Linux and the simulator both provide it."""

from typing import Literal, NamedTuple, Protocol

from dvfsd.core.arrays import Array

WAYS = ("auto", "perf", "threads")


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


class Place(NamedTuple):
    """A program that is running."""

    label: str  # what its name matched
    path: str  # one program lies inside another if its path does
    cpus: frozenset[int]  # where it may run
    life: int = 0  # differs after a restart
    is_tenants: bool = False  # so less may be spent on following it

    def contains(self, other: "Place") -> bool:
        return other.path.startswith(f"{self.path}/")


class Usage(NamedTuple):
    """The CPU time of a program and all inside it, since the last reading."""

    seconds: Array  # on each CPU of the topology
    unplaced_s: float = 0.0  # on CPUs that are not known
    throttled: bool = False  # a quota has stopped it


class Watch(Protocol):
    @property
    def way(self) -> str:
        """How it observes, in a word."""

    def read(self, now: float) -> Usage:
        """Raises PresenceError."""

    def close(self) -> None: ...


class Programs(Protocol):
    def find(self, name: Name) -> list[Place]:
        """Those that are running. Never blocks. Raises PresenceError if that cannot be known."""

    def watch(self, place: Place, way: str) -> Watch:
        """On the present topology. `way` is one of WAYS. Raises PresenceError."""

    def overhead_s(self) -> Array:
        """Each CPU's time in the last sample that was no program's: interrupts, and dvfsd itself."""
