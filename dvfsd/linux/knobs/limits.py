"""A clock's floor and ceiling, and what their files say of who owns them.

The kernel merges our requests with other limits, applies them late and sometimes drops them. So a file that
differs from our request does not prove that another program wrote it.
"""

from collections.abc import Mapping

from dvfsd.linux.bounds import NO_CEILING, NO_FLOOR, Cooling, read_bounds
from dvfsd.linux.drivers import driver_named
from dvfsd.linux.knobs.cpufreq_files import LimitFile
from dvfsd.linux.knobs.displaced import Displaced
from dvfsd.linux.knobs.group import Group
from dvfsd.linux.knobs.inferred_cap import InferredCap
from dvfsd.linux.knobs.knob import LATE_STEPS, Knob, Owner, State
from dvfsd.linux.knobs.turbo_raise import TurboRaise
from dvfsd.linux.sysfs import Sysfs


class Change:
    """What a look found, as bits of an int. The operators of enum.Flag are too slow for every write."""

    NONE = 0
    RIVAL = 1  # a knob has just been lost
    BOUNDS = 2  # a cap has come, moved or gone
    RANGE = 4  # the driver, the governor, the hardware's range or the host's own limits have changed


class Host:
    """What all of a host's clocks share."""

    def __init__(self, sysfs: Sysfs) -> None:
        self.sysfs, self.cooling, self.displaced = sysfs, Cooling(sysfs), Displaced(sysfs)


