"""One clock, a cpufreq policy's or an uncore's: its limits, its governor, and its entry in the journal."""

import errno
import re
from collections.abc import Iterable, Mapping
from typing import Any

from dvfsd.core.errors import KernelFileError
from dvfsd.linux.cpus import is_offline
from dvfsd.linux.drivers import UNCORE, driver_named
from dvfsd.linux.knobs.cpufreq_files import GOVERNOR_FILE, GovernorFile
from dvfsd.linux.knobs.knob import Knob, Owner, State
from dvfsd.linux.knobs.limits import Change, Host, Limits
from dvfsd.linux.sysfs import CPU

_INSIDE_CPU = re.compile(rf"{CPU}(/\w[\w-]*)+")
_WORD = re.compile(r"[\w-]*", re.ASCII)


class Domain(Limits):
    def __init__(self, host: Host, folder: str, driver_name: str, saved: Mapping[str, State]) -> None:
        super().__init__(host, folder, driver_name, saved)
        self._governor_file = GovernorFile(host.sysfs, folder)
        self.governor = None if driver_name == UNCORE else self.add(GOVERNOR_FILE, self._governor_file, "")
        self.governor_name = ""  # as the file last showed it
        # A ceiling has been read only if the limits were taken as the host left them.
        if self.ceiling_khz:
            self.adopt_governor()
            self._reclaim_governor()

    def look_at_all(self, step: int, *, after_reset: bool = False) -> int:
        """As `look`, and at the bounds and the governor too."""
        changes = self.look(step, after_reset=after_reset)
        return changes | self.look_at_governor(step) | self._refresh_bounds(step)

    def look_at_governor(self, step: int) -> int:
        if not (governor := self.governor) or not (name := self._governor_file.read()):
            return Change.NONE
        before, self.governor_name = self.governor_name, name
        if (name != governor.request or governor.owed) and self._driver_was_replaced():
            return Change.RANGE
        if not governor.requests and name == governor.found:
            self.adopt_governor(name)
        # A governor is in force as soon as it is written, so only a kill can leave two requests in doubt.
        if governor.recognise_exactly(name, step):
            return Change.NONE
        if name != before and self._reclaim_governor():
            return Change.RANGE
        if not governor.lost:
            self._displaced.remember(governor)
        governor.lose(Owner.OTHER)
        return Change.RIVAL if name != before else Change.NONE

    def adopt_governor(self, name: str = "") -> None:
        """Take the governor that is in force for the host's own. Its `name` is read unless it is given."""
        if self.governor:
            self.governor_name = name or self._governor_file.read() or ""
            self._governor_file.companions = {}
            self.governor.adopt(self.governor_name)

    def keep_with_governor(self, companions: dict[str, str]) -> None:
        """These files, by path, are to be written back with the governor that was found."""
        if self.governor:
            self._governor_file.companions = companions
            self._governor_file.original = self.governor.found

    def header(self) -> dict[str, Any]:
        return {"driver": self.driver_name, "with_governor": self._governor_file.companions}

    def check_owners(self, step: int) -> None:
        if not (limits := self._read_limits()):
            raise KernelFileError(f"cannot read the limits in {self._sysfs.root / self.folder}", errno.EBUSY)
        self._judge(*limits, step, after_reset=False)
        self.look_at_governor(step)

    def is_offline(self, error: KernelFileError) -> bool:
        return is_offline(self._sysfs, self.folder, error)

    def _restore_order(self) -> Iterable[Knob[Any]]:
        """The ceiling goes first: it un-slows the host, and it can never cross our floor."""
        return filter(None, (self.ceiling, self.floor, self.governor))

    def _restore(self, knob: Knob[Any], step: int) -> None:
        if knob is self.governor and knob.owed and self.driver.bypasses_record:
            knob.write("performance", step)
        knob.give_back(step)

    def _reclaim_governor(self) -> bool:
        if not (self.governor and self._displaced.reclaim(self.governor, self.governor_name.__eq__)):
            return False
        self._governor_file.original = self.governor.found
        self.written = True
        return True

    def _driver_was_replaced(self) -> bool:
        """Under another driver, the same governor name can mean the lowest step for ever."""
        if replaced := super()._driver_was_replaced():
            self.adopt_governor()
        return replaced


def load_domain(
    host: Host, folder: str, saved: Mapping[str, State], driver: str, with_governor: dict[str, str]
) -> Domain:
    """From a journal's entry. Root will write what it holds, so anything unexpected raises."""
    if not all(_INSIDE_CPU.fullmatch(path) for path in (folder, *with_governor)):
        raise ValueError("it names a file outside cpufreq")
    files = driver_named(driver)
    kinds = {files.floor_file: int, files.ceiling_file: int, GOVERNOR_FILE: str}
    for name, (_, found, requests) in saved.items():
        if not all(type(value) is kinds[name] and _WORD.fullmatch(str(value)) for value in (found, *requests)):
            raise ValueError("a setting has the wrong type")
    if not 0 <= saved[files.floor_file].found <= saved[files.ceiling_file].found:
        raise ValueError("its limits are out of order")
    domain = Domain(host, folder, driver, saved)
    domain.keep_with_governor(with_governor)
    return domain
