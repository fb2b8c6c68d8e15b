"""Surfaces: one program's measured speed and power at each setting."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dvfsd.core.units import DURATION_S, FREQUENCY_KHZ, RATE_PER_S, WATTS, split_unit
from dvfsd.inputs.sheet import Sheet, frequency_columns

HEADER = "freq_khz,uncore_khz,rate_per_s,watts"
_CORE, _UNCORE = frequency_columns("freq", "frequency", "core"), frequency_columns("uncore")
_Grid = tuple[tuple[float, ...], ...]


class Point(NamedTuple):
    freq_khz: float
    uncore_khz: float  # 0 if it was left alone
    rate_per_s: float
    watts: float


class Surface(NamedTuple):
    """The grids are [uncore step][core step]."""

    khz: tuple[float, ...]
    uncore_khz: tuple[float, ...]
    speeds: _Grid  # against the top setting
    watts: _Grid


def as_csv(points: Iterable[Point]) -> str:
    lines = (f"{p.freq_khz:.0f},{p.uncore_khz or ''},{p.rate_per_s:.7g},{p.watts:.4f}\n" for p in points)
    return f"{HEADER}\n{''.join(lines)}"


def read_surface(path: Path) -> Surface:
    sheet = Sheet(path, _CORE, HEADER)
    rate, time = sheet.find({"rate_per_s", "rate"}), sheet.find({"time_s", "seconds"})
    power = sheet.find({"watts", "busy_watts", "package_watts", "package_w"}) or sheet.find({"power", "power_w"})
    if not power or bool(rate) == bool(time):
        raise sheet.error(None, "it needs the column watts, and one of rate_per_s and time_s")
    sheet.drop_gaps(power, rate or time or "")
    khz, uncore = _frequencies(sheet, _CORE), _frequencies(sheet, _UNCORE)
    work = sheet.numbers(rate, RATE_PER_S.units) if rate else sheet.numbers(time or "", DURATION_S.units, "s")
    watts = sheet.numbers(power, WATTS.units, "w")
    points: dict[tuple[float, float], Point] = {}
    for line, f, u, amount, drawn in zip(sheet.lines, khz, uncore, work, watts, strict=True):
        if not f or amount <= 0 or not 0 < drawn <= WATTS.most:
            raise sheet.error(line, "the frequency, the rate or time, and the watts must all be above 0")
        if (f, u) in points:
            raise sheet.error(line, "this setting is listed twice; keep one row for each, of one program")
        points[f, u] = Point(f, u, amount if rate else 1 / amount, drawn)
    if 0 < uncore.count(0.0) < len(uncore):
        raise sheet.error(None, "the uncore is filled in on only some rows; fill in all or none")
    try:
        return surface_of(points.values())
    except ValueError as error:
        raise sheet.error(None, str(error)) from error


def surface_of(points: Iterable[Point]) -> Surface:
    """A cross through the top setting is enough. Off it, delays add and ratios of power multiply."""
    known = {(round(p.uncore_khz), round(p.freq_khz)): (1 / p.rate_per_s, p.watts) for p in points}
    uncores, cores = (sorted(set(axis)) for axis in zip(*known, strict=True))
    if len(cores) < 2:
        raise ValueError("a surface needs two or more frequencies")
    for u, f in [*((uncores[-1], f) for f in cores), *((u, cores[-1]) for u in uncores)]:
        if (u, f) not in known:
            show = FREQUENCY_KHZ.show
            raise ValueError(f"it has no row for {show(f)} with the uncore at {show(u)}; measure that setting")
    top_s, top_watts = known[uncores[-1], cores[-1]]

    def at(u: int, f: int) -> tuple[float, float]:
        (core_s, core_watts), (uncore_s, uncore_watts) = known[uncores[-1], f], known[u, cores[-1]]
        seconds = max(core_s + uncore_s - top_s, min(core_s, uncore_s) / 2)
        return known.get((u, f), (seconds, core_watts * uncore_watts / top_watts))

    seconds, watts = np.array([[at(u, f) for f in cores] for u in uncores]).transpose(2, 0, 1)
    speed_grid, watts_grid = (tuple(map(tuple, grid.tolist())) for grid in (top_s / seconds, watts))
    return Surface(tuple(cores), tuple(uncores), speed_grid, watts_grid)


def _frequencies(sheet: Sheet, names: dict[str, str]) -> list[float]:
    if not (column := sheet.find(names)):
        return [0.0] * len(sheet.lines)
    numbers = sheet.numbers(column, FREQUENCY_KHZ.units, names[column], optional=True)
    values = [0.0 if math.isnan(khz) else khz for khz in numbers]
    for (line, cell), khz in zip(sheet.cells(column), values, strict=True):
        if (khz or split_unit(cell)) and not FREQUENCY_KHZ.least <= khz <= FREQUENCY_KHZ.most:
            raise sheet.error(
                line, f"{column} {cell!r} is {khz:g} kHz, which is no CPU's; check the header's unit"
            )
    return values
