"""TOML files read key by key, so that every mistake is reported in one go."""

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import printable
from dvfsd.inputs.text import read_text

MOST_BYTES = 2**20
T = TypeVar("T")
D = TypeVar("D")


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = sorted(choices)
    near = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"


def one_of(choices: Iterable[str]) -> Callable[[object], str]:
    def parse(value: object) -> str:
        word = plain_spaces(str(value)).strip().lower()
        if word not in choices:
            raise ValueError(f"{value!r} is not known; {suggestion(word, choices)}")
        return word

    return parse


def list_of(parse: Callable[[object], str]) -> Callable[[object], tuple[str, ...]]:
    return lambda value: tuple(map(parse, value if isinstance(value, list) else [value]))


def plain_spaces(value: str) -> str:
    """Web pages and word processors leave other spaces in what is copied from them, some with no width."""
    return re.sub(r"[\u200b\u2060\ufeff]", "", re.sub(r"[\xa0\u2000-\u200a\u202f\u205f\u3000]", " ", value))


def text(value: object) -> str:
    line = plain_spaces(value).replace("\t", " ").strip() if isinstance(value, str) else ""
    if not line or not line.isprintable():
        raise ValueError(f"{value!r} is not a line of text; write it in quotes, without control characters")
    return line


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{value!r} is neither true nor false; write one of those, without quotes")
    return value


class Section:
    """One table of a file. Keys match in any letter case, and those that nobody asks for are errors."""

    def __init__(
        self, values: dict[str, Any], place: str, folder: Path, problems: list[str] | None = None
    ) -> None:
        self.place, self.folder = place, folder
        self.problems = [] if problems is None else problems
        self._values: dict[str, Any] = {}
        self._asked: set[str] = set()
        self._children: list[Section] = []
        self._home = "at the top of the file, above the first [section]"
        for key, value in values.items():
            name = key.strip().lower()
            if name in self._values:
                self.complain(key, "is given twice in different letter case; keep one")
            self._values[name] = value

    @classmethod
    def load(cls, path: Path) -> "Section":
        source = read_text(path, MOST_BYTES)
        try:
            return cls(_parse(source), str(path), path.absolute().parent)
        except (ValueError, RecursionError) as error:
            hint = 'each line is [section] or key = value, and text or units need straight quotes, as in "50ms"'
            raise ConfigError(printable(f"{path}: not valid TOML: {error}; {hint}")) from error

    def afresh(self) -> "Section":
        """The same keys, with none asked for yet."""
        return Section(self._values, self.place, self.folder)

    def has(self, key: str) -> bool:
        self._asked.add(key)
        return key in self._values

    def complain(self, key: str, message: str) -> None:
        self.problems.append(printable(f"{self.place}: {key}: {message}"))

    def get(self, key: str, parse: Callable[[Any], T], default: D) -> T | D:
        if self.has(key):
            try:
                return parse(self._values[key])
            except (ValueError, ConfigError) as error:
                self.complain(key, str(error))
        return default

    def require(self, key: str, parse: Callable[[Any], T], example: str) -> T | None:
        if not self.has(key):
            self.complain(key, f"is missing; add {key} = {example}")
        return self.get(key, parse, None)

    def path(self, value: object) -> Path:
        cleaned = self.folder / text(value)
        # A file's own name may really hold such a space.
        return self.folder / str(value) if os.path.lexists(self.folder / str(value)) else cleaned

    def table(self, key: str) -> "Section":
        values = self._values[key] if self.has(key) else {}
        if not isinstance(values, dict):
            self.complain(key, f"must be a table; write [{key}] on a line above its keys")
            values = {}
        return self._child(values, f"[{key}]")

    def tables(self, key: str) -> list["Section"]:
        rows = self._values[key] if self.has(key) else []
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            self.complain(key, f"must be a list of tables; write [[{key}]], with double brackets")
            rows = []
        return [self._child(row, f"[[{key}]] {number}") for number, row in enumerate(rows, 1)]

    def finish(self) -> None:
        """Raise everything that is wrong with this section and those inside it."""
        sections = list(self._with_descendants())
        for section in sections:
            section._refuse_unknown_keys(sections)
        if self.problems:
            raise ConfigError(self.problems)

    def _child(self, values: dict[str, Any], name: str) -> "Section":
        self._children.append(Section(values, f"{self.place}: {name}", self.folder, self.problems))
        self._children[-1]._home = f"directly below {name.rstrip(' 0123456789')}"
        return self._children[-1]

    def _with_descendants(self) -> Iterator["Section"]:
        yield self
        for child in self._children:
            yield from child._with_descendants()

    def _refuse_unknown_keys(self, sections: list["Section"]) -> None:
        """In TOML a key belongs to the heading above it, however it is indented, so it is easily misplaced."""
        for key in sorted(self._values.keys() - self._asked):
            homes = dict.fromkeys(s._home for s in sections if key in s._asked and s._home != self._home)
            remedy = f"it belongs {', or '.join(homes)}" if homes else suggestion(key, self._asked)
            self.complain(key, f"is not a key here; {remedy}")


def _parse(source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(source)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(plain_spaces(source))
