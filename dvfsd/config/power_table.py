"""Power tables in CSV."""

import math
from pathlib import Path

from dvfsd.core.readings import PowerTable
from dvfsd.core.units import FREQUENCY_KHZ, WATTS
from dvfsd.inputs.sheet import Sheet, frequency_columns

HEADER = "freq_khz,busy_watts,idle_watts"
_FREQUENCY_COLUMNS = frequency_columns("freq", "frequency")
_PLAIN_POWER = ("watts", "power", "power_w", "power_watts")


def read_power_table(path: Path) -> PowerTable:
    sheet = Sheet(path, _FREQUENCY_COLUMNS, HEADER)
    column = sheet.find(_FREQUENCY_COLUMNS) or ""
    units, unit = FREQUENCY_KHZ.units, _FREQUENCY_COLUMNS[column]
    busy_column, idle_column = _watts_column(sheet, "busy", _PLAIN_POWER), _watts_column(sheet, "idle")
    sheet.drop_gaps(busy_column)
    khz, busy = sheet.numbers(column, units, unit), sheet.numbers(busy_column, WATTS.units, "w")
    idle = sheet.numbers(idle_column, WATTS.units, "w", optional=True)

    rows: dict[float, tuple[float, float]] = {}
    for (line, cell), f, busy_watts, idle_watts in zip(sheet.cells(column), khz, busy, idle, strict=True):
        if not FREQUENCY_KHZ.least <= f <= FREQUENCY_KHZ.most:
            likely = [
                u for u in ("GHz", "MHz", "kHz", "Hz") if 1e5 <= f / units.get(unit, 1) * units[u.lower()] < 1e7
            ]
            remedy = (
                f"it looks like {likely[0]}: name the column freq_{likely[0].lower()}" if likely else "check it"
            )
            raise sheet.error(line, f"{column} {cell!r} is {f:g} kHz, which is no CPU's frequency; {remedy}")
        if round(f) in rows:
            raise sheet.error(line, f"the frequency {cell!r} is listed twice; keep one row")
        if not 0 < busy_watts <= WATTS.most or idle_watts < 0 or idle_watts > busy_watts:
            raise sheet.error(line, "busy_watts must be above 0 and include idle_watts, which cannot be negative")
        rows[round(f)] = busy_watts, idle_watts
    if len(rows) < 2:
        raise sheet.error(None, "a power table needs two or more frequencies")
    if 0 < sum(map(math.isnan, idle)) < len(idle):
        raise sheet.error(None, "idle_watts is filled in on only some rows; fill in all or none")

    khz = sorted(rows)
    busy, idle = [rows[f][0] for f in khz], [rows[f][1] for f in khz]
    if math.isnan(idle[0]):
        # The largest idle power that makes no slow step look wasteful: racing must rest on a measurement.
        intercepts = (
            busy[0] - (w - busy[0]) * khz[0] / (f - khz[0]) for f, w in zip(khz[1:], busy[1:], strict=True)
        )
        idle = [min(max(*intercepts, 0.0), min(busy))] * len(khz)
    return PowerTable(tuple(khz), tuple(busy), tuple(idle))


def _watts_column(sheet: Sheet, state: str, otherwise: tuple[str, ...] = ()) -> str:
    names = ({f"{state}_watts", f"{state}_w"}, {state, f"{state}_power"}, otherwise)
    column = next(filter(None, map(sheet.find, names)), None)
    if not column:
        raise sheet.error(None, f"there is no {state}_watts column; the header should read {HEADER}")
    return column
