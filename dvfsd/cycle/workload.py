"""The workloads as plain values. Every stage is told of these, and keeps its own state to itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.levels import Levels
from dvfsd.config import GOAL_KEYS, Aim, WorkloadConfig
from dvfsd.core.arrays import Array
from dvfsd.core.program import Place, PlaceKey
from dvfsd.core.topology import Topology
from dvfsd.goals import State


@dataclass(frozen=True)
class Workload:
    """One that is running: what it is to do, and where."""

    config: WorkloadConfig
    aim: Aim
    place: Place | None  # of the program that it follows. None if it names no program
    policies: tuple[int, ...]  # by index: those that it may run on, and that its caps and limits cover
    uncores: tuple[int, ...]  # the packages whose uncore it has a say in
    # A program's levels are over the whole host, so that no move can change them. Others' are over their policies.
    levels: Levels
    host: Topology = field(repr=False)

    @property
    def name(self) -> str:
        return self.config.name

    @property
    def subject(self) -> str:
        """As the log knows it."""
        return f"workload {self.config.name!r}"

    @property
    def covers_the_rest(self) -> bool:
        """Its goal is for all the work on its CPUs that no program names."""
        return not (self.place or self.aim.caps_power or self.config.dry_run)

    @property
    def serves(self) -> bool:
        """Whether it is a request server, whose work wakes on any idle CPU and waits for no other CPU's."""
        return GOAL_KEYS[self.aim.goal.name].reads == "histogram"

    @property
    def reads_cpu_counters(self) -> bool:
        """Whether its source is the CPUs' hardware counters, of which its part depends on where it runs."""
        return bool(self.aim.source and self.aim.source.location.startswith("perf:"))

    def is_retargeted_as(self, other: "Workload") -> bool:
        """Whether that has the same aim in the same place, but for its target."""
        own, theirs = ((w.place, w.policies, w.uncores, w.levels, w.aim.untargeted) for w in (self, other))
        return own == theirs

    @cached_property
    def mask(self) -> Array:
        """Of the host's policies that are in `policies`."""
        mask = np.zeros(len(self.host.policies), dtype=bool)
        mask[list(self.policies)] = True
        return mask

    @cached_property
    def cpu_mask(self) -> Array:
        return self.host.per_cpu(self.mask)

    @cached_property
    def policy_index(self) -> Array | slice:
        """Indexes an array over the host's policies, to give those that its levels are over."""
        return slice(None) if self.levels.topology is self.host else self.mask

    @cached_property
    def cpu_index(self) -> Array | slice:
        return slice(None) if self.levels.topology is self.host else self.cpu_mask


class Waiting(NamedTuple):
    """A workload that is not being steered for just now."""

    config: WorkloadConfig
    state: State
    reason: str
    is_unfound: bool = False  # it is running, and could be on any CPU


@dataclass(frozen=True)
class Workloads:
    """All that there are just now."""

    topology: Topology
    interval_s: float
    running: tuple[Workload, ...] = ()
    waiting: tuple[Waiting, ...] = ()
    priorities: tuple[int, ...] = (0,)  # falling. A priority's place in this is its rank
    rows: Mapping[PlaceKey, int] = field(default_factory=dict)  # each program's, in a Presence

    @cached_property
    def goals(self) -> tuple[Workload, ...]:
        return tuple(workload for workload in self.running if not workload.aim.caps_power)

    @cached_property
    def power_caps(self) -> tuple[Workload, ...]:
        return tuple(workload for workload in self.running if workload.aim.caps_power)

    @cached_property
    def programs(self) -> tuple[Workload, ...]:
        return tuple(workload for workload in self.running if workload.place)

    @cached_property
    def dry_runs(self) -> frozenset[str]:
        """The names of those that have `dry_run`."""
        return frozenset(workload.name for workload in self.running if workload.config.dry_run)

    @cached_property
    def shadows(self) -> frozenset[str]:
        """The dry runs whose work a live goal covers too, and which must therefore leave that goal to decide."""
        live = {each.place.key for each in self.goals if each.place and not each.config.dry_run}
        return frozenset(w.name for w in self.goals if w.config.dry_run and (not w.place or w.place.key in live))

    @cached_property
    def has_unfound(self) -> bool:
        return any(waiting.is_unfound for waiting in self.waiting)

    @cached_property
    def party_rows(self) -> Array:
        """The row of each of `programs`, and last that of the bystanders."""
        return np.array([*(self.rows[each.place.key] for each in self.programs if each.place), len(self.rows)])

    @property
    def configs(self) -> list[WorkloadConfig]:
        return [each.config for each in self.running] + [each.config for each in self.waiting]

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(config.name for config in self.configs)

    @cached_property
    def priority_of(self) -> dict[str, int]:
        """By name, for those that are running."""
        return {workload.name: workload.config.priority for workload in self.running}

    def ranks_alike(self, other: "Workloads") -> bool:
        """Whether both have the same priorities, and every workload that is in both keeps its own."""
        kept = all(other.priority_of.get(name, own) == own for name, own in self.priority_of.items())
        return kept and self.priorities == other.priorities

    def ranks(self, priorities: Array) -> Array:
        """Maps priorities to ranks. One that has just been removed takes the rank of the next lower."""
        ranks: Array = np.negative(self.priorities[:-1]).searchsorted(-priorities)
        return ranks

    def covered_by(self, workloads: list[Workload]) -> Array:
        """A mask of the policies that any of these has."""
        mask: Array = np.any(
            [np.zeros(len(self.topology.policies), dtype=bool), *(w.mask for w in workloads)], axis=0
        )
        return mask
