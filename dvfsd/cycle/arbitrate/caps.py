"""What wins over every goal: frequency limits, then caps on temperature and power."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Band, Topology
from dvfsd.cycle.arbitrate.heat import Thermostat
from dvfsd.cycle.workload import Workload


class Caps:
    def __init__(
        self, topology: Topology, workloads: Sequence[Workload], thermostat: Thermostat, ranks: int
    ) -> None:
        self._topology, self._thermostat, self._ranks = topology, thermostat, ranks
        self._powers = [workload for workload in workloads if workload.ladder]
        self._limits = _limits(topology, workloads)
        self._inputs: list[object] | None = None
        self._khz: Array | None = None

    def ceilings_khz(self) -> Array | None:
        """As [rank, policy], or None if there is no cap. It is the same object while it is unchanged."""
        inputs: list[object] = [w.cap_khz for w in self._powers]
        inputs += [cap.ceiling_khz for cap in self._thermostat.caps.values()]
        if self._inputs is None or any(new is not old for new, old in zip(inputs, self._inputs, strict=True)):
            each = [khz for _, khz in self.named()]
            self._inputs, self._khz = inputs, reduce(np.minimum, each) if each else None
        return self._khz

    def named(self, unless: Workload | None = None) -> Iterator[tuple[str, Array]]:
        """Each cap in force, with its ceilings as [rank, policy]."""
        for workload in self._powers:
            if workload is not unless and workload.cap_khz is not None:
                khz = np.full((self._ranks, len(workload.mask)), np.inf)
                khz[:, workload.mask] = workload.cap_khz[:, workload.mask[workload.frame]]
                yield f"the power cap of {workload.subject}", khz
        for name, cap in self._thermostat.caps.items():
            if cap.ceiling_khz is not None:
                yield f"the temperature limit of workload {name!r}", np.tile(cap.ceiling_khz, (self._ranks, 1))
        if self._limits:
            yield "a max_frequency", np.tile(self._limits.ceiling_khz, (self._ranks, 1))

    def applied(self, band: Band, ranks: Array) -> Band:
        """`ranks` has each policy's."""
        if (khz := self.ceilings_khz()) is None:
            return band
        floor_khz, ceiling_khz = band
        if self._limits:
            floor_khz, ceiling_khz = (np.maximum(each, self._limits.floor_khz) for each in band)
        ceiling_khz = np.minimum(ceiling_khz, khz[0] if len(khz) == 1 else khz[ranks, np.arange(len(ranks))])
        return Band(np.minimum(floor_khz, ceiling_khz), ceiling_khz)


def _limits(topology: Topology, workloads: Sequence[Workload]) -> Band | None:
    """A program's limits cover every CPU that it may use, and no program passes the limits of the CPUs it is on.

    Among workloads that name no program, the more demanding one wins, so without programs this has no work.
    """
    if not (any(w.place for w in workloads) and any(w.aim.min_khz or w.aim.max_khz for w in workloads)):
        return None
    floor_khz, own_khz, rest_khz = topology.bottom_khz.copy(), topology.top_khz.copy(), 0 * topology.top_khz
    for workload in workloads:
        mask = workload.mask
        lowest_khz, highest_khz = (khz[mask[workload.frame]] for khz in workload.levels.open_band)
        floor_khz[mask] = np.maximum(floor_khz[mask], lowest_khz)
        if workload.place:
            own_khz[mask] = np.minimum(own_khz[mask], highest_khz)
        elif workload.covers_the_rest:
            rest_khz[mask] = np.maximum(rest_khz[mask], highest_khz)
    return Band(floor_khz, np.where(rest_khz > 0, np.minimum(own_khz, rest_khz), own_khz))
