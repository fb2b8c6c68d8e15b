"""A budget as plain data, for `dvfsd budget show` and the status."""

from typing import Any

from dvfsd.budgets.record import Record


def summary(record: Record) -> dict[str, Any]:
    """What a member that is not active draws is not known, so it is left out of the sum."""
    members = [
        {
            "name": name,
            "state": entry.state,
            "priority": entry.priority,
            "fallback_watts": entry.fallback_watts,
            "share_watts": record.counted_watts(entry),
            "wanted_watts": entry.wanted_watts if entry.state == "active" else None,
            "drawn_watts": entry.drawn_watts if entry.state == "active" else None,
        }
        for name, entry in sorted(record.members.items())
    ]
    entries = record.members.values()
    return {
        "total_watts": record.total_watts,
        "shares_watts": round(sum(map(record.counted_watts, entries)), 1),
        "drawn_watts": round(sum(entry.drawn_watts for entry in entries if entry.state == "active"), 1),
        "members": members,
    }
