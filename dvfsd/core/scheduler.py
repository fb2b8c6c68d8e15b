"""What the daemon needs of a host's scheduler, to give a program a clamp or a pool of CPUs."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from dvfsd.core.program import Place, PlaceKey

# The one obstacle that the administrator removes by opting in.
READ_ONLY = "dvfsd may not write to cgroups, and `dvfsd doctor` says how to allow it"


class PoolOffer(NamedTuple):
    """What the host allows of a pool for one program."""

    obstacle: str = ""  # why it can have none
    free_cpus: frozenset[int] = frozenset()  # those that its pool may have
    parent_cpus: frozenset[int] = frozenset()  # those of its parent cgroup, when there is no pool
    threads: int = 0


class Grants(NamedTuple):
    """Each program's clamp or pool. A program that is not listed keeps its original settings."""

    clamps: Mapping[PlaceKey, float] = {}  # as shares of a CPU's capacity
    pools: Mapping[PlaceKey, frozenset[int]] = {}


class Scheduler(Protocol):
    @property
    def clamp_gain(self) -> float:
        """The expected ratio of the delivered clock to a clamp, until that has been measured."""

    def host_obstacle(self, means: str) -> str:
        """Why no program on this host can have that means. The text is empty if some can."""

    def clamp_obstacles(self, places: Collection[Place]) -> dict[PlaceKey, str]:
        """Why each program cannot have a clamp. The text is empty if it can."""

    def pool_offers(self, places: Collection[Place], now: float) -> dict[PlaceKey, PoolOffer]: ...

    def grant(self, wanted: Grants) -> Grants:
        """Makes these the only clamps and pools. Returns those that are in force."""

    def review(self, now: float) -> Grants:
        """Returns those that are still in force. The others are cleared away by the next `grant`."""

    def waited_s(self, cpus: frozenset[int]) -> float | None:
        """How long tasks waited for those CPUs between the last two reviews. None if that is not known."""
