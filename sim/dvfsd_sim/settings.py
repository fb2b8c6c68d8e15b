"""The machine's true settings, which only the rivals with a table or with hindsight are shown."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from dvfsd_sim.hardware import Domain
from dvfsd_sim.plant import Plant


class Settings(NamedTuple):
    """Slowest first, for each step of the uncore in turn."""

    levels: list[list[int]]  # of each domain
    uncores: list[int]
    speeds: list[float]  # against the top one's
    watts: list[float]  # with every CPU busy


def true_settings(plant: Plant, domains: Sequence[Domain] = (), *, with_uncore: bool = False) -> Settings:
    domains, uncore_shares = domains or plant.domains, plant.scenario.uncore.shares
    shares = sorted({khz / domain.khz[-1] for domain in domains for khz in domain.khz})
    capacity, found = sum(d.capacity * len(d.cpus) for d in domains), Settings([], [], [], [])
    for uncore in range(len(uncore_shares)) if with_uncore else [plant.uncore]:
        curves = [domain.curves(uncore_shares[uncore]) for domain in domains]
        for share in shares:
            levels = [domain.at_or_above(share * domain.khz[-1] - 0.5) for domain in domains]
            rows = list(zip(domains, curves, levels, strict=True))
            found.levels.append(levels)
            found.uncores.append(uncore)
            found.speeds.append(sum(speeds[k] * len(d.cpus) for d, (speeds, _), k in rows) / capacity)
            watts = sum((d.idle_watts[k] + active[k]) * len(d.cpus) for d, (_, active), k in rows)
            found.watts.append(watts + plant.uncore_watts(uncore))
    return found


def lower_hull(speeds: Sequence[float], watts: Sequence[float]) -> list[int]:
    """The settings worth time-sharing, slowest first. Every other is beaten by a mix of two of these."""
    hull: list[int] = []
    for k in sorted(range(len(speeds)), key=lambda k: (speeds[k], watts[k])):
        while hull and watts[k] <= watts[hull[-1]] and speeds[k] > speeds[hull[-1]]:
            hull.pop()
        if hull and speeds[k] <= speeds[hull[-1]]:
            continue
        while len(hull) > 1:
            a, b = hull[-2:]
            if (watts[b] - watts[a]) * (speeds[k] - speeds[a]) <= (watts[k] - watts[a]) * (speeds[b] - speeds[a]):
                break
            hull.pop()
        hull.append(k)
    return hull


def nearest(hull: Sequence[int], values: Sequence[float], wanted: float) -> int:
    """Of `hull`, along which `values` rise, the one closest to `wanted`."""
    above = min(bisect_left(hull, wanted, key=values.__getitem__), len(hull) - 1)
    return min(hull[max(above - 1, 0) : above + 1], key=lambda k: abs(values[k] - wanted))
