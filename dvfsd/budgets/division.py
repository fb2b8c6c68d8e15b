"""The share that each member should have. Every member works this out from the same record."""

from dvfsd.budgets.record import Record

# Watts that nobody wants let a host rise by up to this factor without having to ask.
_HEADROOM = 1.3


def fair_shares(record: Record) -> dict[str, float]:
    """Each active member has its fallback. The rest goes by priority, in equal parts among equals."""
    active = {name: entry for name, entry in record.members.items() if entry.state == "active"}
    shares = {name: entry.fallback_watts for name, entry in active.items()}
    absent_watts = sum(record.counted_watts(each) for each in record.members.values() if each.state != "active")
    left_watts = record.total_watts - absent_watts - sum(shares.values())
    for factor in (1.0, _HEADROOM):
        for priority in sorted({entry.priority for entry in active.values()}, reverse=True):
            lacks = sorted(
                (factor * entry.wanted_watts - shares[name], name)
                for name, entry in active.items()
                if entry.priority == priority and factor * entry.wanted_watts > shares[name]
            )
            # Whoever lacks least goes first, and what it leaves of its equal part goes to the others.
            for served, (lack_watts, name) in enumerate(lacks):
                part_watts = min(lack_watts, max(left_watts, 0.0) / (len(lacks) - served))
                shares[name] += part_watts
                left_watts -= part_watts
    return shares
