"""The host's clocks: which CPUs share each, and the steps that it has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.units import show_cpus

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
    node: int = 0  # of NUMA
    threads_per_core: int = 1
    capacity: int = 0  # as the scheduler rates one of its CPUs; 0 if unknown


class Band(NamedTuple):
    """A floor and a ceiling for each policy."""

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
        self._shown: dict[tuple[int, ...], str] = {}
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
        """For each policy, the largest value among those that share its clock, along the last axis."""
        if not self._has_ties:
            return by_policy
        largest = by_policy.copy()
        np.maximum.at(largest.T, self.clocks, by_policy.T)
        spread: Array = largest[..., self.clocks]
        return spread

    def per_cpu(self, by_policy: Array) -> Array:
        return by_policy[..., self._owner] if self._shared else by_policy

    def highest(self, by_cpu: Array) -> Array:
        """Each policy's largest value, along the last axis."""
        return np.maximum.reduceat(by_cpu, self._starts, axis=-1) if self._shared else by_cpu

    def mean(self, by_cpu: Array) -> Array:
        """Each policy's mean, along the last axis."""
        return np.add.reduceat(by_cpu, self._starts, axis=-1) / self.sizes if self._shared else by_cpu

    def shown_cpus(self, policies: tuple[int, ...]) -> str:
        """Of the policies at those indices. Most workloads have the same ones, so each list is made only once."""
        if policies not in self._shown:
            self._shown[policies] = show_cpus(cpu for index in policies for cpu in self.policies[index].cpus)
        return self._shown[policies]

    def covering(self, cpus: frozenset[int] | None) -> Array:
        """A mask of the policies that have any of `cpus`. None means all."""
        return np.array([cpus is None or not cpus.isdisjoint(p.members) for p in self.policies], dtype=bool)


class Steps:
    """Each policy's frequency steps, for rounding all policies at once."""

    def __init__(self, rows: Sequence[Sequence[float]]) -> None:
        # Each policy's steps are moved to a range of their own, so that one search serves them all.
        self._offsets = np.arange(len(rows)) * 1e9
        self._flat = np.concatenate([np.add(row, offset) for row, offset in zip(rows, self._offsets, strict=True)])
        self._starts = np.cumsum([0, *map(len, rows[:-1])])
        self.lowest_khz = np.array([row[0] for row in rows], dtype=float)
        self._highest_khz = np.array([row[-1] for row in rows], dtype=float)

    def round_up(self, khz: Array | float) -> Array:
        wanted = np.maximum(np.minimum(khz, self._highest_khz), 0.0) + self._offsets
        rounded: Array = self._flat[self._flat.searchsorted(wanted)] - self._offsets
        return rounded

    def round_down(self, khz: Array | float) -> Array:
        rounded: Array = self._flat[self._starts + self.index_down(khz)] - self._offsets
        return rounded

    def index_down(self, khz: Array | float) -> Array:
        """Of each policy's highest step that is no higher, or else of its lowest."""
        wanted = np.minimum(np.maximum(khz, self.lowest_khz), self._highest_khz) + self._offsets
        index: Array = self._flat.searchsorted(wanted, side="right") - 1 - self._starts
        return index
