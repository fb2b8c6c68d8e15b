"""CSV files as spreadsheets save them."""

import csv
import math
import re
from array import array
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, compress, islice
from pathlib import Path

from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import printable
from dvfsd.core.units import FREQUENCY_KHZ, THOUSANDS, split_unit
from dvfsd.inputs.text import read_text

MOST_BYTES = 64 * 2**20
_MOST_TITLE_LINES = 50
_QUICK_LINE = 4096
_CHUNK_ROWS = _MOST_REMEMBERED = 4096
_ONE_DIGIT = str.maketrans("23456789", "11111111")
# How programs write a sample that was not taken.
_GAPS = frozenset(("", "nan", "null", "none", "na", "n/a", "#n/a", "undefined", "-"))


def frequency_columns(*names: str) -> dict[str, str]:
    """Each header that such a column may have, with the unit that it names."""
    return {f"{name}_{unit}".strip("_"): unit for name in names for unit in ("", *FREQUENCY_KHZ.units)}


class _Cells:
    """One column. It is kept in long strings, since millions of short ones take ten times the memory."""

    def __init__(self) -> None:
        self._joined: list[str] = []
        self._newest: list[str] = []

    def append(self, cell: str) -> None:
        self._newest.append(cell)
        if len(self._newest) == _CHUNK_ROWS:
            self._joined.append("\n".join(self._newest))
            self._newest = []

    def __iter__(self) -> Iterator[str]:
        return chain(chain.from_iterable(chunk.split("\n") for chunk in self._joined), self._newest)


class Sheet:
    """The rows below the first line that names one of `key_columns` among two or more columns."""

    def __init__(self, path: Path, key_columns: Collection[str], example_header: str) -> None:
        self._path = path
        text = read_text(path, MOST_BYTES, numbers_only=True)
        lines = enumerate((match[1] for match in re.finditer(r"([^\n]*)(?:\n|$)", text)), 1)
        for number, line in islice(lines, _MOST_TITLE_LINES):
            for self._delimiter in ",;\t|":
                self.columns = [
                    re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in self._split(number, line)
                ]
                if sum(map(bool, self.columns)) > 1 and not set(key_columns).isdisjoint(self.columns):
                    self._take_rows(self._rows_below(line, lines))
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
            kept = [cell.lower() not in _GAPS for cell in self._cells[index]]
            self._store(compress(zip(self.lines, zip(*self._cells, strict=True), strict=True), kept))
        if not self.lines:
            raise self.error(None, f"{' or '.join(columns)} is empty in every row; fill it in")

    def is_numeric(self, column: str) -> bool:
        """By its first few samples. An address or a date is not."""
        samples = (cell for _, cell in self.cells(column) if cell.lower() not in _GAPS)
        parts = [split_unit(cell) for cell in islice(samples, 10)]
        return bool(parts) and all(part and part[1] in ("", "%") and part[0].count(".") < 3 for part in parts)

    def cells(self, column: str) -> Iterator[tuple[int, str]]:
        """Each with the number of its line."""
        return zip(self.lines, self._cells[self.columns.index(column)], strict=True)

    def numbers(
        self,
        column: str,
        units: Mapping[str, float],
        bare_unit: str = "",
        *,
        optional: bool = False,
        free_unit: bool = False,
    ) -> Sequence[float]:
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
        values, number = array("d"), lru_cache(_MOST_REMEMBERED)(lambda cell: self._number(cell, units, mark))
        for line, cell in self.cells(column):
            try:
                values.append(math.nan if optional and cell.lower() in _GAPS else number(cell))
            except ValueError as error:
                raise self.error(line, f"{column} {cell!r} {error}") from error
        return values

    def _plain_numbers(self, column: str, units: Mapping[str, float]) -> Sequence[float]:
        """A quick way through a long column of bare numbers, where a point can only mark decimals."""
        cells = self._cells[self.columns.index(column)]
        if "" not in units or any(map(re.compile(r"[^0-9.eE+-]").search, cells)):
            return []
        # A point that could mark thousands is for the careful way to judge, unless another cell settles it.
        if any("." in cell for cell in cells) and all(THOUSANDS.fullmatch(cell) for cell in cells if "." in cell):
            return []
        try:
            values = array("d", (float(cell) * units[""] for cell in cells))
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

    def _rows_below(self, header: str, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
        width = max(index for index, name in enumerate(self.columns, 1) if name)
        for number, line in lines:
            cells = self._split(number, line)
            if not any(cells) or cells[0].startswith("#") or line == header:
                continue
            if any(cells[width:]):
                raise self.error(number, "more cells than the header has; quote or replace any decimal commas")
            yield number, cells + [""] * (len(self.columns) - len(cells))

    def _take_rows(self, rows: Iterator[tuple[int, list[str]]]) -> None:
        """The first may give each column's unit, and no number."""
        if not (head := list(islice(rows, 2))):
            raise self.error(None, "there are no rows below the header")
        units = [re.sub(r"^[(\[]|[)\]]$|\s", "", cell).lower() for cell in head[0][1]]
        self._units: dict[str, str] = {}
        if len(head) > 1 and not any(re.search(r"\d", unit.removeprefix("1/")) for unit in units):
            given = zip(self.columns, units, strict=False)
            self._units = {column: unit.removeprefix("1") for column, unit in given if unit not in _GAPS}
            del head[0]
        self._store(chain(head, rows))

    def _store(self, rows: Iterator[tuple[int, Sequence[str]]]) -> None:
        lines, columns = array("I"), [_Cells() for _ in self.columns]
        for line, cells in rows:
            lines.append(line)
            for column, cell in zip(columns, cells, strict=False):
                column.append(cell)
        self.lines: Sequence[int] = lines  # the number of each row's line
        self._cells: list[_Cells] = columns

    def _decimal_mark(self, columns: list[str]) -> str | None:
        """The mark that the cells which leave no doubt agree on."""
        marks = set()
        for column in columns:
            marked = (cell for _, cell in self.cells(column) if "." in cell or "," in cell)
            # Cells that differ only in their digits say the same, unless the first digit is a 0.
            for cell in {cell.translate(_ONE_DIGIT) for cell in marked}:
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
