"""Recordings: lines of JSON, each whole in itself, so that a crash can spoil only the last.

A header line describes the workloads. Each later line is one step: a row of numbers for each of them.
"""

import json
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dvfsd.analysis.timeline import COLUMNS, step_row
from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.power import PowerModel
from dvfsd.core.arrays import Array
from dvfsd.core.errors import DvfsdError, reason
from dvfsd.core.readings import PowerTable
from dvfsd.core.storage import read_regular
from dvfsd.core.units import SIZE_BYTES
from dvfsd.cycle.workload import Workload
from dvfsd.daemon import Cycle
from dvfsd.goals import GoalSpec
from dvfsd.inputs.document import suggestion

VERSION = 2
# Version 1 lacks these last columns: what the goal achieved, in its target's unit, and 1 or more if that met it.
_OUTCOME = ("achieved", "attainment")
_MAGIC = b'{"format":"dvfsd-recording"'
_FLUSH_S = 1.0
# The header is repeated now and then, to take in what has been learned about power.
_HEADER_S = 300.0


def _older(path: Path) -> Path:
    return path.with_name(f"{path.name}.1")


def _line(record: object) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


class Recorder:
    """Appends to FILE. At half of `most_bytes` that becomes FILE.1, so the two hold the latest steps."""

    def __init__(self, path: Path, most_bytes: float) -> None:
        self._path, self._half_bytes = path, most_bytes / 2
        self._lines: list[bytes] = []
        self._workloads: tuple[Workload, ...] = ()
        self._header = self._header_on_disk = b""
        self._flush_at = self._header_at = -math.inf
        try:
            for existing in filter(Path.exists, (path, _older(path))):
                if not existing.is_file() or not _begins_as_recording(existing):
                    raise OSError(f"{existing.name} exists and is not a recording; choose another name")
            self._append(b"")
        except OSError as error:
            raise DvfsdError(f"cannot record to {path}: {reason(error)}") from error

    def add(self, cycle: Cycle) -> None:
        workloads = cycle.workloads.running
        if not cycle.seen or not workloads:
            return
        if workloads != self._workloads or cycle.pace.now >= self._header_at:
            self.flush(cycle)
            self._workloads, self._header_at = workloads, cycle.pace.now + _HEADER_S
            head = {
                "format": "dvfsd-recording",
                "version": VERSION,
                "simulated": cycle.backend.simulated,
                "columns": (*COLUMNS, *_OUTCOME),
            }
            self._header = _line(
                head | {"workloads": [_describe(workload, cycle.observer.meter.power) for workload in workloads]}
            )
        # The outcome moves slowly, and is noted once a second.
        outcomes = (cycle.report(w)[2:4] if cycle.pace.now >= self._flush_at else (None, None) for w in workloads)
        rows = [
            [
                *(None if math.isnan(x) else round(x, 4) for x in step_row(cycle, w)),
                *(x and float(f"{x:.4g}") for x in outcome),
            ]
            for w, outcome in zip(workloads, outcomes, strict=True)
        ]
        self._lines.append(_line(rows))
        if cycle.pace.now >= self._flush_at:
            self._flush_at = cycle.pace.now + _FLUSH_S
            self.flush(cycle)

    def flush(self, cycle: Cycle) -> None:
        steps, self._lines = b"".join(self._lines), []
        if not steps:
            return
        try:
            size = self._path.stat().st_size if self._path.exists() else 0
            if size and size + len(self._header) + len(steps) >= self._half_bytes:
                self._path.replace(_older(self._path))
                size = 0
            if not size or self._header != self._header_on_disk:
                # The newline ends whatever line a crash or a full disk left unfinished.
                steps = (b"\n" if size else b"") + self._header + steps
            self._header_on_disk = b""
            self._append(steps)
            self._header_on_disk = self._header
            cycle.backend.problems.clear("state", "recording")
        except OSError as error:
            cycle.backend.problems.report("state", "recording", f"cannot write to {self._path}: {reason(error)}")

    def _append(self, data: bytes) -> None:
        # Private, because a step-by-step record of load says much about what a host is doing.
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(os.open(self._path, flags, 0o600), "wb") as file:
            file.write(data)


