"""The daemon's way to load its files: one team's bad drop-in must not take away the other goals."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dvfsd.config.drop_ins import drop_ins
from dvfsd.config.loader import merged
from dvfsd.config.schema import Config
from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import printable
from dvfsd.inputs.document import Section


class LenientLoader:
    """A drop-in that goes bad keeps its last good text. One that has never been good is skipped."""

    def __init__(self, path: Path, *, must_exist: bool) -> None:
        self._path, self._must_exist = path, must_exist
        self._last_good: dict[Path, Section] = {}

    def load(self, check: Callable[[Config], None] | None = None) -> Config:
        """Raises ConfigError only for mistakes in the main file. `check` may raise further ones."""
        extra = drop_ins(self._path)
        if not (extra or self._must_exist or self._path.exists()):
            return Config()
        files = [self._path, *extra] if os.path.lexists(self._path) or not extra else list(extra)
        sections, skipped = dict[Path, Section](), dict[str, str]()

        def read(file: Path) -> Section:
            sections[file] = sections[file].afresh() if file in sections else Section.load(file)
            return sections[file]

        while True:
            try:
                config = merged(self._path, files, read)
                if check:
                    check(config)
            except ConfigError as error:
                # Only the first is dealt with, since the mistakes of later files may follow from it.
                bad = next((file for file in files if file in extra and _mistakes_in(file, error)), None)
                if not bad:
                    raise
                first_mistake = skipped.get(bad.name, _mistakes_in(bad, error)[0]).partition(_OUTCOME)[0]
                if bad in self._last_good and bad.name not in skipped:
                    sections[bad], outcome = self._last_good[bad], "stays in force as it was before"
                else:
                    files.remove(bad)
                    outcome = "is skipped"
                skipped[bad.name] = f"{first_mistake}{_OUTCOME}{outcome}"
            else:
                self._last_good = {file: sections[file] for file in files}
                # The default goal would cover the very programs whose own goals were skipped.
                return replace(config, skipped=skipped, has_default=not skipped)


_OUTCOME = ". Until `dvfsd check-config` passes, the file "


def _mistakes_in(file: Path, error: ConfigError) -> list[str]:
    place = printable(f"{file}: ")
    return [each.removeprefix(place) for each in map(printable, error.problems) if each.startswith(place)]
