"""Holding one clock to the band that is wanted, and standing back while its knobs are someone else's."""

import enum
from collections.abc import Callable, Sequence

from dvfsd.core.errors import KernelFileError
from dvfsd.core.logs import Problems, log, printable
from dvfsd.core.readings import Restraint
from dvfsd.core.timing import Backoff
from dvfsd.core.units import FREQUENCY_KHZ
from dvfsd.linux.bounds import P_STATE_KHZ
from dvfsd.linux.knobs import governors
from dvfsd.linux.knobs.domain import Domain
from dvfsd.linux.knobs.knob import LATE_STEPS, Owner
from dvfsd.linux.knobs.limits import Change
from dvfsd.linux.sysfs import Sysfs

# A ceiling that rests on the floor hides any floor that someone sets, so it is lifted for one step this often.
_PROBE_S = 10.0


class Mode(enum.Enum):
    """Each value says why the band is not applied."""

    STEERING = ""
    REFUSED = "{refusal}"
    HIDDEN = "a thermal cap hides its real limit, so it is left alone until the cap lifts"
    GOVERNED = "another program set the governor to {governor}, so it is left alone while that lasts"
    UNCLEAR = "another program or firmware set a ceiling of {ceiling}, so it is left alone while that lasts"
    BACKING_OFF = "another program set the limits to {floor} to {ceiling}, so it is left alone for a while"
    FAILING = "its limits cannot be written"


_WRITABLE = (Mode.STEERING, Mode.FAILING)
_CONTESTED = (Mode.GOVERNED, Mode.UNCLEAR, Mode.BACKING_OFF)


