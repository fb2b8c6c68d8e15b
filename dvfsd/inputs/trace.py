"""Traces: a value over time."""

import math
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from dvfsd.core.units import DURATION_S
from dvfsd.inputs.dates import moment_parser
from dvfsd.inputs.sheet import Sheet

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
    times = _seconds(sheet, time_column)
    values = sheet.numbers(value_column, {"": 1.0, "%": 0.01}, optional=True, free_unit=True)
    # Through a gap the last value holds, and before the first there is nothing.
    taken = [index for index, value in enumerate(values) if not math.isnan(value)]
    cells = sheet.cells(value_column)
    if len({"%" in cells[index][1] for index in taken}) > 1:
        raise sheet.error(None, "only some values are percentages; write them all one way")
    if len(taken) < 2 or max(values[index] for index in taken) <= 0:
        raise sheet.error(None, "a trace needs two or more rows, and a value above zero")
    for index, (line, _) in enumerate(sheet.rows):
        if values[index] < 0:
            raise sheet.error(line, "the value is negative")
        if index and times[index] <= times[index - 1]:
            raise sheet.error(line, "the time is not after the row above; sort by time and remove repeats")
    last_step_s = median(after - before for before, after in pairwise(times))
    starts_s, first_s = tuple(times[index] - times[taken[0]] for index in taken), times[taken[0]]
    return Trace(starts_s, tuple(values[index] for index in taken), times[-1] - first_s + last_step_s)


def _seconds(sheet: Sheet, column: str) -> list[float]:
    cells = sheet.cells(column)
    if not any(mark in cells[0][1][1:].lower().replace("e-", "") for mark in "-:/"):
        return sheet.numbers(column, DURATION_S.units, _TIME_COLUMNS[column])
    try:
        parse = moment_parser([cell for _, cell in cells])
    except ValueError as error:
        raise sheet.error(None, str(error)) from None
    moments = []
    for line, cell in cells:
        try:
            moments.append(parse(cell))
        except ValueError:
            raise sheet.error(
                line, f"{cell!r} is not a date and time; write it like 2026-03-01 14:00:00"
            ) from None
        if bool(moments[-1].tzinfo) != bool(moments[0].tzinfo):
            raise sheet.error(line, "only some times have a time zone; give one to all or to none")
    return [(moment - moments[0]).total_seconds() for moment in moments]
