"""Each knob's state, on disk before every write, so that any later process can give it back.

The file is one JSON document. A knob's state is padded to a fixed width, so that a change is one small write in
place, which a kill cannot tear and a full disk cannot refuse. If a string outgrows that width, the file is
written anew.
"""

import json
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any

from dvfsd.core.errors import DvfsdError, KernelFileError, reason
from dvfsd.core.storage import read_regular, write_atomically
from dvfsd.linux.knobs import journal_v1
from dvfsd.linux.knobs.displaced import Displaced
from dvfsd.linux.knobs.group import Group
from dvfsd.linux.knobs.knob import LATE_STEPS, Knob, Owner, State
from dvfsd.linux.sysfs import Sysfs

RUN = "run/dvfsd"
# Version 3 adds cgroups. A journal without any is written as version 2.
VERSIONS = (1, 2, 3)
_MOST_BYTES = 64 * 2**20
# Enough for a ten-digit limit at every step that may be late.
_STATE_BYTES = 32 + 12 * (LATE_STEPS + 3)
# Called as `loader(folder, saved, **header)`. It raises ValueError at anything that it would not have written.
Loader = Callable[..., Group]


class Journal:
    def __init__(self, sysfs: Sysfs, displaced: Displaced, loaders: Mapping[str, Loader]) -> None:
        """`loaders` make the groups of an earlier process again, each those beneath one folder."""
        self._sysfs, self._displaced, self._loaders = sysfs, displaced, loaders
        self.path = sysfs.root / RUN / "journal.json"
        self._boot_id = sysfs.read("proc/sys/kernel/random/boot_id")
        self.groups: dict[str, Group] = {}  # those that the file has a place for, by folder
        self._saved_identities: dict[str, str] = {}
        self._descriptor: int | None = None

    def load(self) -> None:
        self._displaced.load()
        try:
            record = json.loads(read_regular(self.path, _MOST_BYTES))
            if record["version"] not in VERSIONS:
                raise ValueError(f"it has format version {record['version']!r}, and this dvfsd reads 1 to 3")
            if record["version"] == 1:
                record["domains"] = journal_v1.migrate(record["policies"], has_kernel=self._sysfs.has_kernel)
            groups = {folder: self._load_group(folder, **entry) for folder, entry in record["domains"].items()}
            # A reboot has already put everything back.
            other_boot = None not in (record["boot_id"], self._boot_id) and record["boot_id"] != self._boot_id
        except FileNotFoundError:
            return
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise DvfsdError(
                f"cannot read the original settings in {self.path}: {reason(error)}. "
                "Run `dvfsd restore --reset` to open every policy to its hardware limits."
            ) from error
        self.groups = {} if other_boot else groups

    def covers(self, group: Group) -> bool:
        return self._saved_identities.get(group.folder) == group.identity

    def add(self, groups: Iterable[Group], without: Collection[str] = ()) -> None:
        """Each must have a knob. Raises if they cannot be saved, and then nothing may be written to them.

        The groups of the folders in `without` owe nothing, and lose their places.
        """
        kept = {folder: group for folder, group in self.groups.items() if folder not in without}
        self._save(kept | {group.folder: group for group in groups})

    def keep_only_owed(self) -> None:
        """With nothing owed, the file goes."""
        self._displaced.save()
        self._save({folder: group for folder, group in self.groups.items() if group.owed})

    def close(self) -> None:
        for group in self.groups.values():
            for knob in group.knobs.values():
                knob.on_change = None
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None
        self._saved_identities = {}

    def _load_group(self, folder: str, knobs: dict[str, Any], **header: Any) -> Group:
        saved = {key: State(Owner(owner), found, requests) for key, (owner, found, *requests) in knobs.items()}
        for parent, loader in self._loaders.items():
            if f"{folder}/".startswith(f"{parent}/"):
                return loader(folder, saved, **header)
        raise ValueError("it names a folder that dvfsd does not write to")

    def _save(self, groups: dict[str, Group]) -> None:
        version = max((group.journal_version for group in groups.values()), default=0)
        parts = [f'{{"version": {version}, "boot_id": {json.dumps(self._boot_id)}, "domains": {{']
        size = len(parts[0])  # json.dumps gives ASCII, so lengths are offsets
        places: list[tuple[Knob[Any], int, int]] = []
        for group in groups.values():
            header = json.dumps(group.header() | {"knobs": {}}).removesuffix("}}")
            before = ("}}," if places else "") + f"\n{json.dumps(group.folder)}: {header}"
            for key, knob in group.knobs.items():
                before += f"\n  {json.dumps(key)}: "
                state = _state(knob)
                width = _STATE_BYTES if len(state) <= _STATE_BYTES else 2 * len(state)
                parts += [before, state.ljust(width)]
                places.append((knob, size + len(before), width))
                size += len(before) + width
                before = ","
        try:
            if groups:
                write_atomically(self.path, "".join(parts) + "}}}}\n")
            else:
                self.path.unlink(missing_ok=True)
            self.close()
            self._descriptor = os.open(self.path, os.O_WRONLY) if groups else None
        except OSError as error:
            raise KernelFileError(
                f"cannot update {self.path}: {reason(error)}. Make room there, or make it writable."
            ) from error
        self.groups = groups
        self._saved_identities = {folder: group.identity for folder, group in groups.items()}
        for knob, offset, width in places:
            knob.on_change = partial(self._update, offset, width)

    def _update(self, offset: int, width: int, knob: Knob[Any]) -> None:
        assert self._descriptor is not None
        if len(state := _state(knob)) > width:
            self._save(self.groups)
            return
        try:
            os.pwrite(self._descriptor, state.ljust(width).encode(), offset)
        except OSError as error:
            raise KernelFileError(f"cannot update {self.path}: {reason(error)}", error.errno) from error


def _state(knob: Knob[Any]) -> str:
    """The owner, the value to give back, and each request that may be read back."""
    if isinstance(knob.found, str):
        return json.dumps([knob.owner, knob.found, *knob.requests[-4:]])
    # Python prints a list of integers as JSON does, and several times faster.
    return f'["{knob.owner}", {str([knob.found, *knob.requests[-LATE_STEPS - 2 :]])[1:]}'