def _begins_as_recording(path: Path) -> bool:
    with path.open("rb") as file:
        return (
            _MAGIC.startswith(file.read(len(_MAGIC)).partition(b"\n")[0])
            and (file.seek(0) or file.read(1)) != b"\n"
        )


def _describe(workload: Workload, power: PowerModel) -> dict[str, Any]:
    goal, topology = workload.aim.goal, workload.levels.topology
    khz = Levels(topology).khz
    watts = sum(len(p.cpus) * np.array(power.at(p, khz[:, index])) for index, p in enumerate(topology.policies))
    mean_khz = (khz @ topology.sizes / topology.sizes.sum()).round()
    return {
        "name": workload.config.name,
        "goal": goal.name,
        "target": goal.target,
        "options": dict(goal.options),
        "cpus": len(topology.cpus),
        "power_model": power.origins[topology.policies[0].number],
        "table": dict(zip(PowerTable._fields, np.vstack([mean_khz, watts]).round(5).tolist(), strict=True)),
    }


class Recorded(NamedTuple):
    """One workload's part of a recording, described as it last was."""

    name: str
    goal: GoalSpec
    cpus: int
    table: PowerTable
    power_model: str
    simulated: bool
    columns: dict[str, Array]
    damaged_lines: int


def read_recording(path: Path, name: str | None = None) -> Recorded:
    """The named workload's steps, or else the first workload's."""
    try:
        data = read_regular(path, int(SIZE_BYTES.most))
        if not _MAGIC.startswith(data[: len(_MAGIC)].partition(b"\n")[0]):
            raise OSError("it is not a recording; make one with `dvfsd run --record FILE`")
        if _older(path).is_file() and _begins_as_recording(_older(path)):
            data = read_regular(_older(path), int(SIZE_BYTES.most)) + b"\n" + data
    except OSError as error:
        raise DvfsdError(f"cannot read {path}: {reason(error)}") from error

    found: Recorded | None = None
    rows: list[list[float]] = []
    names: set[str] = set()
    index, damaged = None, 0
    for line in filter(None, data.split(b"\n")):
        try:
            if line.startswith(b"{"):
                index, header = None, json.loads(line)
                if (version := header["version"]) not in (1, VERSION):
                    raise DvfsdError(f"{path} has format version {header['version']!r}; a newer dvfsd can read it")
                here = [str(workload["name"]) for workload in header["workloads"]]
                names.update(here)
                name = name or here[0]
                if name in here:
                    found, index = _recorded(header, header["workloads"][here.index(name)]), here.index(name)
            elif index is not None:
                rows.append(
                    _checked_row(json.loads(line)[index] + ([None] * len(_OUTCOME) if version == 1 else []))
                )
        except (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError, OverflowError):
            damaged += 1
    if names and name not in names:
        raise DvfsdError(f"{path} has no workload {name!r}; {suggestion(name or '', names)}")
    if not found or len(rows) < 2:
        raise DvfsdError(f"{path} holds no steps yet; record for longer")
    return found._replace(
        columns=dict(zip((*COLUMNS, *_OUTCOME), np.array(rows).T, strict=True)), damaged_lines=damaged
    )


def _recorded(header: dict[str, Any], workload: dict[str, Any]) -> Recorded:
    table = np.array([workload["table"][field] for field in PowerTable._fields], dtype=float)
    if (
        table.ndim != 2
        or not table.size
        or not (table >= 0).all()
        or not (np.diff(table[0], prepend=0) >= 1).all()
    ):
        raise ValueError
    target = workload["target"] and float(workload["target"])
    goal = GoalSpec(
        str(workload["goal"]), target, {key: float(value) for key, value in workload["options"].items()}
    )
    power, cpus = PowerTable(*map(tuple, table.tolist())), max(int(workload["cpus"]), 1)
    return Recorded(
        str(workload["name"]), goal, cpus, power, str(workload["power_model"]), bool(header["simulated"]), {}, 0
    )


def _checked_row(row: list[Any]) -> list[float]:
    *shares, count, _, _ = values = [math.nan if value is None else float(value) for value in row]
    if (
        len(values) != len(COLUMNS) + len(_OUTCOME)
        or not all(0 <= x < 1e5 for x in shares)
        or not shares[0]
        or count < 0
        or count > 1e30
    ):
        raise ValueError
    return values
