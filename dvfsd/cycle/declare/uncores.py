"""Which packages' uncores a workload has a say in."""

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.topology import Topology
from dvfsd.cycle.workload import Assignment
from dvfsd.goals import GOALS


def own_uncores(
    own: Assignment, everyone: list[Assignment], topology: Topology, problems: dict[tuple[str, str], str]
) -> tuple[int, ...]:
    """A program has a say wherever it runs. Others need a package with no other workload of their kind."""
    kind = GOALS[own.aim.goal.name]
    if not (own.config.uncore and kind.steers_uncore):
        return ()
    alone: Array = np.zeros(len(topology.policies), dtype=bool)
    alone[list(own.policies)] = True
    follows = own.place and not kind.caps_power
    for other in () if follows else everyone:
        if other is not own and (kind.caps_power or not other.place):
            alone[list(other.policies)] = False
    packages = tuple(
        package
        for index, package in enumerate(topology.packages)
        if len(topology.uncore_steps_khz.get(package, ())) > 1
        and (any if follows else all)(alone[topology.package_index == index])
    )
    if not packages:
        cause = "it has no whole package to itself" if topology.uncore_steps_khz else "this host offers no control"
        problems["config", f"workload {own.config.name!r}: uncore"] = f"{cause}, so only the cores are steered"
    return packages
