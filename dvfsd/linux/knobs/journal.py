"""Each knob's state, on disk before every write, so that any later process can give it back.

The file is one JSON document. A knob's state is padded to a fixed width, so that a change is one small write in
place, which a kill cannot tear and a full disk cannot refuse.
"""

import json
import os
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

from dvfsd.core.errors import DvfsdError, KernelFileError, reason
from dvfsd.core.storage import read_regular, write_atomically
from dvfsd.linux.bounds import Cooling
from dvfsd.linux.drivers import driver_named
from dvfsd.linux.knobs import journal_v1
from dvfsd.linux.knobs.displaced import Displaced
from dvfsd.linux.knobs.domain import GOVERNOR_FILE, Domain
from dvfsd.linux.knobs.knob import LATE_STEPS, Knob, Owner
from dvfsd.linux.sysfs import CPU, Sysfs

RUN = "run/dvfsd"
VERSION = 2
_MOST_BYTES = 64 * 2**20
_INSIDE_CPU = re.compile(rf"{CPU}(/\w[\w-]*)+")
_WORD = re.compile(r"[\w-]*", re.ASCII)
# Enough for a ten-digit limit at every step that may be late.
_STATE_BYTES = 32 + 12 * (LATE_STEPS + 3)


class Journal:
    """`domains` holds those that the file has a place for, by folder."""

    def __init__(self, sysfs: Sysfs, cooling: Cooling) -> None:
        self._sysfs, self._cooling = sysfs, cooling
        self.path = sysfs.root / RUN / "journal.json"
        self._boot_id = sysfs.read("proc/sys/kernel/random/boot_id")
        self.domains: dict[str, Domain] = {}
        self.displaced = Displaced(sysfs)
        self._saved_drivers: dict[str, str] = {}
        self._descriptor: int | None = None

    def load(self) -> None:
        self.displaced.load()
        try:
            record = json.loads(read_regular(self.path, _MOST_BYTES))
            if record["version"] not in (1, VERSION):
                raise ValueError(f"it has format version {record['version']!r}, and this dvfsd reads 1 and 2")
            if record["version"] == 1:
                record["domains"] = journal_v1.migrate(record["policies"], has_kernel=self._sysfs.has_kernel)
            domains = {folder: self._domain(folder, **entry) for folder, entry in record["domains"].items()}
            # A reboot has already put everything back.
            other_boot = None not in (record["boot_id"], self._boot_id) and record["boot_id"] != self._boot_id
        except FileNotFoundError:
            return
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise DvfsdError(
                f"cannot read the original settings in {self.path}: {reason(error)}. "
                "Run `dvfsd restore --reset` to open every policy to its hardware limits."
            ) from error
        self.domains = {} if other_boot else domains

    def covers(self, domain: Domain) -> bool:
        return self._saved_drivers.get(domain.folder) == domain.driver_name

    def add(self, domains: Iterable[Domain]) -> None:
        """Raises if they cannot be saved, and then nothing may be written to them."""
        self._save(self.domains | {domain.folder: domain for domain in domains})

    def keep_only_debts(self) -> None:
        """With none, the file goes."""
        self.displaced.save()
        self._save({f: domain for f, domain in self.domains.items() if any(k.owed for k in domain.knobs.values())})

    def close(self) -> None:
        for domain in self.domains.values():
            for knob in domain.knobs.values():
                knob.on_change = None
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor, self._saved_drivers = None, {}

    def _domain(self, folder: str, driver: str, knobs: dict[str, Any], with_governor: dict[str, str]) -> Domain:
        if not all(_INSIDE_CPU.fullmatch(path) for path in (folder, *with_governor)):
            raise ValueError("it names a file outside cpufreq")
        files = driver_named(driver)
        kinds = {files.floor_file: int, files.ceiling_file: int, GOVERNOR_FILE: str}
        made: dict[str, Knob[Any]] = {}
        for name, (owner, found, *requests) in knobs.items():
            if not all(type(value) is kinds[name] and _WORD.fullmatch(str(value)) for value in (found, *requests)):
                raise ValueError("a setting has the wrong type")
            companions = with_governor if name == GOVERNOR_FILE else None
            made[name] = Knob(self._sysfs, f"{folder}/{name}", found, Owner(owner), requests, companions)
        if not 0 <= made[files.floor_file].found <= made[files.ceiling_file].found:
            raise ValueError("its limits are out of order")
        return Domain(self._sysfs, self._cooling, self.displaced, folder, driver, made)

    def _save(self, domains: dict[str, Domain]) -> None:
        parts = [f'{{"version": {VERSION}, "boot_id": {json.dumps(self._boot_id)}, "domains": {{']
        size, places = len(parts[0]), []
        for index, (folder, domain) in enumerate(domains.items()):
            companions = json.dumps((domain.governor and domain.governor.companions) or {})
            head = f'{"}}," * bool(index)}\n"{folder}": {{"driver": {json.dumps(domain.driver_name)}'
            head += f', "with_governor": {companions}, "knobs": {{'
            for name, knob in domain.knobs.items():
                parts += [f'{head}\n  "{name}": ', _state(knob)]
                size, head = size + len(parts[-2]) + len(parts[-1]), ","
                places.append((knob, size - len(parts[-1])))
        try:
            if domains:
                write_atomically(self.path, "".join(parts) + "}}}}\n")
            else:
                self.path.unlink(missing_ok=True)
            self.close()
            self._descriptor = os.open(self.path, os.O_WRONLY) if domains else None
        except OSError as error:
            raise DvfsdError(
                f"cannot update {self.path}: {reason(error)}. Make room there, or make it writable."
            ) from error
        self.domains, self._saved_drivers = domains, {f: domain.driver_name for f, domain in domains.items()}
        for knob, offset in places:
            knob.on_change = partial(self._note, offset)

    def _note(self, offset: int, knob: Knob[Any]) -> None:
        assert self._descriptor is not None
        try:
            os.pwrite(self._descriptor, _state(knob).encode(), offset)
        except OSError as error:
            raise KernelFileError(f"cannot update {self.path}: {reason(error)}", error.errno) from error


def _state(knob: Knob[Any]) -> str:
    """The owner, the value to give back, and each request that the file may show."""
    values = [knob.found, *knob.requests[-LATE_STEPS - 2 :]]
    listed = json.dumps(values[:1] + values[1:][-4:]) if isinstance(knob.found, str) else str(values)
    return f'["{knob.owner}", {listed[1:]}'.ljust(_STATE_BYTES)
