"""Watts at each frequency: from the operator, from the energy meter, from firmware, or assumed."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from dvfsd.beliefs.learned_power import PRIOR_SHAPE, LearnedPower, polynomial_table
from dvfsd.beliefs.levels import Levels
from dvfsd.core.arrays import Array
from dvfsd.core.readings import TOLERANCE, PowerTable
from dvfsd.core.topology import Policy, Topology

# Only the prior's shape steers anything. Its size just gives modelled watts a plausible scale.
_PRIOR_WATTS_PER_CPU = 8.0


class PowerModel:
    """One table for each policy, in watts for each CPU."""

    def __init__(
        self,
        topology: Topology,
        given: Mapping[frozenset[int], PowerTable],
        firmware: Mapping[frozenset[int], PowerTable],
        learned: LearnedPower,
    ) -> None:
        self._topology, self._learned = topology, learned
        self._given, self._firmware = _per_cpu(given), _per_cpu(firmware)
        self.meter_lag_s = 0.0  # how long a change of power takes to show in full
        self.refresh()

    def refresh(self) -> None:
        """Take up what has been learned since the last call."""
        learned = self._learned.tables()
        self._tables: dict[int, PowerTable] = {}
        self.origins: dict[int, str] = {}
        groups: dict[PowerTable, list[int]] = {}
        for index, policy in enumerate(self._topology.policies):
            choices = {
                "table": self._given.get(policy.cpus[0]),
                "learned": learned.get(policy.package),
                "kernel": self._firmware.get(policy.cpus[0]),
                "prior": _prior(policy.hardware_max_khz),
            }
            origin, table = next((origin, table) for origin, table in choices.items() if table)
            self.origins[policy.number], self._tables[policy.number] = origin, table
            groups.setdefault(table, []).append(index)
        self._groups = [(table, np.array(indices)) for table, indices in groups.items()]

    def at(self, policy: Policy, khz: Array) -> tuple[Array, Array]:
        """The busy and the idle watts of one of the policy's CPUs."""
        return _interpolate(self._tables[policy.number], khz)

    def draws(self, policy: Policy, khz: Array, count: int) -> tuple[Array, Array]:
        """Curves of one CPU that the evidence allows: idle watts as [draw], and what work adds as [draw, khz]."""
        if self.origins[policy.number] in ("table", "kernel"):
            busy_watts, idle_watts = self.at(policy, khz)
            return np.full(count, idle_watts.mean()), np.tile(busy_watts - idle_watts, (count, 1))
        idle_watts, added_watts = self._learned.shapes(policy.package, khz / policy.hardware_max_khz, count)
        return _PRIOR_WATTS_PER_CPU * idle_watts, _PRIOR_WATTS_PER_CPU * added_watts

    def curve(self, levels: Levels, busy: Array | float) -> Array:
        """The watts of all the CPUs at each level, when they are that `busy` there."""
        watts, policies = np.zeros(len(levels.khz)), levels.topology.policies
        for index, cpus in self._kinds(levels):
            busy_watts, idle_watts = self.at(policies[index], levels.khz_by_rank[..., index])
            watts += cpus * (idle_watts.mean(axis=1) + busy * (busy_watts - idle_watts).mean(axis=1))
        return watts

    def is_given(self, levels: Levels) -> bool:
        return self.origins[levels.topology.policies[0].number] == "table"

    def lowest_efficient(self, levels: Levels) -> int:
        """The lowest level that neither the table nor firmware shows to be wasteful."""
        policies, khz = levels.topology.policies, levels.khz
        counts = (int((khz[:-1, k] < self.efficient_khz(policies[k])).sum()) for k, _ in self._kinds(levels))
        return max(levels.lowest_efficient, *counts)

    def _kinds(self, levels: Levels) -> list[tuple[int, int]]:
        """One of each kind of policy, by its index, with the CPUs of all that are like it."""
        kinds: dict[tuple[int, int], tuple[int, int]] = {}
        for index, policy in enumerate(levels.topology.policies):
            key = id(self._tables[policy.number]), hash(policy.steps_khz)
            first, cpus = kinds.get(key, (index, 0))
            kinds[key] = first, cpus + len(policy.cpus)
        return list(kinds.values())

    def efficient_khz(self, policy: Policy) -> float:
        """The slowest step at which work costs no more than racing through it at a faster one, and idling."""
        khz = np.array(policy.steps_khz, dtype=float)
        busy_watts, idle_watts = self.at(policy, khz)
        cost = (busy_watts - idle_watts.min()) / khz
        wasteful = cost > TOLERANCE * cost.min()
        if self.origins[policy.number] == "learned":
            # A fit is loosest at the slow end, and a floor would keep it from ever learning better.
            wasteful &= self._learned.surely_dearer(policy.package, khz, khz[cost.argmin()])
        return float(khz[wasteful.argmin()])

    def parts(self, khz: Array) -> tuple[Array, Array]:
        """What one CPU of each policy draws when idle, and what work adds, with policies on the last axis."""
        if len(self._groups) == 1:
            busy_watts, idle_watts = _interpolate(self._groups[0][0], khz)
        else:
            busy_watts, idle_watts = np.empty_like(khz), np.empty_like(khz)
            for table, indices in self._groups:
                busy_watts[..., indices], idle_watts[..., indices] = _interpolate(table, khz[..., indices])
        return idle_watts, busy_watts - idle_watts

    def added_watts(self, clocks: Array) -> Array:
        """What work adds to one CPU at those shares of the top step, on a host whose CPUs are all alike."""
        policy = self._topology.policies[0]
        busy_watts, idle_watts = self.at(policy, clocks * policy.steps_khz[-1])
        added: Array = busy_watts - idle_watts
        return added

    def watts(self, busy: Array, khz: Array) -> Array:
        """Each policy's power at a utilisation and a frequency, with policies on the last axis."""
        idle_watts, active_watts = self.parts(khz)
        total: Array = (idle_watts + active_watts * busy) * self._topology.sizes
        return total


def _per_cpu(tables: Mapping[frozenset[int], PowerTable]) -> dict[int, PowerTable]:
    result: dict[int, PowerTable] = {}
    for cpus, (khz, busy, idle) in tables.items():
        share = PowerTable(khz, tuple(w / len(cpus) for w in busy), tuple(w / len(cpus) for w in idle))
        result |= dict.fromkeys(cpus, share)
    return result


@lru_cache(maxsize=64)
def _prior(top_khz: int) -> PowerTable:
    return polynomial_table(PRIOR_SHAPE * _PRIOR_WATTS_PER_CPU, top_khz)


@lru_cache(maxsize=64)
def _extended(table: PowerTable) -> tuple[Array, Array, Array]:
    """Beyond its ends, active power falls in line with frequency and rises with its cube."""
    khz, busy, idle = (np.array(column, dtype=float) for column in table)
    above = np.linspace(1.05, 2.0, 20)
    return (
        np.r_[0.0, khz, khz[-1] * above],
        np.r_[idle[0], busy, idle[-1] + (busy[-1] - idle[-1]) * above**3],
        np.r_[idle[0], idle, np.full_like(above, idle[-1])],
    )


def _interpolate(table: PowerTable, khz: Array) -> tuple[Array, Array]:
    known_khz, busy, idle = _extended(table)
    return np.interp(khz, known_khz, busy), np.interp(khz, known_khz, idle)
