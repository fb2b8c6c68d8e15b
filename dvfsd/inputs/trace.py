"""Traces: a value over time."""

import math
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.units import DURATION_S
from dvfsd.inputs.dates import moment_parser
from dvfsd.inputs.sheet import Sheet

# That is a point for each hundredth of a second, in a run of over two hours.
_MOST_POINTS = 1_000_000
_TIME_COLUMNS = {"time": "", "timestamp": "", "date": "", "datetime": "", "seconds": "s"} | {
    f"{name}_{unit}": unit for name in ("time", "timestamp") for unit in ("ms", "s", "min", "h")
}


class Trace(NamedTuple):
    """Each value holds from its start to the next one. The first start is 0."""

    starts_s: tuple[float, ...]
    values: tuple[float, ...]
    length_s: float


def read_trace(path: Path) -> Trace:
    sheet = Sheet(path, _TIME_COLUMNS, "time_s,value")
    time_column = sheet.find(_TIME_COLUMNS) or ""
    others = [column for column in sheet.columns if column and column != time_column]
    others = list(filter(sheet.is_numeric, others)) or others
    value_column = others[0] if len(others) == 1 else sheet.find({"value"})
    if not value_column:
        raise sheet.error(None, f"any of {', '.join(others)} could be the load; name that column value")
    times = np.asarray(_seconds(sheet, time_column))
    values = np.asarray(sheet.numbers(value_column, {"": 1.0, "%": 0.01}, optional=True, free_unit=True))
    # Through a gap the last value holds, and before the first there is nothing.
    taken = ~np.isnan(values)
    if (
        len(
            {"%" in cell for (_, cell), is_taken in zip(sheet.cells(value_column), taken, strict=True) if is_taken}
        )
        > 1
    ):
        raise sheet.error(None, "only some values are percentages; write them all one way")
    if np.count_nonzero(taken) < 2 or values[taken].max() <= 0:
        raise sheet.error(None, "a trace needs two or more rows, and a value above zero")
    steps_s = np.diff(times)
    if (wrong := (values < 0) | np.append(False, steps_s <= 0)).any():
        row = int(wrong.argmax())
        unsorted = "the time is not after the row above; sort by time and remove repeats"
        raise sheet.error(sheet.lines[row], "the value is negative" if values[row] < 0 else unsorted)
    first_s = times[taken.argmax()]
    length_s = float(times[-1] - first_s + np.median(steps_s))
    return Trace(*_thinned(times[taken] - first_s, values[taken], length_s), length_s)


def _thinned(starts_s: Array, values: Array, length_s: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Neighbours are joined into their mean over time, until there are at most _MOST_POINTS."""
    if len(values) > _MOST_POINTS:
        firsts = np.arange(0, len(values), math.ceil(len(values) / _MOST_POINTS))
        areas, starts_s = np.add.reduceat(values * np.diff(starts_s, append=length_s), firsts), starts_s[firsts]
        values = areas / np.diff(starts_s, append=length_s)
    return tuple(starts_s.tolist()), tuple(values.tolist())


def _seconds(sheet: Sheet, column: str) -> Sequence[float]:
    _, first_cell = next(sheet.cells(column))
    if not any(mark in first_cell[1:].lower().replace("e-", "") for mark in "-:/"):
        return sheet.numbers(column, DURATION_S.units, _TIME_COLUMNS[column])
    try:
        parse = moment_parser(cell for _, cell in sheet.cells(column))
    except ValueError as error:
        raise sheet.error(None, str(error)) from None
    first, seconds = None, array("d")
    for line, cell in sheet.cells(column):
        try:
            moment = parse(cell)
        except ValueError:
            raise sheet.error(
                line, f"{cell!r} is not a date and time; write it like 2026-03-01 14:00:00"
            ) from None
        first = first or moment
        if bool(moment.tzinfo) != bool(first.tzinfo):
            raise sheet.error(line, "only some times have a time zone; give one to all or to none")
        seconds.append((moment - first).total_seconds())
    return seconds
