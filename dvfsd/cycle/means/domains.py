"""Which CPUs a pool is made of: whole clock domains, of the kinds and on the nodes that its program was using."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Topology

# A program was not using a kind of CPU if it used each this much less than those that it used most.
_STRAY_SHARE = 0.2


class _Domain(NamedTuple):
    cpus: frozenset[int]
    kind: tuple[int, ...]


class Domains:
    """A domain is the CPUs that share a clock or a core."""

    def __init__(self, topology: Topology) -> None:
        by_clock, kinds = defaultdict[int, frozenset[int]](frozenset), dict[int, tuple[int, ...]]()
        for clock, policy in zip(topology.clocks.tolist(), topology.policies, strict=True):
            by_clock[clock] |= frozenset(policy.cpus)
            kinds[clock] = policy.package, policy.node, policy.capacity, policy.hardware_max_khz
        # From the far end, since CPU 0 has most of the housekeeping.
        self._domains = [_Domain(by_clock[clock], kinds[clock]) for clock in sorted(by_clock, reverse=True)]
        self._masks = {
            kind: np.isin(topology.cpus, [cpu for each in self._domains if each.kind == kind for cpu in each.cpus])
            for kind in kinds.values()
        }
        self.size = min((len(each.cpus) for each in self._domains), default=1)

    def pick(
        self, least: int, most: int, free: frozenset[int], held: frozenset[int], usage: Array
    ) -> frozenset[int]:
        """As many as `most` of the `free` CPUs, or none if `least` cannot be had. Those `held` come first.

        `usage` is the program's share of each CPU. The pool has each kind in the same proportion.
        """
        used = {kind: float(usage.dot(mask)) + 1e-9 for kind, mask in self._masks.items()}
        busiest = max(used[kind] / mask.sum() for kind, mask in self._masks.items())
        taken = {
            kind: 0 for kind, mask in self._masks.items() if used[kind] / mask.sum() >= _STRAY_SHARE * busiest
        }
        left, pool = [each for each in self._domains if each.cpus <= free and each.kind in taken], frozenset[int]()
        while left := [each for each in left if len(pool) + len(each.cpus) <= most]:
            best = min(left, key=lambda each: (not each.cpus <= held, (taken[each.kind] + 0.5) / used[each.kind]))
            left.remove(best)
            pool |= best.cpus
            taken[best.kind] += len(best.cpus)
        return pool if len(pool) >= least else frozenset()
