"""Arbitrate: each clock gets the highest claim on it. The caps then take from the lowest priority first."""

from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band, Topology
from dvfsd.cycle.caps.stage import Ceilings
from dvfsd.cycle.place.placement import Claims
from dvfsd.cycle.place.sharing import Occupancy
from dvfsd.cycle.workload import Workloads


class Decision(NamedTuple):
    band: Band
    uncore_khz: dict[int, float]  # by package, for those that are steered
    priorities: Array  # each policy's


def arbitrate(workloads: Workloads, claims: Claims, caps: Ceilings | None) -> Decision:
    (floor_khz, ceiling_khz), ranks = claims.band, claims.ranks[-1]
    if not caps:
        return Decision(claims.band, claims.uncore_khz, np.take(workloads.priorities, ranks))
    if claims.occupancy and len(caps.khz) > 1:
        ranks, most_khz = _ranked(workloads.topology, claims.occupancy, claims.ranks, caps.khz)
        ceiling_khz = np.minimum(ceiling_khz, most_khz)
    ceiling_khz = np.minimum(np.maximum(ceiling_khz, caps.floor_khz), caps.khz[ranks, np.arange(len(ranks))])
    floor_khz = np.minimum(np.maximum(floor_khz, caps.floor_khz), ceiling_khz)
    return Decision(
        Band(floor_khz, ceiling_khz), claims.uncore_khz | caps.uncore_khz, np.take(workloads.priorities, ranks)
    )


def _ranked(topology: Topology, occupancy: Occupancy, party_ranks: Array, caps_khz: Array) -> tuple[Array, Array]:
    """Each policy's rank, and the most that it may have. A clock has the highest priority of those who are on it.

    An empty clock takes the highest priority that is at work. It is limited to what that priority needs, because
    the programs that are giving way may arrive there too.
    """
    here, nobody = occupancy.here, len(caps_khz)
    ranks = -topology.tied(-np.where(here, party_ranks, nobody).min(axis=0))
    first, empty = min(int(ranks.min()), nobody - 1), ranks == nobody
    needs_khz = np.where((party_ranks == first) & here.any(axis=1, keepdims=True), occupancy.needs_khz, 0.0).max(
        axis=0
    )
    return np.where(empty, first, ranks), np.where(empty, np.maximum(needs_khz, caps_khz[-1]), np.inf)
