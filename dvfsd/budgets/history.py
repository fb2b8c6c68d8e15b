"""What one member has seen of the record over time: who has fallen silent, and whether it has been restored."""

import math

from dvfsd.budgets.record import Entry, Record

# A member may use its share for this long after it sent the write that renewed it.
LEASE_S = 15.0
# The others wait this long, which leaves it time for a step and for clocks that run at different rates.
EXPIRY_S = LEASE_S + 3.0
# If the store went unread for longer than this, it may have been restored from a backup meanwhile.
GAP_S = 3.5


class History:
    def __init__(self) -> None:
        self.latest: Record | None = None
        self._read_at = -math.inf
        self._beats: dict[
            str, tuple[tuple[str, int], float]
        ] = {}  # each member's last, and when it was first seen
        self._heard: set[str] = set()  # the members that have written since the last gap

    def follow(self, record: Record, now: float) -> Record:
        """Takes a record that has just been read. Returns it with what a restore has lost put back."""
        last_seen, is_after_gap, self._read_at = self.latest, now - self._read_at > GAP_S, now
        if last_seen and (
            record.serial < last_seen.serial or (record.id, record.restores) != (last_seen.id, last_seen.restores)
        ):
            record, is_after_gap = _repaired(record, last_seen), True
        if is_after_gap:
            self._beats, self._heard = {}, set()
        for name, entry in record.members.items():
            if name not in self._beats or self._beats[name][0] != (entry.run, entry.beat):
                self._beats[name] = (entry.run, entry.beat), now
                if not is_after_gap:
                    self._heard.add(name)
        self.latest = record
        return record

    def was_heard(self, name: str) -> bool:
        return name in self._heard

    def has_expired(self, name: str, now: float) -> bool:
        """Whether any lease that it had is surely over."""
        return now - self._beats[name][1] >= EXPIRY_S

    def is_accounted_for(self, name: str, entry: Entry, now: float) -> bool:
        """Whether its entry surely covers its cap. After a restore, the record may have lost its share."""
        return entry.state == "stopped" or name in self._heard or self.has_expired(name, now)


def _repaired(record: Record, last_seen: Record) -> Record:
    """Hosts that joined after the backup still draw their fallback, and a total that was lowered still holds."""
    repaired = record._replace(members={**last_seen.members, **record.members})
    # If the budget was made anew, or another member has already repaired this restore, its total stands.
    if record.id != last_seen.id or (record.serial >= last_seen.serial and record.restores > last_seen.restores):
        return repaired
    return repaired._replace(
        total_watts=min(record.total_watts, last_seen.total_watts),
        serial=max(record.serial, last_seen.serial),
        restores=max(record.restores, last_seen.restores) + 1,
    )
