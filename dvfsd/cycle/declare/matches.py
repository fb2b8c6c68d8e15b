"""From what was declared to what is running: a glob makes one workload of each match."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple, TypeAlias

from dvfsd.config import WorkloadConfig
from dvfsd.core.backend import Backend
from dvfsd.core.errors import PresenceError
from dvfsd.core.logs import fault_of, printable
from dvfsd.core.program import Place
from dvfsd.cycle.declare.substitution import filled

# The programs that a workload's name finds, or why that is not known.
Found: TypeAlias = list[Place] | str


class Match(NamedTuple):
    config: WorkloadConfig
    place: Place | None  # None if it names no program, or if none of that name is running
    fault: str = ""  # why it cannot be steered for


def look_for(configs: Sequence[WorkloadConfig], backend: Backend) -> list[Found]:
    """With one look at the host."""
    find, found = backend.programs.finder(), list[Found]()
    for config in configs:
        try:
            found.append(find(config.program) if config.program else [])
        except Exception as error:
            found.append(fault_of(error, backend.problems))
    return found


def matches(config: WorkloadConfig, places: Found) -> list[Match]:
    if isinstance(places, str):
        return [Match(config, None, places)]
    places = [place for place in places if not _is_excluded(place.label, config.exclude)]
    if config.program and config.program.is_glob and places:
        return [_of_glob(config, place) for place in places]
    return [Match(config, places[0] if places else None)]


def tenants_match(config: WorkloadConfig, place: Place, others: list[Match]) -> Match:
    """A user's program keeps the priority that it would have had with no goal. A pod has the cluster's."""
    tenant = config.tenant
    assert tenant
    if tenant.origin != "kubernetes":
        around = [
            (len(p.path), c.priority) for c, p, _ in others if p and (p.key == place.key or p.contains(place))
        ]
        covering = [c.priority for c, p, _ in others if not p and not place.cpus.isdisjoint(c.cpus or place.cpus)]
        config = replace(config, priority=max(around)[1] if around else min([0, *covering]))
    # What the administrator has named too is watched once, and as closely as the administrator's programs are.
    if any(other and other.key == place.key for _, other, _ in others):
        return Match(config, place)
    return Match(config, place._replace(tenant=tenant.namespace or f"user {tenant.uid}"))


def _is_excluded(label: str, patterns: Sequence[str]) -> bool:
    """A cgroup may be given by its whole path, or by its last part."""
    return any(fnmatchcase(name, pattern) for pattern in patterns for name in (label, label.rpartition("/")[2]))


def _of_glob(config: WorkloadConfig, place: Place) -> Match:
    named = replace(config, name=f"{config.name}/{printable(place.label)}")
    try:
        battery_aim = config.battery_aim and filled(config.battery_aim, place.label)
        return Match(replace(named, aim=filled(config.aim, place.label), battery_aim=battery_aim), place)
    except PresenceError as error:
        return Match(named, None, str(error))
