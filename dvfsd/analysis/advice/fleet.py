"""One ranking from the advice of many hosts."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dvfsd.analysis.advice.survey import VERSION
from dvfsd.core.errors import DvfsdError
from dvfsd.core.logs import printable
from dvfsd.inputs.text import read_text

_MOST_BYTES = 256 * 2**20
_BOUNDS = ("low", "value", "high")

_Watts = tuple[float, ...] | None  # in the order of _BOUNDS. None on a host that has no meter


class _Program(NamedTuple):
    kind: str
    family: str
    goal: str
    steer: str
    watts: _Watts


class _Host(NamedTuple):
    name: str
    is_simulated: bool
    watts: _Watts
    programs: list[_Program]


def merge(paths: Sequence[Path]) -> dict[str, Any]:
    """A file may hold the output of several hosts, one after another. Raises DvfsdError."""
    hosts, mistakes = list[_Host](), list[str]()
    for path in paths:
        try:
            hosts += _read(path)
        except DvfsdError as error:
            mistakes.append(str(error))
    if mistakes:
        raise DvfsdError("\n".join(mistakes))
    names = Counter(host.name for host in hosts)
    if twice := next((name for name, count in names.items() if count > 1), None):
        raise DvfsdError(f"the host {twice!r} is there twice, and would be counted twice; keep its latest advice")
    families = defaultdict[tuple[str, str], list[tuple[int, _Program]]](list)
    for number, host in enumerate(hosts):
        for program in host.programs:
            families[program.kind, program.family].append((number, program))
    programs = [
        {
            "kind": kind,
            "name": family,
            "hosts": len({number for number, _ in members}),
            "goal": Counter(each.goal for _, each in members).most_common(1)[0][0],
            "steer": Counter(each.steer for _, each in members).most_common(1)[0][0],
            "watts": _sum([each.watts for _, each in members]),
        }
        for (kind, family), members in families.items()
    ]
    return {
        "simulated": any(host.is_simulated for host in hosts),
        "watts": _sum([host.watts for host in hosts]),
        "programs": sorted(programs, key=_rank),
        "hosts": sorted(({"name": host.name, "watts": _sum([host.watts])} for host in hosts), key=_rank),
    }


def _rank(row: dict[str, Any]) -> float:
    return -row["watts"]["value"] if row["watts"] else math.inf


def _sum(parts: list[_Watts]) -> dict[str, float] | None:
    """The bounds are simply added. One program is much the same on every host, so its errors do not cancel."""
    known = [watts for watts in parts if watts]
    return (
        {bound: round(sum(watts[k] for watts in known), 2) for k, bound in enumerate(_BOUNDS)} if known else None
    )


def _read(path: Path) -> Iterator[_Host]:
    text, decoder, end = read_text(path, _MOST_BYTES).rstrip(), json.JSONDecoder(), 0
    try:
        while not end or end < len(text):
            advice, end = decoder.raw_decode(text, text.index("{", end))
            if advice["version"] > VERSION:
                raise DvfsdError(printable(f"{path}: a newer dvfsd wrote it; merge it with that one"))
            programs = [
                _Program(
                    str(each["kind"]), str(each["family"]), str(each["goal"]), str(each["steer"]), _watts(each)
                )
                for each in advice["programs"]
            ]
            yield _Host(str(advice["host"]), bool(advice["simulated"]), _watts(advice), programs)
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        raise DvfsdError(
            printable(f"{path}: it is not the whole output of `advise --json`; leave it out")
        ) from None


def _watts(row: dict[str, Any]) -> _Watts:
    if (bounds := row["forecast"]["watts"]) is None:
        return None
    if not all(math.isfinite(bounds[key]) for key in _BOUNDS):
        raise ValueError
    return tuple(float(bounds[key]) for key in _BOUNDS)
