"""Every clock of the host, and the journal that makes changing them safe."""

import math
from collections.abc import Iterable, Mapping, Sequence

from dvfsd.core.arrays import Array
from dvfsd.core.errors import DvfsdError
from dvfsd.core.logs import Problems
from dvfsd.core.topology import Band
from dvfsd.linux.bounds import SWITCHES
from dvfsd.linux.knobs import governors
from dvfsd.linux.knobs.domain import Domain
from dvfsd.linux.knobs.group import Group
from dvfsd.linux.knobs.limits import Change, Host
from dvfsd.linux.knobs.restore import Outcome, give_back, host_journal, log_left_alone
from dvfsd.linux.knobs.steered import Mode, Steered
from dvfsd.linux.sysfs import Gauges, Sysfs

# A clock is looked at before each write. Those that are not being written take turns.
_FEWEST_CHECKS, _REVIEWS_FOR_ALL = 1, 16


class Steering:
    def __init__(self, sysfs: Sysfs, problems: Problems, *, dry_run: bool) -> None:
        self._sysfs, self._problems, self._dry_run = sysfs, problems, dry_run
        self._host = Host(sysfs)
        self.journal = host_journal(self._host)
        self._known: dict[str, Steered] = {}  # by folder; offline ones too
        self.policies: list[Steered] = []
        self._uncores: dict[int, list[Steered]] = {}  # by package
        self._online: list[Steered] = []
        self._online_set: set[Steered] = set()
        self._inodes: list[int | None] = []
        self._watched: set[Steered] = set()
        self._band: Band | None = None
        self._switches = Gauges(sysfs, [])
        self._switch_values: list[bytes] = []
        self._step, self._now = 0, 0.0
        self._turn = 0
        self._changes = Change.NONE  # since the last review
        self._floor_raised = self._journal_failed = self.scan_due = False

    @property
    def driver_replaced(self) -> bool:
        """Since the last scan. Descriptors that were held on its files are dead."""
        return any(
            steered.domain.inode != inode for steered, inode in zip(self._online, self._inodes, strict=True)
        )

    def begin_step(self, now: float) -> None:
        self._step, self._now = self._step + 1, now
        self._host.cooling.forget()

    def domain(self, folder: str, driver_name: str) -> Domain:
        """The one that is known for this folder, brought up to date, or else a new one."""
        if (steered := self._known.get(folder)) is None:
            domain = self.journal.groups.get(folder)
            if not isinstance(domain, Domain):
                domain = Domain(self._host, folder, driver_name, {})
            steered = self._known[folder] = Steered(self._sysfs, self._problems, domain, self._ensure_journalled)
            if not domain.written:
                return domain
        if self._dry_run and folder in self.journal.groups:
            # Another dvfsd is steering, and its journal has the host's own limits.
            steered.domain.look_at_all(self._step)
            return steered.domain
        claimed, steered.claimed = steered.claimed, False
        steered.check(self._now, self._step, thorough=True, after_reset=steered not in self._online_set)
        steered.claimed = claimed
        return steered.domain

    def use(
        self, policies: Mapping[str, Sequence[int]], uncores: Mapping[int, Mapping[str, Sequence[int]]]
    ) -> None:
        """The folders that a scan found, each with its steps."""
        steps = dict(policies) | {folder: khz for dies in uncores.values() for folder, khz in dies.items()}
        for folder, steered in self._known.items():
            if folder in steps:
                steered.steps_khz = steps[folder]
            else:
                steered.close()
        self.policies = [self._known[folder] for folder in policies]
        self._uncores = {package: [self._known[folder] for folder in dies] for package, dies in uncores.items()}
        self._online = [self._known[folder] for folder in steps]
        self._online_set = set(self._online)
        self._inodes = [steered.domain.inode for steered in self._online]
        self._watched &= self._online_set
        self._switches.close()
        self._switches = Gauges(self._sysfs, [path for path in SWITCHES if self._sysfs.exists(path)])
        self._switch_values = self._switches.read()
        self._band = None
        self.scan_due = False

    def forget_requests(self) -> None:
        """As after a suspend: at the next scan, limits that read as open were reset, not taken."""
        self._online_set = set()

    def claim(self, policies: Array, capping: Array) -> None:
        for steered, claimed, caps in zip(self.policies, policies.tolist(), capping.tolist(), strict=True):
            steered.claimed, steered.capping, steered.wanted = claimed, caps, (0.0, math.inf)
        self._band = None
        self._give_back_unclaimed()

    def apply(self, band: Band) -> None:
        changed = self._changed_policies(band)
        self._band = band
        # A floor of ours would drive the clock through a new max_perf_pct, so that cannot wait for a review.
        if self._floor_raised:
            self._follow_switches()
        watched, self._watched = self._watched, set()
        for index in changed:
            steered = self.policies[index]
            steered.wanted = band.floor_khz.item(index), band.ceiling_khz.item(index)
            watched.discard(steered)
            self._steer(steered)
        for steered in watched:
            self._steer(steered)

    def apply_uncore(self, ceilings_khz: Mapping[int, float]) -> None:
        for package, dies in self._uncores.items():
            for steered in dies:
                steered.claimed = package in ceilings_khz
                steered.wanted = (0.0, ceilings_khz.get(package, math.inf))
                self._steer(steered)
        self._give_back_unclaimed()

    def review(self) -> None:
        self._journal_failed = False
        self._give_back_unclaimed()
        self._follow_switches()
        online = self._online
        count = min(max(_FEWEST_CHECKS, len(online) // _REVIEWS_FOR_ALL), len(online))
        turns = [online[(self._turn + k) % len(online)] for k in range(count)]
        self._turn += count
        self._check(turns[:1], thorough=self._turn % _REVIEWS_FOR_ALL < count)
        self._check({*turns[1:], *(s for s in online if s.mode is not Mode.STEERING or s.domain.masked)})
        # What happens to one clock has usually happened to all.
        if self._changes & (Change.RIVAL | Change.BOUNDS):
            self._check(online, thorough=True)
        if not self._dry_run:
            self._host.displaced.save()
        self._changes = Change.NONE
        self._floor_raised = bool(self._switch_values) and any(s.domain.floor.owed for s in self.policies)

    def uncores(self, package: int) -> list[Steered]:
        return self._uncores.get(package, [])

    def restore(self) -> Outcome:
        """Give everything back, and keep only what is still owed in the journal."""
        self._host.cooling.forget()
        groups: dict[str, Group] = {
            s.domain.folder: s.domain for s in self._online if s.claimed or s.domain.written
        }
        groups |= self.journal.groups
        outcome = give_back(self._sysfs, groups.values(), self._step)
        # What was just given back may not show yet, and must not be mistaken for the host's own limits.
        for folder in set(outcome.restored) - self._known.keys():
            if isinstance(domain := groups[folder], Domain):
                self._known[folder] = Steered(self._sysfs, self._problems, domain, self._ensure_journalled)
        log_left_alone(outcome.left_alone)
        try:
            self.journal.keep_only_owed()
        except DvfsdError as error:
            outcome.failed.append(str(error))
        return outcome

    def close(self) -> None:
        self._switches.close()
        self.journal.close()

    def _changed_policies(self, band: Band) -> Iterable[int]:
        if (before := self._band) is None:
            return range(len(band.floor_khz))
        floors, ceilings = band
        # Most steps change nothing, and bytes are compared much faster than arrays.
        if floors.tobytes() == before.floor_khz.tobytes() and ceilings.tobytes() == before.ceiling_khz.tobytes():
            return ()
        changed: list[int] = (
            ((floors != before.floor_khz) | (ceilings != before.ceiling_khz)).nonzero()[0].tolist()
        )
        return changed

    def _steer(self, steered: Steered) -> None:
        if steered.claimed:
            self._note(steered, steered.steer(self._now, self._step))

    def _check(self, clocks: Iterable[Steered], *, thorough: bool = False) -> None:
        for steered in clocks:
            if not (self._dry_run and steered.domain.written):
                self._note(steered, steered.check(self._now, self._step, thorough=thorough))

    def _note(self, steered: Steered, changes: int) -> None:
        if changes:
            self._changes |= changes
            if changes & Change.RANGE:
                self.scan_due = True
        if steered.watch_until > self._step:
            self._watched.add(steered)
        if steered.wanted[0] > steered.steps_khz[0]:
            self._floor_raised = bool(self._switch_values)

    def _follow_switches(self) -> None:
        if (values := self._switches.read()) != self._switch_values:
            # Boost can change the top step's real clock and nothing else.
            self._switch_values = values
            self.scan_due = True
            self._check(self.policies, thorough=True)

    def _ensure_journalled(self, domain: Domain) -> bool:
        """The first write makes a place in the journal for every clock, so that it is seldom rewritten."""
        if self.journal.covers(domain):
            return True
        if self._journal_failed:
            return False
        for steered in self._online:
            governors.note_companions(self._sysfs, steered.domain)
        try:
            self.journal.add(steered.domain for steered in self._online)
        except DvfsdError as error:
            self._problems.report("state", "journal", f"{error} Until then, no further policy is steered.")
            self._journal_failed = True
            self._band = None
            return False
        self._problems.clear("state", "journal")
        return True

    def _give_back_unclaimed(self) -> None:
        if self._dry_run:
            return
        released = [s.domain for s in self._online if not s.claimed and s.domain.written]
        if failed := give_back(self._sysfs, released, self._step).failed if released else []:
            self._problems.report("write", "restore", failed[0])
        else:
            self._problems.clear("write", "restore")