class Steered:
    def __init__(
        self, sysfs: Sysfs, problems: Problems, domain: Domain, journal: Callable[[Domain], bool]
    ) -> None:
        """`journal` makes sure that the journal has a place for the domain, or says that it cannot."""
        self._sysfs, self._problems, self.domain, self._ensure_journalled = sysfs, problems, domain, journal
        self.name = domain.folder.removesuffix("/cpufreq").rpartition("/")[2]
        self.steps_khz: Sequence[int] = ()
        self.wanted = (0.0, float("inf"))
        self.claimed = self.capping = False  # a cap on power, heat or frequency is held through more than a goal
        self._failing = False
        self._backoff = Backoff(30.0, 900.0)  # how long another program's limits are left alone
        self._probe_at = 0.0
        self.watch_until = -1  # the last step at which it must be looked at, even if the band is unchanged
        self.mode = self._choose_mode()

    @property
    def hands_off(self) -> str:
        domain, show = self.domain, FREQUENCY_KHZ.show
        return self.mode.value.format(
            refusal=domain.driver.refusal,
            governor=domain.governor_name,
            floor=show(domain.floor_khz),
            ceiling=show(domain.ceiling_khz),
        )

    @property
    def restraint(self) -> Restraint | None:
        """The lowest limit on this clock that is not dvfsd's, if it is below the top step."""
        domain = self.domain
        found = []
        if domain.bounds.cap_cause:
            found.append(Restraint(domain.bounds.cap_khz, domain.bounds.cap_cause))
        if domain.masked:
            found.append(Restraint(domain.ceiling_khz, "no_turbo" if domain.bounds.turbo_off else "a thermal cap"))
        elif domain.ceiling.lost and domain.ceiling_khz < domain.range_khz[1]:
            found.append(Restraint(domain.ceiling_khz, "a ceiling that dvfsd did not set"))
        if governors.pins_low(self._sysfs, domain):
            khz = self._sysfs.number(f"{domain.folder}/scaling_setspeed") or domain.floor_khz
            found.append(Restraint(khz, f"the {domain.governor_name} governor"))
        return min(found, default=None)

    def steer(self, now: float, step: int) -> int:
        """Write the wanted band, if it differs from the one in force and the knobs are still ours."""
        domain = self.domain
        if self.mode not in _WRITABLE:
            return Change.NONE
        requests = self._requests()
        if requests == (domain.floor.request, domain.ceiling.request) and step > self.watch_until:
            return Change.NONE
        changes = domain.look(step) if domain.written else domain.look_at_all(step)
        if changes:
            self._react(changes, now, step)
            requests = self._requests()
        if not changes & Change.RANGE:
            self._write(*requests, step)
        return changes

    def check(self, now: float, step: int, *, thorough: bool = False, after_reset: bool = False) -> int:
        """Look for other writers, end a back-off that is over, and retry what failed."""
        domain = self.domain
        if thorough or after_reset or domain.bounds.cap_cause:
            changes = domain.look_at_all(step, after_reset=after_reset)
        else:
            changes = domain.look(step) | domain.look_at_governor(step)
        changes |= self._react(changes, now, step)
        if self.claimed and not changes & Change.RANGE:
            floor_khz, ceiling_khz = self._requests()
            if ceiling_khz <= self.steps_khz[0] < domain.range_khz[1] and self._probe_is_due(now):
                ceiling_khz = min(self.steps_khz[1], domain.range_khz[1])
                self.watch_until = step + 1
            self._write(floor_khz, ceiling_khz, step)
        return changes

    def close(self) -> None:
        for kind in ("write", "rival"):
            self._problems.clear(kind, self.name)

    def _probe_is_due(self, now: float) -> bool:
        if self.capping or not self.domain.merges_requests or now < self._probe_at:
            return False
        self._probe_at = now + _PROBE_S
        return True

    def _requests(self) -> tuple[int, int]:
        """The floor and the ceiling to ask for. An open end is the host's own request."""
        domain, (low, high) = self.domain, self.wanted
        bounds, floor_khz, ceiling_khz = domain.bounds, domain.floor.found, domain.ceiling.found
        if high < self.steps_khz[-1]:
            # Our ceiling would beat min_perf_pct, and our floor max_perf_pct.
            lift_khz = -(-bounds.lift_khz // P_STATE_KHZ) * P_STATE_KHZ
            ceiling_khz = min(max(int(high), lift_khz, domain.set_floor_khz), ceiling_khz)
        if low > self.steps_khz[0] and low > bounds.floor_shown(floor_khz):
            cap_khz = bounds.cap_khz // P_STATE_KHZ * P_STATE_KHZ
            floor_khz = max(min(int(low), ceiling_khz, bounds.highest_khz, cap_khz), floor_khz)
        return floor_khz, ceiling_khz

    def _write(self, floor_khz: int, ceiling_khz: int, step: int) -> None:
        domain = self.domain
        if self.mode not in _WRITABLE:
            return
        if domain.ceiling.in_doubt(step) or domain.floor.in_doubt(step):
            # A late kernel would be as late with the next request, so nothing is lost by waiting to see.
            self.watch_until = step + 1
            return
        pinned = domain.governor and not domain.governor.lost and governors.pins_low(self._sysfs, domain)
        try:
            if pinned or (floor_khz, ceiling_khz) != (domain.floor.request, domain.ceiling.request):
                if not self._ensure_journalled(domain):
                    return
                if pinned:
                    governors.replace(self._sysfs, domain, step)
                domain.write_limits(floor_khz, ceiling_khz, step)
                if domain.may_be_raised:
                    self.watch_until = step + LATE_STEPS
        except KernelFileError as error:
            self._problems.report("write", self.name, str(error))
            self._failing, self.mode = True, Mode.FAILING
            self._lift_limits(step)
        else:
            if self._failing:
                self._failing, self.mode = False, Mode.STEERING
                self._problems.clear("write", self.name)

    def _lift_limits(self, step: int) -> None:
        """Lift those of the two limits that are still ours."""
        for knob in (self.domain.ceiling, self.domain.floor):
            try:
                knob.give_back(step)
            except KernelFileError as error:
                self._problems.report("write", self.name, str(error))

    def _react(self, changes: int, now: float, step: int) -> int:
        domain, governor = self.domain, self.domain.governor
        lost = [knob for knob in (domain.ceiling, domain.floor) if knob.lost]
        if governor and governor.lost and not self._governor_is_static():
            log.info("%s: another program set the governor to %s", self.name, printable(domain.governor_name))
            domain.adopt_governor()
            changes |= Change.RANGE
        if lost and self.mode not in (Mode.BACKING_OFF, Mode.UNCLEAR):
            self._backoff.begin(now)
        elif lost and self._backoff.over(now) and (domain.ceiling.owner is not Owner.UNCLEAR or self._must_cap()):
            # Their limits are the host's from now on, and are what a stop will leave.
            log.info("%s: steering within the limits that another program set", self.name)
            domain.adopt(*lost)
            changes = Change.RANGE
        self.mode = self._choose_mode()
        if self.mode in _CONTESTED:
            if self.claimed:
                self._problems.report(
                    "rival", self.name, f"{self.hands_off}. `dvfsd doctor` names likely programs"
                )
            self._lift_limits(step)
        else:
            self._problems.clear("rival", self.name)
        return changes

    def _must_cap(self) -> bool:
        """Writing beneath an unclear ceiling could make a passing cap last, which only a cap of ours is worth."""
        return self.capping and self.wanted[1] < self.domain.ceiling_khz

    def _governor_is_static(self) -> bool:
        return self.domain.governor_name == "performance" or governors.pins_low(self._sysfs, self.domain)

    def _choose_mode(self) -> Mode:
        domain = self.domain
        if domain.driver.refusal:
            return Mode.REFUSED
        if domain.hidden:
            return Mode.HIDDEN
        if domain.ceiling.lost or domain.floor.lost:
            return Mode.UNCLEAR if domain.ceiling.owner is Owner.UNCLEAR else Mode.BACKING_OFF
        if domain.governor and domain.governor.lost and not self.capping:
            return Mode.GOVERNED
        return Mode.FAILING if self._failing else Mode.STEERING
