"""Dates and times as dashboards, spreadsheets and logs write them."""

import re
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import cache
from itertools import chain

_MONTHS = {name: n for n, name in enumerate("JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split(), 1)}  # noqa: SIM905
_DATE = re.compile(r"(\d{1,4}|[A-Z]{3,9})[-/. ]+(\d{1,2}|[A-Z]{3,9})[-/., ]+(\d{1,4})(?:$|[T:,\s]+(.*))")
_TIME = re.compile(r"(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s*([AP]M)?\s*(?:(UTC|GMT|Z)?\s*([-+][\d:]+)?)")


def moment_parser(cells: Iterator[str]) -> Callable[[str], datetime]:
    """For one column, since only the whole of it shows whether the day or the month comes first."""
    try:
        datetime.fromisoformat((first_cell := next(cells)).upper())
    except ValueError:
        day_first = _day_first(chain([first_cell], cells))
    else:
        return lambda cell: datetime.fromisoformat(cell.upper())

    @cache
    def iso_date(first: str, second: str, third: str) -> str:
        if len(first) == 4 and first.isdigit():
            year, month, day = first, second, third
        elif second.isalpha() or (day_first and first.isdigit()):
            day, month, year = first, second, third
        else:
            month, day, year = first, second, third
        full_year = 2000 + int(year) if len(year) < 3 else int(year)
        return f"{full_year:04}-{_MONTHS.get(month[:3]) or int(month):02}-{int(day):02}"

    def parse(cell: str) -> datetime:
        if not (date := _DATE.fullmatch(cell.upper())):
            raise ValueError
        return datetime.fromisoformat(f"{iso_date(date[1], date[2], date[3])}T{iso_time(date[4] or '0:00')}")

    iso_time = cache(_iso_time)
    return parse


def _iso_time(text: str) -> str:
    if not (time := _TIME.fullmatch(text)):
        raise ValueError
    hour, rest, half, zone, offset = time.groups()
    hour_of_day = int(hour) % 12 + (12 if half == "PM" else 0) if half else int(hour)
    return f"{hour_of_day:02}{rest}{offset or ('Z' if zone else '')}"


def _day_first(cells: Iterator[str]) -> bool:
    starts = (re.match(r"(\d{1,2})([-/.])(\d{1,2})[-/.]", start) for start in {cell[:6] for cell in cells})
    dates = {(int(match[1]), int(match[3]), match[2]) for match in starts if match}
    if any(first > 12 or mark == "." for first, _, mark in dates):
        return True
    # Within one day, the order changes nothing.
    if len(dates) > 1 and all(second <= 12 for _, second, _ in dates):
        raise ValueError("the dates could have the day or the month first; write the year first, as in 2026-03-01")
    return False
