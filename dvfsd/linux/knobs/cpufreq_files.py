"""The actuators of a clock."""

from dvfsd.linux.sysfs import Sysfs

GOVERNOR_FILE = "scaling_governor"


class LimitFile:
    """A floor or a ceiling, in kHz."""

    def __init__(self, sysfs: Sysfs, path: str) -> None:
        self._sysfs, self._path = sysfs, path

    def read(self) -> int | None:
        return self._sysfs.number(self._path)

    def write(self, value: int) -> None:
        self._sysfs.write(self._path, value)


class GovernorFile:
    def __init__(self, sysfs: Sysfs, folder: str) -> None:
        self._sysfs, self._path = sysfs, f"{folder}/{GOVERNOR_FILE}"
        # The kernel resets these files when the governor changes, so they are written back with `original`.
        self.companions: dict[str, str] = {}
        self.original = ""

    def read(self) -> str | None:
        return self._sysfs.word(self._path)

    def write(self, value: str) -> None:
        self._sysfs.write(self._path, value)
        if value == self.original:
            for path, word in self.companions.items():
                if self._sysfs.word(path) != word:
                    self._sysfs.write(path, word)