class Limits(Group):
    def __init__(self, host: Host, folder: str, driver_name: str, saved: Mapping[str, State]) -> None:
        super().__init__(folder, driver_name, saved)
        self._sysfs, self._cooling, self._displaced = host.sysfs, host.cooling, host.displaced
        self._use_driver(driver_name)
        floor_file, ceiling_file = self.driver.floor_file, self.driver.ceiling_file
        self.floor = self.add(floor_file, LimitFile(host.sysfs, f"{folder}/{floor_file}"), NO_FLOOR)
        self.ceiling = self.add(ceiling_file, LimitFile(host.sysfs, f"{folder}/{ceiling_file}"), NO_CEILING)
        self.floor_khz = self.ceiling_khz = 0  # as the files last showed them
        self.written = bool(saved)  # until dvfsd has written, whatever changes is the host's own doing
        self.masked = False  # a cap of unknown size holds the ceiling below our request
        self.hidden = False  # such a cap has hidden the host's own ceiling from the start
        self._cap = InferredCap()
        self._boost_switched_at = -LATE_STEPS - 1
        self._is_new_driver = False  # until the limits have been judged under it
        if not saved and (limits := self._read_limits()):
            self.floor_khz, self.ceiling_khz = limits
            self.adopt(self.floor, self.ceiling)
            self._reclaim(self.floor)
            self._reclaim(self.ceiling)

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

    def look(self, step: int, *, after_reset: bool = False) -> int:
        """Read both limits, and judge who owns each. `after_reset`, the kernel may have dropped our requests."""
        # The kernel applies a request a moment after it is written, so a look in the same step shows nothing.
        if step in (self.floor.written_at, self.ceiling.written_at) and not after_reset:
            return Change.NONE
        if after_reset:
            self._allow_reset()
        if not (limits := self._read_limits()):
            return Change.NONE
        raised_khz = self.turbo.raised_khz
        changes = self._judge(*limits, step, after_reset)
        return changes if self.turbo.raised_khz == raised_khz else changes | Change.RANGE

    def adopt(self, *knobs: Knob[int]) -> None:
        """Take what these last showed for the host's own settings, less what the kernel itself imposes."""
        bounds, requests = self.bounds, self.merges_requests
        if self.ceiling in knobs:
            khz = self.ceiling.theirs or self.ceiling_khz
            unasked = bounds.same(khz, bounds.open_ceiling_khz)
            causes = () if unasked or not requests else self._read_cap_causes()
            self.hidden = self.masked = bool(causes and self._cooling.states(self.folder))
            self._cap = InferredCap(causes, self.ceiling_khz if self.hidden else 0)
            self.ceiling.adopt(NO_CEILING if requests and (unasked or self.hidden) else khz)
        if self.floor in knobs:
            khz = self.floor.theirs or self.floor_khz
            unasked = bounds.same(khz, min(bounds.floor_shown(NO_FLOOR), self.ceiling_khz))
            self.floor.adopt(NO_FLOOR if requests and unasked else khz)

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

    def _use_driver(self, name: str) -> None:
        sysfs = self._sysfs
        self.identity = self.driver_name = name
        self.driver = driver_named(name)
        # An unpacked copy of sysfs holds just what is written to it.
        self.merges_requests = self.driver.merges_requests and sysfs.has_kernel
        self.inode = sysfs.inode(self.folder)
        self.bounds = read_bounds(sysfs, self.folder, self.driver)
        self.turbo = TurboRaise(sysfs, self.folder, self.driver, self.bounds)

    def _read_limits(self) -> tuple[int, int] | None:
        low, high = self.floor.actuator.read(), self.ceiling.actuator.read()
        return None if low is None or not high or min(low, high) < 0 else (low, high)

    def _read_cap_causes(self) -> tuple[int, ...]:
        if not self.driver.merges_requests:
            return ()
        states = self._cooling.states(self.folder)
        # With turbo off and no base_frequency, the highest clock is only an estimate, so that is a cause too.
        return (*states, 0) if self.bounds.turbo_off and self.turbo.possible else states

    def _ceiling_is_ours(self, high: int, step: int, *, capped: bool) -> bool:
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
            return bounds.same(high, expected) or (capped and high < expected) or raised(request)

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

    def _judge(self, low: int, high: int, step: int, after_reset: bool) -> int:
        lost = self.floor.lost or self.ceiling.lost
        # The floor first, since it may still show an earlier ceiling that is about to be forgotten.
        if not lost and self._floor_is_ours(low, high, step) and self._ceiling_is_ours(high, step, capped=False):
            changes = Change.BOUNDS if self.masked else Change.NONE
            self.floor_khz, self.ceiling_khz = low, high
            self.masked = self.hidden = self._is_new_driver = False
            return changes
        return self._diagnose(low, high, step, after_reset)

    def _diagnose(self, low: int, high: int, step: int, after_reset: bool) -> int:
        """The files differ from our requests. Try the kernel's own reasons before blaming another program."""
        before, unsettled = self.bounds, not self.ceiling.settled
        replaced = self._driver_was_replaced() or self._is_new_driver
        self._is_new_driver = False
        changes = self._refresh_bounds(step) | (Change.RANGE if replaced else Change.NONE)
        cap_changed = self._cap.follow(self._read_cap_causes(), step, resized=bool(changes))
        moved = high != self.ceiling_khz
        self.floor_khz, self.ceiling_khz = low, high
        was_masked, self.masked = self.masked, False

        # A boost switch, or a new driver, replaces the user's requests with the hardware's range.
        wide_open = self.bounds.same(high, self.bounds.open_ceiling_khz)
        switched = step - self._boost_switched_at <= LATE_STEPS or self.bounds.highest_khz != before.highest_khz
        reset = replaced or (wide_open and (after_reset or switched))
        lost = [knob for knob in (self.floor, self.ceiling) if knob.lost]
        if not self._ceiling_is_ours(high, step, capped=False):
            by_cap = self._cap.explains(high, likely=unsettled or cap_changed or was_masked)
            self.masked = by_cap and not self.ceiling.lost and self._ceiling_is_ours(high, step, capped=True)
            if self.masked:
                self._cap.note(high, step, moved=moved)
            else:
                lower = self.driver.merges_requests and high < self.bounds.ceiling_shown(self.ceiling.request)
                # A cap cannot be what lowered a ceiling that someone else had already taken.
                unclear = lower and self.ceiling.owner is not Owner.OTHER
                changes |= self._give_up(self.ceiling, Owner.UNCLEAR if unclear else Owner.OTHER, reset)
        if not self._floor_is_ours(low, high, step):
            changes |= self._give_up(self.floor, Owner.OTHER, replaced or (reset and after_reset))
        for knob in (knob for knob in lost if knob.owner is Owner.DVFSD):
            self._displaced.forget_returned(knob)
        self.hidden = self.hidden and self.masked
        return changes | (Change.BOUNDS if self.masked and moved else Change.NONE)

    def _give_up(self, knob: Knob[int], owner: Owner, reset: bool) -> int:
        if reset or not self._shows_theirs(knob, self.floor_khz, self.ceiling_khz):
            if not reset and self._reclaim(knob):
                return Change.RANGE
            knob.theirs = self.floor_khz if knob is self.floor else self.ceiling_khz
        if reset or not self.written:
            self.adopt(knob)
            return Change.RANGE
        if fresh := not knob.lost:
            # The other writer may have saved both limits, and dvfsd is about to lift the one that it still has.
            for each in (self.floor, self.ceiling):
                self._displaced.remember(each)
        knob.lose(owner)
        return Change.RIVAL if fresh else Change.NONE

    def _reclaim(self, knob: Knob[int]) -> bool:
        def shows(value: int) -> bool:
            if knob is self.floor:
                return self.floor_khz in (value, self.bounds.floor_shown(value))
            return (
                self.ceiling_khz == value
                or self.ceiling_khz == self.bounds.ceiling_shown(value) < self.bounds.open_ceiling_khz
            )

        # A cap can make another writer's ceiling look like one of those.
        if knob is self.ceiling and (self._read_cap_causes() or self.ceiling_khz >= self.bounds.cap_khz):
            return False
        if returned := self._displaced.reclaim(knob, shows):
            self.written = True
        return returned

    def _refresh_bounds(self, step: int) -> int:
        before, self.bounds = self.bounds, read_bounds(self._sysfs, self.folder, self.driver)
        if self.bounds.boost != before.boost:
            self._boost_switched_at = step
            self._allow_reset()
        if self.bounds.highest_khz != before.highest_khz:
            return Change.RANGE
        return Change.BOUNDS if self.bounds != before else Change.NONE

    def _driver_was_replaced(self) -> bool:
        """If so, follow it."""
        sysfs = self._sysfs
        name = sysfs.word(f"{self.folder}/scaling_driver") or self.driver_name
        # A switch there and back keeps the name, but makes the folder anew.
        if name == self.driver_name and sysfs.inode(self.folder) == self.inode:
            return False
        self._use_driver(name)
        # The new driver has none of our requests, however much its limits look like an earlier one.
        self.floor.forget_earlier()
        self.ceiling.forget_earlier()
        self._is_new_driver = True
        return True

    def _allow_reset(self) -> None:
        self.floor.allow_reset()
        self.ceiling.allow_reset()
