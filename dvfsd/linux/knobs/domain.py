"""The knobs of one clock, a cpufreq policy's or an uncore's, and what their files say of who owns them."""

import enum
import errno
from typing import Any

from dvfsd.core.errors import KernelFileError
from dvfsd.linux.bounds import NO_CEILING, NO_FLOOR, Cooling, read_bounds
from dvfsd.linux.drivers import UNCORE, driver_named
from dvfsd.linux.knobs.displaced import Displaced
from dvfsd.linux.knobs.knob import LATE_STEPS, Knob, Owner
from dvfsd.linux.knobs.turbo_raise import TurboRaise
from dvfsd.linux.knobs.vague_cap import VagueCap
from dvfsd.linux.sysfs import Sysfs

GOVERNOR_FILE = "scaling_governor"


class News(enum.Flag):
    NONE = 0
    RIVAL = enum.auto()  # a knob has just been lost
    BOUNDS = enum.auto()  # a cap has come, moved or gone
    RANGE = enum.auto()  # the driver, the governor, the hardware's range or the host's own limits have changed


class Domain:
    def __init__(
        self,
        sysfs: Sysfs,
        cooling: Cooling,
        displaced: Displaced,
        folder: str,
        driver_name: str,
        knobs: dict[str, Knob[Any]] | None = None,
    ) -> None:
        """`knobs` come from a journal, by file name. Without them, the files are taken as the host left them."""
        self._sysfs, self._cooling, self.folder = sysfs, cooling, folder
        self.displaced, self._boosted_at = displaced, -LATE_STEPS - 1
        self._is_new_driver = False  # until the limits have been judged under it
        self._use_driver(driver_name)
        self.knobs = knobs or {}
        self.floor: Knob[int] = self._knob(self.driver.floor_file, NO_FLOOR)
        self.ceiling: Knob[int] = self._knob(self.driver.ceiling_file, NO_CEILING)
        self.governor: Knob[str] | None = None if driver_name == UNCORE else self._knob(GOVERNOR_FILE, "")
        self.floor_khz = self.ceiling_khz = 0  # as the files last showed them
        self.governor_name = ""
        self.written = bool(knobs)  # until dvfsd has written, whatever changes is the host's own doing
        self.masked = False  # a cap of unknown size holds the ceiling below our request
        self.hidden = False  # such a cap has hidden the host's own ceiling from the start
        self._cap = VagueCap()
        if not knobs and (limits := self._read_limits()):
            self.floor_khz, self.ceiling_khz = limits
            self.adopt(*self.knobs.values())
            for knob in self.knobs.values():
                self._reclaim(knob)

    @property
    def range_khz(self) -> tuple[int, int]:
        """What the host's own limits allow, were there no passing cap."""
        high = min(self.ceiling.found, self.bounds.highest_khz)
        high = self.ceiling_khz if high == NO_CEILING else high
        return min(max(self.set_floor_khz, self.bounds.lowest_khz), high), high

    @property
    def has_default_floor(self) -> bool:
        bounds, found = self.bounds, self.floor.found
        return bool(bounds.default_floor_khz) if found == NO_FLOOR else bounds.is_first_floor(found)

    @property
    def set_floor_khz(self) -> int:
        """The floor that an administrator has set, if any."""
        return NO_FLOOR if self.bounds.first_floor_khz and self.has_default_floor else self.floor.found

    @property
    def may_be_raised(self) -> bool:
        return self.turbo.may_raise(self.ceiling.request, self.bounds)

    def look(self, step: int, *, after_reset: bool = False) -> News:
        """Read both limits, and judge who owns each. `after_reset`, the kernel may have dropped our requests."""
        # The kernel applies a request a moment after it is written, so a look in the same step shows nothing.
        if step in (self.floor.written_at, self.ceiling.written_at) and not after_reset:
            return News.NONE
        if after_reset:
            self._excuse()
        limits, raised_khz = self._read_limits(), self.turbo.raised_khz
        news = self._judge(*limits, step, after_reset) if limits else News.NONE
        return news if self.turbo.raised_khz == raised_khz else news | News.RANGE

    def look_around(self, step: int, *, after_reset: bool = False) -> News:
        """As `look`, and at the bounds and the governor too."""
        news = self.look(step, after_reset=after_reset)
        return news | self.look_at_governor(step) | self._refresh(step)

    def look_at_governor(self, step: int) -> News:
        if not (governor := self.governor) or not (name := self._sysfs.word(governor.path)):
            return News.NONE
        before, self.governor_name = self.governor_name, name
        if (name != governor.request or governor.owed) and self._driver_was_replaced():
            return News.RANGE
        if not governor.requests and name == governor.found:
            governor.adopt(name)
        # A governor is in force as soon as it is written, so only a kill can leave two requests in doubt.
        if governor.recognise(name.__eq__, step):
            return News.NONE
        if name != before and self._reclaim(governor):
            return News.RANGE
        if not governor.lost:
            self.displaced.remember(governor)
        governor.lose(Owner.OTHER)
        return News.RIVAL if name != before else News.NONE

    def adopt(self, *knobs: Knob[Any]) -> None:
        """Take what these last showed for the host's own settings, less what the kernel itself imposes."""
        bounds, requests = self.bounds, self.merges_requests
        if self.ceiling in knobs:
            khz = self.ceiling.theirs or self.ceiling_khz
            unasked = bounds.same(khz, bounds.open_ceiling_khz)
            causes = () if unasked or not requests else self._read_cap_causes()
            self.hidden = self.masked = bool(causes and self._cooling.states(self.folder))
            self._cap = VagueCap(causes, self.ceiling_khz * self.hidden)
            self.ceiling.adopt(NO_CEILING if requests and (unasked or self.hidden) else khz)
        if self.floor in knobs:
            khz = self.floor.theirs or self.floor_khz
            unasked = bounds.same(khz, min(bounds.floor_shown(NO_FLOOR), self.ceiling_khz))
            self.floor.adopt(NO_FLOOR if requests and unasked else khz)
        if self.governor and self.governor in knobs:
            self.governor_name = self._sysfs.word(self.governor.path) or ""
            self.governor.adopt(self.governor_name)

    def write_limits(self, floor_khz: int, ceiling_khz: int, step: int) -> None:
        """Those that differ from the requests in force. Raises KernelFileError."""
        self.written = True
        # Before Linux 5.4, a write that puts the floor above the ceiling is refused.
        if floor_khz > self.ceiling.request and ceiling_khz != self.ceiling.request:
            self.ceiling.write(ceiling_khz, step)
        if floor_khz != self.floor.request:
            self.floor.write(floor_khz, step)
        if ceiling_khz != self.ceiling.request:
            self.ceiling.write(ceiling_khz, step)

    def give_back(self, step: int) -> None:
        """Every knob that is still ours, even if one fails. Then raises the first KernelFileError."""
        if not any(knob.owed for knob in self.knobs.values()):
            return
        if not (limits := self._read_limits()):
            raise KernelFileError(f"cannot read the limits in {self._sysfs.root / self.folder}", errno.EBUSY)
        self._judge(*limits, step, after_reset=False)
        self.look_at_governor(step)
        failures = []
        # The ceiling goes first: it un-slows the host, and it can never cross our floor.
        for knob in sorted(self.knobs.values(), key=lambda knob: (knob is self.governor, knob is self.floor)):
            try:
                if knob is self.governor and knob.owed and self.driver.bypasses_record:
                    knob.write("performance", step)
                knob.give_back(step)
            except KernelFileError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _knob(self, name: str, unset: Any) -> Knob[Any]:
        return self.knobs.setdefault(name, Knob(self._sysfs, f"{self.folder}/{name}", unset))

    def _use_driver(self, name: str) -> None:
        sysfs, self.driver_name, self.driver = self._sysfs, name, driver_named(name)
        # An unpacked copy of sysfs holds just what is written to it.
        self.merges_requests = self.driver.merges_requests and sysfs.has_kernel
        self.inode, self.bounds = sysfs.inode(self.folder), read_bounds(sysfs, self.folder, self.driver)
        self.turbo = TurboRaise(sysfs, self.folder, self.driver, self.bounds)

    def _read_limits(self) -> tuple[int, int] | None:
        low, high = self._sysfs.number(self.floor.path), self._sysfs.number(self.ceiling.path)
        return None if low is None or not high or min(low, high) < 0 else (low, high)

    def _read_cap_causes(self) -> tuple[int, ...]:
        inexact = self.bounds.turbo_off and self.turbo.possible
        return (*self._cooling.states(self.folder), *[0] * inexact) if self.driver.merges_requests else ()

    def _ceiling_is_ours(self, high: int, step: int, *, vague: bool) -> bool:
        bounds, ceiling = self.bounds, self.ceiling
        # A cap can make another writer's ceiling look like ours.
        if ceiling.owner is Owner.OTHER and (self._shows_theirs(ceiling, 0, high) or self._read_cap_causes()):
            return False

        def raised(request: int) -> bool:
            return bounds.highest_khz <= high and self.turbo.may_raise(request, bounds) and not ceiling.lost

        def shows(request: int) -> bool:
            if request == high:
                return True
            expected = bounds.ceiling_shown(request)
            return bounds.same(high, expected) or (vague and high < expected) or raised(request)

        if not ceiling.recognise(shows, step):
            return False
        if high == ceiling.request and self.may_be_raised and step > ceiling.written_at:
            self.turbo.note_kept(high)
        elif ceiling.requests and raised(shown := ceiling.requests[0]) and not bounds.same(high, shown):
            self.turbo.note_raised(shown, bounds)
        return True

    def _floor_is_ours(self, low: int, high: int, step: int) -> bool:
        bounds = self.bounds
        if self.floor.owner is Owner.OTHER and (self._shows_theirs(self.floor, low, high) or low >= high):
            return False

        def shows(request: int) -> bool:
            expected = bounds.floor_shown(request)
            if low in (request, expected):
                return True
            # The ceiling wins, and the two files need not have caught up with it together.
            return any(bounds.same(low, min(expected, top)) for top in (high, *self.ceiling.requests))

        return self.floor.recognise(shows, step)

    def _shows_theirs(self, knob: Knob[int], low: int, high: int) -> bool:
        if knob.theirs is None:
            return False
        if knob is self.floor:
            return self.bounds.same(low, min(self.bounds.floor_shown(knob.theirs), high))
        return self.bounds.same(high, self.bounds.ceiling_shown(knob.theirs))

    def _judge(self, low: int, high: int, step: int, after_reset: bool) -> News:
        if self.floor.lost or self.ceiling.lost:
            return self._explain(low, high, step, after_reset)
        # The floor first, since it may still show an earlier ceiling that is about to be forgotten.
        if self._floor_is_ours(low, high, step) and self._ceiling_is_ours(high, step, vague=False):
            news, self._is_new_driver = News.BOUNDS if self.masked else News.NONE, False
            self.floor_khz, self.ceiling_khz, self.masked, self.hidden = low, high, False, False
            return news
        return self._explain(low, high, step, after_reset)

    def _explain(self, low: int, high: int, step: int, after_reset: bool) -> News:
        """The files differ from our requests. Try the kernel's own reasons before blaming another program."""
        before, unsettled = self.bounds, not self.ceiling.settled
        replaced, self._is_new_driver = self._driver_was_replaced() or self._is_new_driver, False
        news = self._refresh(step) | (News.RANGE if replaced else News.NONE)
        cap_changed = self._cap.follow(self._read_cap_causes(), step, resized=bool(news))
        moved, self.floor_khz, self.ceiling_khz = high != self.ceiling_khz, low, high
        was_masked, self.masked = self.masked, False

        # A boost switch, or a new driver, replaces the user's requests with the hardware's range.
        wide_open, switched = (
            self.bounds.same(high, self.bounds.open_ceiling_khz),
            step - self._boosted_at <= LATE_STEPS,
        )
        reset = replaced or (
            wide_open and (after_reset or switched or self.bounds.highest_khz != before.highest_khz)
        )
        lost = [knob for knob in (self.floor, self.ceiling) if knob.lost]
        if not self._ceiling_is_ours(high, step, vague=False):
            by_cap = self._cap.explains(high, likely=unsettled or cap_changed or was_masked)
            self.masked = by_cap and not self.ceiling.lost and self._ceiling_is_ours(high, step, vague=True)
            if self.masked:
                self._cap.note(high, step, moved=moved)
            else:
                lower = self.driver.merges_requests and high < self.bounds.ceiling_shown(self.ceiling.request)
                # A cap cannot be what lowered a ceiling that someone else had already taken.
                unclear = lower and self.ceiling.owner is not Owner.OTHER
                news |= self._concede(self.ceiling, Owner.UNCLEAR if unclear else Owner.OTHER, reset)
        if not self._floor_is_ours(low, high, step):
            news |= self._concede(self.floor, Owner.OTHER, replaced or (reset and after_reset))
        for knob in (knob for knob in lost if knob.owner is Owner.DVFSD):
            self.displaced.forget_returned(knob)
        self.hidden &= self.masked
        return news | (News.BOUNDS if self.masked and moved else News.NONE)

    def _concede(self, knob: Knob[int], owner: Owner, reset: bool) -> News:
        if reset or not self._shows_theirs(knob, self.floor_khz, self.ceiling_khz):
            if not reset and self._reclaim(knob):
                return News.RANGE
            knob.theirs = self.floor_khz if knob is self.floor else self.ceiling_khz
        if reset or not self.written:
            self.adopt(knob)
            return News.RANGE
        if fresh := not knob.lost:
            # The other writer may have saved both limits, and dvfsd is about to lift the one that it still has.
            for each in (self.floor, self.ceiling):
                self.displaced.remember(each)
        knob.lose(owner)
        return News.RIVAL if fresh else News.NONE

    def _reclaim(self, knob: Knob[Any]) -> bool:
        def shows(value: Any) -> bool:
            if knob is self.governor:
                return bool(value == self.governor_name)
            if knob is self.floor:
                return self.floor_khz in (value, self.bounds.floor_shown(value))
            return (
                self.ceiling_khz == value
                or self.ceiling_khz == self.bounds.ceiling_shown(value) < self.bounds.open_ceiling_khz
            )

        # A cap can make another writer's ceiling look like one of those.
        if knob is self.ceiling and (self._read_cap_causes() or self.ceiling_khz >= self.bounds.cap_khz):
            return False
        returned = self.displaced.reclaim(knob, shows)
        self.written |= returned
        return returned

    def _refresh(self, step: int) -> News:
        before, self.bounds = self.bounds, read_bounds(self._sysfs, self.folder, self.driver)
        if self.bounds.boost != before.boost:
            self._boosted_at = step
            self._excuse()
        if self.bounds.highest_khz != before.highest_khz:
            return News.RANGE
        return News.BOUNDS if self.bounds != before else News.NONE

    def _driver_was_replaced(self) -> bool:
        """If so, follow it. Under another driver, the same governor name can mean the lowest step for ever."""
        sysfs = self._sysfs
        name = sysfs.word(f"{self.folder}/scaling_driver") or self.driver_name
        # A switch there and back keeps the name, but makes the folder anew.
        if name == self.driver_name and sysfs.inode(self.folder) == self.inode:
            return False
        self._use_driver(name)
        self.adopt(*filter(None, [self.governor]))
        # The new driver has none of our requests, however much its limits look like an earlier one.
        self.floor.forget_earlier()
        self.ceiling.forget_earlier()
        self._is_new_driver = True
        return True

    def _excuse(self) -> None:
        self.floor.excuse()
        self.ceiling.excuse()
