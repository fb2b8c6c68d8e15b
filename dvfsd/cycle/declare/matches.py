"""From what was declared to what is running: a glob makes one workload of each match."""

import re
from dataclasses import replace
from typing import NamedTuple

from dvfsd.config import Aim, WorkloadConfig
from dvfsd.core.errors import PresenceError
from dvfsd.core.program import Place, Programs


class Match(NamedTuple):
    config: WorkloadConfig
    place: Place | None  # None if it names no program, or if none of that name is running
    fault: str = ""  # why it is not known whether it is


def matches(config: WorkloadConfig, programs: Programs) -> list[Match]:
    name = config.program
    try:
        places = programs.find(name) if name else []
    except PresenceError as error:
        return [Match(config, None, str(error))]
    if config.tenant:
        places = [place._replace(is_tenants=True) for place in places]
    if not (name and name.is_glob and places):
        return [Match(config, places[0] if places else None)]
    return [Match(_for_match(config, place.label), place) for place in places]


def among(tenants: Match, others: list[Match]) -> Match:
    """A user's program keeps the priority that it would have had with no goal. A pod has the cluster's."""
    config, place, _ = tenants
    assert place and config.tenant
    # What the administrator has named too is watched once.
    place = next((p for _, p, _ in others if p and p.path == place.path), place)
    if config.tenant.origin != "kubernetes":
        around = [(len(p.path), c.priority) for c, p, _ in others if p and (p is place or p.contains(place))]
        covering = [c.priority for c, p, _ in others if not p and not place.cpus.isdisjoint(c.cpus or place.cpus)]
        config = replace(config, priority=max(around)[1] if around else min([0, *covering]))
    return Match(config, place)


def _for_match(config: WorkloadConfig, label: str) -> WorkloadConfig:
    """As in a unit file, %n in a source or a metric is the match's own name, and %i its instance."""
    whole = label.rpartition("/")[2]
    words = {"%n": whole, "%i": whole.rpartition(".")[0].partition("@")[2]}

    def filled(aim: Aim) -> Aim:
        if not (source := aim.source):
            return aim
        texts = {key: getattr(source, key) for key in ("location", "metric", "query")}
        changes = {
            key: re.sub("%[ni]", lambda found: words[found[0]], text) for key, text in texts.items() if text
        }
        return replace(aim, source=replace(source, **changes))  # type: ignore[arg-type]

    battery_aim = config.battery_aim and filled(config.battery_aim)
    return replace(config, name=f"{config.name}/{label}", aim=filled(config.aim), battery_aim=battery_aim)
