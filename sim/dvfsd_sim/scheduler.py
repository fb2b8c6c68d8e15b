"""Clamps and pools on the simulated host."""

from collections.abc import Collection

from dvfsd.core.program import Place, PlaceKey
from dvfsd.core.scheduler import Grants, PoolOffer
from dvfsd_sim.plant import Plant
from dvfsd_sim.shared import SharedPlant

_ONE_PROGRAM = "this simulated host runs only one program"
_A_CPU_EACH = "each simulated thread needs a CPU to itself"


class SimScheduler:
    clamp_gain = 1.0

    def __init__(self, plant: Plant) -> None:
        self._plant = plant if isinstance(plant, SharedPlant) else None
        self._tenants = {tenant.program.unit: tenant for tenant in self._plant.tenants} if self._plant else {}
        self._cpus, self._has_clamps = frozenset(range(len(plant.busy_s))), plant.scenario.has_clamps
        self._in_force, self._too_small = Grants(), set[PlaceKey]()

    def host_obstacle(self, means: str) -> str:
        if not self._plant:
            return _ONE_PROGRAM
        return "" if self._has_clamps or means == "pool" else "this simulated kernel has no clamps"

    def clamp_obstacles(self, places: Collection[Place]) -> dict[PlaceKey, str]:
        return {place.key: self.host_obstacle("uclamp") for place in places}

    def pool_offers(self, places: Collection[Place], now: float) -> dict[PlaceKey, PoolOffer]:
        return {place.key: self._offer(place) for place in places}

    def grant(self, wanted: Grants) -> Grants:
        if not self._plant or wanted == self._in_force:
            return self._in_force
        self._too_small |= {
            key for key, cpus in wanted.pools.items() if len(cpus) < len(self._tenants[key[0]].cpus)
        }
        pools = {key: cpus for key, cpus in wanted.pools.items() if key not in self._too_small}
        for unit, tenant in self._tenants.items():
            tenant.clamp = wanted.clamps.get((unit, 0), 1.0)
        self._plant.set_pools({self._tenants[unit]: cpus for (unit, _), cpus in pools.items()})
        self._in_force = Grants(wanted.clamps, pools)
        return self._in_force

    def review(self, now: float) -> Grants:
        return self._in_force

    def waited_s(self, cpus: frozenset[int]) -> float | None:
        """No simulated thread ever waits for a CPU."""
        return 0.0

    def _offer(self, place: Place) -> PoolOffer:
        if not (tenant := self._tenants.get(place.path)):
            return PoolOffer(_ONE_PROGRAM)
        if place.key in self._too_small:
            return PoolOffer(_A_CPU_EACH)
        return PoolOffer("", self._cpus, self._cpus, len(tenant.cpus))
