"""What the daemon can see of where the simulated programs run."""

from collections.abc import Callable
from fnmatch import fnmatchcase

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.program import TOTAL, Name, Overhead, Place, Usage, Watch
from dvfsd_sim.plant import Plant
from dvfsd_sim.shared import SharedPlant


class SimPrograms:
    """Each program is a service of its own name. A host's only application is app.service, or any plain name."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._count = plant, len(plant.busy_s)
        tenants = plant.tenants if isinstance(plant, SharedPlant) else []
        self._tenants = {tenant.program.unit: tenant for tenant in tenants}

    def finder(self) -> Callable[[Name], list[Place]]:
        return self._find

    def _find(self, name: Name) -> list[Place]:
        # All are in system.slice, so the cgroups of containers and pods match nothing.
        folder, _, pattern = name.text.rpartition("/")
        units = [unit for unit in self._tenants or ["app.service"] if fnmatchcase(unit, pattern)]
        if name.is_glob and folder not in ("", "system.slice"):
            units = []
        elif not (self._tenants or name.is_glob):
            units = [name.text]
        return [Place(unit, unit, frozenset(range(self._count))) for unit in units]

    def watch(self, place: Place, way: str) -> Watch:
        if not (tenant := self._tenants.get(place.path)):
            return _Watch("perf", lambda: np.array(self._plant.busy_s), lambda seconds: seconds)
        if way == TOTAL:
            return _Watch(way, tenant.thread_s.copy, None)
        if way == "perf":
            return _Watch(way, tenant.cpu_s.copy, lambda seconds: seconds)
        # As in /proc, all of a thread's new time is put on the CPU where it is now.
        return _Watch(
            "threads", tenant.thread_s.copy, lambda seconds: np.bincount(tenant.cpus, seconds, self._count)
        )

    def overhead(self) -> Overhead:
        return Overhead(*np.zeros((2, self._count)))


class _Watch:
    def __init__(self, way: str, totals_s: Callable[[], Array], by_cpu: Callable[[Array], Array] | None) -> None:
        self.way, self._totals_s, self._by_cpu, self._last_s = way, totals_s, by_cpu, totals_s()

    def read(self, now: float) -> Usage:
        before_s, self._last_s = self._last_s, self._totals_s()
        if not self._by_cpu:
            return Usage({}, float((self._last_s - before_s).sum()))
        return Usage(dict(enumerate(self._by_cpu(self._last_s - before_s).tolist())))

    def close(self) -> None:
        """Nothing is held."""
