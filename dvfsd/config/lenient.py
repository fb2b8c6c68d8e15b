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

_KEPT, _SKIPPED = "it stays in force as it was before", "it is skipped"


class LenientLoader:
    """A drop-in that goes bad keeps its last good text. One that has never been good is skipped."""

    def __init__(self, path: Path, *, must_exist: bool) -> None:
        self._path, self._must_exist = path, must_exist
        self._last_good: dict[Path, Section] = {}
        self._origins: dict[str, str] = {}  # of the workloads in those, by name

    def load(self, check: Callable[[Config], None] | None = None) -> Config:
        """Raises ConfigError only for mistakes in the main file. `check` may raise further ones."""
        extra = drop_ins(self._path)
        if not (extra or self._must_exist or self._path.exists()):
            return Config()
        files = [self._path, *extra] if os.path.lexists(self._path) or not extra else list(extra)
        sections, mistakes = dict[Path, Section](), dict[Path, str]()

        def read(file: Path) -> Section:
            sections[file] = sections[file].afresh() if file in sections else Section.load(file)
            return sections[file]

        while True:
            try:
                config = merged(self._path, files, read)
                if check:
                    check(config)
            except ConfigError as error:
                if not (blamed := self._blamed([file for file in files if file in extra], error)):
                    raise
                bad, mistake = blamed
                if bad in self._last_good and bad not in mistakes:
                    sections[bad] = self._last_good[bad]
                else:
                    files.remove(bad)
                mistakes.setdefault(bad, mistake)
            else:
                break
        self._last_good = {file: sections[file] for file in files}
        self._origins = {workload.name: workload.origin for workload in config.workloads}
        skipped = {
            file.name: f"{_KEPT if file in files else _SKIPPED} until it is mended and reloaded: {mistake}"
            for file, mistake in mistakes.items()
        }
        # The default goal would cover the very programs whose own goals were skipped.
        return replace(config, skipped=skipped, has_default=mistakes.keys() <= set(files))

    def _blamed(self, candidates: list[Path], error: ConfigError) -> tuple[Path, str] | None:
        """Only the first bad file, since the mistakes of later ones may follow from it."""
        for file in candidates:
            place = printable(f"{file}: ")
            if mistake := next((each for each in map(printable, error.problems) if each.startswith(place)), None):
                # A name stays with the file that had it, whichever of the two is read first.
                own = (name for name, origin in self._origins.items() if printable(origin).startswith(place))
                name = next((name for name in own if f"name: {name!r} is already in use" in mistake), None)
                taker = next((other for other in candidates if printable(f", in {other}: ") in mistake), file)
                if name and taker != file:
                    return taker, f"the name {name!r} is already in use, in {file}; give each its own"
                return file, mistake.removeprefix(place)
        return None
