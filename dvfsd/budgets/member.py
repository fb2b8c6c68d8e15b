"""One host's side of the protocol. It does no I/O, and takes all time from `now`, on the host's own clock.

The caps of running members add up to no more than the total, because each member keeps four rules:

1. It is always counted for its fallback, and holds anything more on a lease, from when it sent its last write.
2. It lowers its cap before it writes a lower share.
3. It raises its cap only after its own write of the higher share was stored, in a record that had room for it.
4. After a gap in its readings, it raises nothing until each other member has written again or has expired.
"""

import math
from typing import NamedTuple

from dvfsd.budgets.division import fair_shares
from dvfsd.budgets.history import LEASE_S, History
from dvfsd.budgets.record import MOST_MEMBERS, Entry, Record
from dvfsd.core.arrays import clamp
from dvfsd.core.errors import BudgetError
from dvfsd.core.readings import TOLERANCE, PowerNeed

# A lease outlasts two lost renewals.
RENEWAL_S = 4.0
# A lower cap has brought the power down after this long.
SETTLE_S = 0.5
# Wants of more than this many times its share count as equal, since they change nobody's share.
_WANT_CEILING_FACTOR = 1.2
# A want that moves by this factor is written at once.
_WANT_CHANGE_FACTOR = 1.05


class Identity(NamedTuple):
    name: str
    machine: str
    run: str


class Proposal(NamedTuple):
    record: Record
    cap_watts: float  # that it may use once the record is stored


class Member:
    def __init__(self, identity: Identity, fallback_watts: float, priority: int) -> None:
        self.identity, self.fallback_watts, self._priority = identity, fallback_watts, priority
        self.history, self._need = History(), PowerNeed()
        self.is_settled = False  # at its last reading, it had about the share that it should have
        # What the store has confirmed. It is valid while the lease lasts.
        self._granted_watts, self._renewed_at = fallback_watts, -math.inf
        self._in_force_watts = fallback_watts  # the cap that the control loop last took
        self._fading = 0.0, -math.inf  # a higher cap before that, and until when it may still be drawn

    def cap_watts(self, now: float, need: PowerNeed) -> float:
        """For the control loop, which must put it in force before it does anything else."""
        self._need, cap_watts = need, self._leased_watts(now)
        if cap_watts < self._in_force_watts:
            self._fading = self._most_drawn_watts(now), now + SETTLE_S
        self._in_force_watts = cap_watts
        return cap_watts

    def propose(self, stored: Record, now: float, *, leaving: bool = False) -> Proposal | None:
        """From the record as it was just read. None if nothing need be written. Raises BudgetError.

        It may lower the cap, whatever it returns.
        """
        record, name = self._with_silent_marked(self.history.follow(stored, now), now), self.identity.name
        before, was_amended = record.members.get(name), record != stored
        is_own = bool(before and before.run == self.identity.run)
        self._granted_watts = min(self._leased_watts(now), before.share_watts if before and is_own else 0.0)
        if before and not is_own and not self._may_take_over(before):
            return None
        entry = self._entry(before, leaving=leaving)
        record = record._replace(members={**record.members, name: entry})
        if not before or entry.fallback_watts > before.fallback_watts:
            _check_can_join(record)
        fair_watts = fair_shares(record).get(name, 0.0)
        # Rule 2: the cap falls now, and the written share follows only when the power has.
        self._granted_watts = granted_watts = max(min(self._granted_watts, fair_watts), self.fallback_watts)
        # Rule 3: this higher cap is used only after `confirm`.
        cap_watts = max(min(fair_watts, self._room_watts(record, now)), granted_watts)
        entry = entry._replace(share_watts=math.ceil(10 * max(cap_watts, self._most_drawn_watts(now))) / 10)
        self.is_settled = _are_near(granted_watts, fair_watts) and _are_near(entry.share_watts, granted_watts)
        is_due = now - self._renewed_at >= RENEWAL_S or not _are_near(cap_watts, granted_watts)
        if before and is_own and not (was_amended or is_due or _has_changed(before, entry)):
            return None
        return Proposal(record.changed(members={**record.members, name: entry}), cap_watts)

    def confirm(self, proposal: Proposal, sent_at: float) -> None:
        """The store has said that it took the record, which was sent at that time."""
        self._granted_watts, self._renewed_at, self.history.latest = proposal.cap_watts, sent_at, proposal.record

    def _leased_watts(self, now: float) -> float:
        return max(self._granted_watts if now < self._renewed_at + LEASE_S else 0.0, self.fallback_watts)

    def _most_drawn_watts(self, now: float) -> float:
        """The most that the host may be drawing."""
        fading_watts, until = self._fading
        return max(self._in_force_watts, fading_watts if now < until else 0.0)

    def _with_silent_marked(self, record: Record, now: float) -> Record:
        silent = {
            name: entry._replace(state="silent", share_watts=entry.fallback_watts)
            for name, entry in record.members.items()
            if entry.state == "active" and self.history.has_expired(name, now)
        }
        return record._replace(members={**record.members, **silent}) if silent else record

    def _may_take_over(self, entry: Entry) -> bool:
        """An entry under its name that another run wrote. That run may have been killed, or may be a clone's."""
        name = self.identity.name
        if entry.machine != self.identity.machine or (entry.state == "active" and self.history.was_heard(name)):
            raise BudgetError(
                f"another host is a member under the name {name!r}; give this one its own [budgets] name, "
                "or run `dvfsd budget forget` if the other is gone"
            )
        return entry.state != "active"

    def _entry(self, before: Entry | None, *, leaving: bool) -> Entry:
        need, (_, machine, run) = self._need, self.identity
        return Entry(
            machine=machine,
            run=run,
            beat=before.beat + 1 if before else 0,
            state="active" if need.is_capped and not leaving else "stopped",
            priority=self._priority,
            fallback_watts=self.fallback_watts,
            share_watts=0.0,
            wanted_watts=round(need.wanted_watts, 1),
            drawn_watts=round(need.drawn_watts, 1),
            peak_watts=round(need.peak_watts or (before.peak_watts if before else 0.0), 1),
        )

    def _room_watts(self, record: Record, now: float) -> float:
        """What the others leave of the total. By rule 4, that is nothing while any of their shares is in doubt."""
        others = [(name, entry) for name, entry in record.members.items() if name != self.identity.name]
        if not all(self.history.is_accounted_for(name, entry, now) for name, entry in others):
            return 0.0
        return math.floor(10 * (record.total_watts - sum(record.counted_watts(entry) for _, entry in others))) / 10


def _check_can_join(record: Record) -> None:
    if len(record.members) > MOST_MEMBERS:
        raise BudgetError(f"it already has {MOST_MEMBERS} members, which is the limit; divide it into two budgets")
    record.check_fallbacks()


def _are_near(first_watts: float, second_watts: float) -> bool:
    return max(first_watts, second_watts) <= TOLERANCE * min(first_watts, second_watts)


def _has_changed(before: Entry, after: Entry) -> bool:
    """Enough that the others should not wait for its next renewal to learn of it."""
    most_watts = _WANT_CEILING_FACTOR * after.share_watts
    wants = [clamp(entry.wanted_watts, after.fallback_watts, most_watts) for entry in (before, after)]
    is_alike = before.state == after.state and _are_near(before.share_watts, after.share_watts)
    return not is_alike or max(wants) > _WANT_CHANGE_FACTOR * min(wants)
