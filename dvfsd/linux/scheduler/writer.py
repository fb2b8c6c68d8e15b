"""Journalled writes to cgroups. A setting that someone else has made is never replaced."""

from collections.abc import Iterable

from dvfsd.core.errors import KernelFileError
from dvfsd.core.program import PlaceKey
from dvfsd.linux.knobs.cgroup_files import DEFAULTS, CgroupSettings
from dvfsd.linux.knobs.journal import Journal
from dvfsd.linux.knobs.knob import Owner
from dvfsd.linux.sysfs import CGROUP, Sysfs


class CgroupWriter:
    """A cgroup is given as a program's key is: by its path and its inode number."""

    def __init__(self, sysfs: Sysfs, journal: Journal) -> None:
        self._sysfs, self._journal = sysfs, journal

    def key(self, path: str) -> PlaceKey:
        """Of the cgroup that has this path just now."""
        return path, self._sysfs.inode(folder_of(path)) or 0

    def add_to_journal(self, keys: Iterable[PlaceKey]) -> None:
        """Makes a place in the journal for each, with one write for all. Raises KernelFileError."""
        new = [
            CgroupSettings(self._sysfs, folder_of(path), inode, {})
            for path, inode in set(keys)
            if not self._settings((path, inode))
        ]
        if new:
            known = (each for each in self._journal.groups.values() if isinstance(each, CgroupSettings))
            self._journal.add(new, without={each.folder for each in known if not self._sysfs.exists(each.folder)})

    def ours(self, key: PlaceKey, name: str) -> str | None:
        """What dvfsd has written there, if it has not been given back."""
        settings = self._settings(key)
        return settings.knobs[name].request if settings and settings.knobs[name].owed else None

    def line(self, key: PlaceKey, name: str) -> str | None:
        """The file of a journalled cgroup, as the kernel shows it."""
        settings = self._settings(key)
        return settings.files[name].line() if settings else None

    def check_still_ours(self, key: PlaceKey, name: str) -> bool:
        """Whether the file still holds what dvfsd wrote. If it does not, nothing is owed to it any more."""
        if not (settings := self._settings(key)) or not (knob := settings.knobs[name]).owed:
            return False
        shown = knob.actuator.read()
        if shown in (None, knob.found):
            knob.adopt(knob.found)
        elif shown not in knob.requests:
            knob.lose(Owner.OTHER)
        return knob.owed

    def put(self, key: PlaceKey, name: str, value: str) -> None:
        """Raises KernelFileError."""
        self.add_to_journal([key])
        settings = self._settings(key)
        assert settings
        knob, was_ours = settings.knobs[name], settings.knobs[name].owed
        if not self.check_still_ours(key, name):
            if (shown := knob.actuator.read()) is None:
                raise KernelFileError(f"/{knob.name} is gone")
            if was_ours or shown != knob.found:
                raise KernelFileError(f"someone else has set /{knob.name}")
            knob.adopt(knob.found)
        if value != knob.request:
            # The kernel takes a cgroup's setting at once, so no earlier request can show later.
            knob.write(value, 0)
            knob.forget_earlier()

    def give_back(self, key: PlaceKey, name: str) -> None:
        """Raises KernelFileError."""
        self.replace_ours(key, name, DEFAULTS[name])

    def replace_ours(self, key: PlaceKey, name: str, value: str) -> None:
        """Writes only if the file still holds what dvfsd wrote. Raises KernelFileError."""
        if self.check_still_ours(key, name):
            self.put(key, name, value)

    def pending_restore(self, name: str) -> list[PlaceKey]:
        """The cgroups in which dvfsd has written that file, deepest first."""
        groups = (each for each in self._journal.groups.values() if isinstance(each, CgroupSettings))
        owing = sorted((each for each in groups if each.knobs[name].owed), key=lambda each: each.restore_order)
        return [(each.folder.removeprefix(CGROUP)[1:], int(each.identity)) for each in owing]

    def _settings(self, key: PlaceKey) -> CgroupSettings | None:
        settings = self._journal.groups.get(folder_of(key[0]))
        return settings if isinstance(settings, CgroupSettings) and settings.identity == str(key[1]) else None


def folder_of(path: str) -> str:
    return f"{CGROUP}/{path}" if path else CGROUP
