"""Which means each program may have: the first of those in its `steer` that has nothing in its way."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from dvfsd.core.means import STEERS
from dvfsd.core.program import Place, PlaceKey
from dvfsd.core.scheduler import PoolOffer, Scheduler
from dvfsd.cycle.workload import Workload, Workloads


class Choices(NamedTuple):
    clamped: Mapping[PlaceKey, Workload] = {}
    poolable: Mapping[PlaceKey, tuple[Workload, PoolOffer]] = {}
    obstacles: Mapping[str, Mapping[str, str]] = {}  # by workload, and then by means


def choose(
    workloads: Workloads, steers: Mapping[str, str], scheduler: Scheduler, barred: Mapping[str, str], now: float
) -> Choices:
    """For the workloads that `steers` names. `barred` says, by means, why no program can have it."""
    places = {each.name: each.place for each in workloads.programs if each.place}
    asking = {each.name: each for each in workloads.programs if each.name in steers}
    obstacles: dict[str, dict[str, str]] = {name: {} for name in asking}
    overlapping = _overlapping_cgroups({name: p for name, p in places.items() if name not in workloads.shadows})

    def still_asking(means: str) -> dict[str, Place]:
        names = [name for name in asking if means in STEERS[steers[name]]]
        for name in names:
            if obstacle := barred.get(means) or overlapping.get(name):
                obstacles[name][means] = obstacle
        return {name: places[name] for name in names if means not in obstacles[name]}

    clamped, poolable = {}, {}
    if wanting := still_asking("uclamp"):
        found = scheduler.clamp_obstacles(wanting.values())
        for name, place in wanting.items():
            if found[place.key]:
                obstacles[name]["uclamp"] = found[place.key]
            else:
                clamped[place.key] = asking.pop(name)
    if wanting := still_asking("pool"):
        offers = scheduler.pool_offers(wanting.values(), now)
        for name, place in wanting.items():
            if offers[place.key].obstacle:
                obstacles[name]["pool"] = offers[place.key].obstacle
            else:
                poolable[place.key] = asking[name], offers[place.key]
    return Choices(clamped, poolable, obstacles)


def _overlapping_cgroups(places: Mapping[str, Place]) -> dict[str, str]:
    """A clamp or a pool would hold everything in a cgroup, including a program that has another goal."""
    counts = Counter(place.path for place in places.values())
    parents = {path[:end] for path in counts for end, letter in enumerate(path) if letter == "/"}
    return {
        name: "another workload names it too" if counts[place.path] > 1 else "another workload lies inside it"
        for name, place in places.items()
        if counts[place.path] > 1 or place.path in parents
    }
