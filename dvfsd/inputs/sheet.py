"""CSV files as spreadsheets save them."""

import csv
import math
import re
from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path

from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import printable
from dvfsd.core.units import FREQUENCY_KHZ, THOUSANDS, split_unit
from dvfsd.inputs.text import read_text

MOST_BYTES = 64 * 2**20
_MOST_TITLE_LINES = 50
_QUICK_LINE = 4096
# How programs write a sample that was not taken.
_GAPS = frozenset(("", "nan", "null", "none", "na", "n/a", "#n/a", "undefined", "-"))


def frequency_columns(*names: str) -> dict[str, str]:
    """Each header that such a column may have, with the unit that it names."""
    return {f"{name}_{unit}".strip("_"): unit for name in names for unit in ("", *FREQUENCY_KHZ.units)}


class Sheet:
    """The rows below the first line that names one of `key_columns` among two or more columns."""

    def __init__(self, path: Path, key_columns: Collection[str], example_header: str) -> None:
        self._path = path
        lines = read_text(path, MOST_BYTES, numbers_only=True).split("\n")
        for number, line in enumerate(lines[:_MOST_TITLE_LINES], 1):
            for self._delimiter in ",;\t|":
                self.columns = [
                    re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in self._split(number, line)
                ]
                if sum(map(bool, self.columns)) > 1 and not set(key_columns).isdisjoint(self.columns):
                    self.rows = self._rows_below(number, lines)
                    self._units = self._take_units()
                    return
        raise self.error(None, f"no header was found; put {example_header} on a line above the numbers")

    def error(self, line: int | None, message: str) -> ConfigError:
        return ConfigError(printable(f"{self._path}: {f'line {line}: ' if line else ''}{message}"))

    def find(self, names: Collection[str]) -> str | None:
        """The one column that goes by any of `names`."""
        found = [column for column in self.columns if column in names]
        if len(found) > 1:
            raise self.error(None, f"the columns {' and '.join(found)} say the same thing; keep one")
        return found[0] if found else None

    def drop_gaps(self, *columns: str) -> None:
        """Leaves out the rows in which any of these was not measured."""
        for index in map(self.columns.index, columns):
            self.rows = [row for row in self.rows if row[1][index].lower() not in _GAPS]
        if not self.rows:
            raise self.error(None, f"{' or '.join(columns)} is empty in every row; fill it in")

    def is_numeric(self, column: str) -> bool:
        """By its first few samples. An address or a date is not."""
        samples = (cell for _, cell in self.cells(column) if cell.lower() not in _GAPS)
        parts = [split_unit(cell) for cell in islice(samples, 10)]
        return bool(parts) and all(part and part[1] in ("", "%") and part[0].count(".") < 3 for part in parts)

    def cells(self, column: str) -> list[tuple[int, str]]:
        index = self.columns.index(column)
        return [(line, row[index]) for line, row in self.rows]

    def numbers(
        self,
        column: str,
        units: Mapping[str, float],
        bare_unit: str = "",
        *,
        optional: bool = False,
        free_unit: bool = False,
    ) -> list[float]:
        """A column in its base unit. Cells without a unit are in `bare_unit`, if there is one. Gaps are NaN."""
        if (unit := self._units.get(column)) and unit in units:
            bare_unit = unit
        elif unit and not free_unit:
            raise self.error(
                None, f"the unit {unit!r} under {column} is not known; write one such as {max(units)}"
            )
        if bare_unit:
            units = {**units, "": units[bare_unit]}
        if plain := self._plain_numbers(column, units):
            return plain
        mark = self._decimal_mark([column]) or self._decimal_mark(self.columns)
        values, cells = dict[str, float](), self.cells(column)
        for line, cell in cells:
            try:
                if cell not in values:
                    values[cell] = (
                        math.nan if optional and cell.lower() in _GAPS else self._number(cell, units, mark)
                    )
            except ValueError as error:
                raise self.error(line, f"{column} {cell!r} {error}") from error
        return [values[cell] for _, cell in cells]

    def _plain_numbers(self, column: str, units: Mapping[str, float]) -> list[float]:
        """A quick way through a long column of bare numbers, where a point can only mark decimals."""
        index = self.columns.index(column)
        cells = [row[index] for _, row in self.rows]
        joined = "\n".join(cells)
        if "" not in units or re.search(r"[^0-9.eE+\n-]", joined):
            return []
        # A point that could mark thousands is for the careful way to judge, unless another cell settles it.
        if "." in joined and all(THOUSANDS.fullmatch(cell) for cell in cells if "." in cell):
            return []
        try:
            values = [float(cell) * units[""] for cell in cells]
        except ValueError:
            return []
        return values if math.isfinite(sum(values)) else []

    def _split(self, number: int, line: str) -> list[str]:
        if '"' not in line and len(line) < _QUICK_LINE and "\0" not in line:
            return [cell.strip() for cell in line.split(self._delimiter)]
        try:
            cells = next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise self.error(number, f"this is not CSV text ({error})") from error
        return [cell.strip() for cell in cells]

    def _rows_below(self, header: int, lines: list[str]) -> list[tuple[int, list[str]]]:
        width = max(index for index, name in enumerate(self.columns, 1) if name)
        rows = []
        for number, line in enumerate(lines[header:], header + 1):
            cells = self._split(number, line)
            if not any(cells) or cells[0].startswith("#") or line == lines[header - 1]:
                continue
            if any(cells[width:]):
                raise self.error(number, "more cells than the header has; quote or replace any decimal commas")
            rows.append((number, cells + [""] * (len(self.columns) - len(cells))))
        if not rows:
            raise self.error(None, "there are no rows below the header")
        return rows

    def _take_units(self) -> dict[str, str]:
        """By column, if the first row gives them and no number."""
        cells = [re.sub(r"^[(\[]|[)\]]$|\s", "", cell).lower() for cell in self.rows[0][1]]
        if len(self.rows) < 2 or any(re.search(r"\d", cell.removeprefix("1/")) for cell in cells):
            return {}
        del self.rows[0]
        return {
            column: cell.removeprefix("1")
            for column, cell in zip(self.columns, cells, strict=False)
            if cell not in _GAPS
        }

    def _decimal_mark(self, columns: list[str]) -> str | None:
        """The mark that the cells which leave no doubt agree on."""
        marks = set()
        for column in columns:
            for cell in {cell for _, cell in self.cells(column) if "." in cell or "," in cell}:
                digits, unit = split_unit(cell) or ("", "")
                found = re.sub(r"[^.,]", "", digits)
                if found and not THOUSANDS.fullmatch(digits) and not re.search(r"\d", unit):
                    marks.add(found[-1] if found.count(found[-1]) == 1 else ".,".replace(found[-1], ""))
        return marks.pop() if len(marks) == 1 else None

    def _number(self, cell: str, units: Mapping[str, float], mark: str | None) -> float:
        parts = split_unit(cell)
        if not parts:
            raise ValueError("is not a number" if cell else "is empty; fill it in or delete the row")
        digits, unit = parts
        if unit not in units:
            raise ValueError(f"has the unknown unit {unit!r}" if unit else "has no unit; name one in the header")
        if THOUSANDS.fullmatch(digits) and not mark and ("," in digits or self._delimiter == ";"):
            raise ValueError("could have decimals or thousands; write it without a separator, or add a decimal")
        if mark and re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([^\d{mark}e]\d{{3}})+([{mark}]\d*)?", digits):
            digits = digits.replace(".,".replace(mark, ""), "")
        try:
            value = float(digits.replace(",", ".")) * units[unit]
        except ValueError:
            raise ValueError("is not a number") from None
        if not math.isfinite(value):
            raise ValueError("is too large")
        return value
