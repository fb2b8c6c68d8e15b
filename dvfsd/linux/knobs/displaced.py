"""dvfsd's values that another writer has displaced. If exactly such a value returns, it is dvfsd's again.

Slurm, like many scripts, saves the limit that it finds and writes it back when its job ends. That may be days
later, or after dvfsd has stopped, so these are kept in a file until the next boot.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dvfsd.core.storage import read_regular, write_atomically
from dvfsd.linux.knobs.knob import Knob
from dvfsd.linux.sysfs import Sysfs

FILE = "run/dvfsd/displaced.json"
VERSION = 1
_MOST_BYTES, _MOST_FOR_A_KNOB = 16 * 2**20, 16


class Displaced:
    def __init__(self, sysfs: Sysfs) -> None:
        self._path, self._boot_id = sysfs.root / FILE, sysfs.read("proc/sys/kernel/random/boot_id")
        # By the knob's name: each value of ours, with the host's own setting that it stood in for.
        self._values: dict[str, dict[Any, Any]] = {}
        self._unsaved = False

    @property
    def folders(self) -> set[str]:
        return {path.rpartition("/")[0] for path in self._values}

    def load(self) -> None:
        """A file that cannot be used is passed over: without it, a returning value is only left alone."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            record = json.loads(read_regular(self._path, _MOST_BYTES))
            if (record["version"], record["boot_id"]) == (VERSION, self._boot_id):
                self._values = {path: dict(pairs) for path, pairs in record["knobs"].items()}

    def remember(self, knob: Knob[Any]) -> None:
        if knob.owed:
            values = self._values.get(knob.name, {}).copy()
            values.update((each, knob.found) for each in knob.requests if each != knob.found)
            self._values[knob.name] = dict(list(values.items())[-_MOST_FOR_A_KNOB:])
            self._unsaved = True

    def forget_returned(self, knob: Knob[Any]) -> None:
        """Its value has come back, so all that stood in for the same setting are done with."""
        if knob.request in self._values.get(knob.name, {}):
            self._values[knob.name] = {
                value: found for value, found in self._values[knob.name].items() if found != knob.found
            }
            self._unsaved = True

    def reclaim(self, knob: Knob[Any], shows: Callable[[Any], bool]) -> bool:
        """Takes the knob back, if its file `shows` one of these."""
        values = self._values.get(knob.name, {})
        for value, found in list(values.items()):
            if type(value) is type(found) is type(knob.found) and shows(value):
                knob.reclaim(value, found)
                self.forget_returned(knob)
                return True
        return False

    def save(self) -> None:
        if self._unsaved:
            knobs = {path: list(values.items()) for path, values in self._values.items() if values}
            with suppress(OSError):
                if knobs:
                    write_atomically(
                        self._path, json.dumps({"version": VERSION, "boot_id": self._boot_id, "knobs": knobs})
                    )
                else:
                    self._path.unlink(missing_ok=True)
                self._unsaved = False
