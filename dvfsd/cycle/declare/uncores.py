"""Which packages' uncores a workload has a say in."""

from dvfsd.cycle.workload import Workload


def own_uncores(own: Workload, everyone: list[Workload]) -> tuple[int, ...]:
    """A program has a say wherever it runs. Other goals need a package that no other such goal or cap is on.

    A cap needs one that it has to itself.
    """
    topology, alone = own.host, own.mask.copy()
    follows_a_program = own.place and not own.aim.caps_power
    for other in () if follows_a_program else everyone:
        if other is not own and not other.config.dry_run and (own.aim.caps_power or not other.place):
            alone &= ~other.mask
    return tuple(
        package
        for index, package in enumerate(topology.packages)
        if len(topology.uncore_steps_khz.get(package, ())) > 1
        and (any if follows_a_program else all)(alone[topology.package_index == index])
    )
