"""How long work waits for a CPU, and how many CPUs keep that short."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from dvfsd.beliefs.queueing import erlang_c, mean_wait, wait_chance

# The size of others' requests is not known. It matters only to how fast an overload builds a queue.
_REQUEST_S = 0.005


class Runnable(NamedTuple):
    """The CPUs that some work keeps busy."""

    cpu_bound: float = 0.0  # by threads that never sleep
    bursty: float = 0.0  # by threads that wake at random

    @property
    def cpus(self) -> float:
        return self.cpu_bound + self.bursty

    def plus(self, other: "Runnable") -> "Runnable":
        return Runnable(self.cpu_bound + other.cpu_bound, self.bursty + other.bursty)

    def minus(self, other: "Runnable") -> "Runnable":
        cpus = max(self.cpus - other.cpus, 0.0)
        cpu_bound = min(max(self.cpu_bound - other.cpu_bound, 0.0), cpus)
        return Runnable(cpu_bound, cpus - cpu_bound)

    def waiting(self, cpus: float) -> float:
        """On that many CPUs, the time that it waits for each second that it runs.

        The CPU-bound threads each hold a CPU, the bursty ones queue for the others, and all share the wait.
        """
        spare = max(cpus - self.cpu_bound, 1e-3)
        servers, utilisation = max(spare, 1.0), self.bursty / spare
        # The goals' quick approximation is too high by half at the light loads that matter here.
        correction = erlang_c(utilisation, servers) / (float(wait_chance(utilisation, servers)) + 1e-300)
        wait = correction * float(mean_wait(utilisation, servers, _REQUEST_S))
        return wait * self.bursty / (self.cpus + 1e-9)

    def cpus_for(self, most_waiting: float) -> int:
        """The fewest on which it waits no more than that, with part of one to spare."""
        cpus = math.floor(self.cpus) + 1
        while self.waiting(cpus) > most_waiting:
            cpus += 1
        return cpus


def sum_of(loads: Iterable[Runnable]) -> Runnable:
    return Runnable(*map(sum, zip(*loads, strict=True)))
