"""A budget as it is stored: one JSON object, which is only ever replaced whole, by compare-and-swap."""

import json
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args, get_type_hints

from dvfsd.core.errors import BudgetError
from dvfsd.core.units import WATTS

VERSION = 1
# Every member rewrites the one record, so the conflicts between their writes grow with the square of their number.
MOST_MEMBERS = 64
_LARGEST_NUMBER = 2**53

MemberState = Literal["active", "silent", "stopped"]


class Entry(NamedTuple):
    """One member. Others may only mark it as silent, which takes its share away."""

    machine: str  # tells it from another host of the same name
    run: str  # differs each time that its dvfsd starts
    beat: int  # rises with each of its writes, and renews its lease
    state: MemberState
    priority: int
    fallback_watts: float
    share_watts: float  # its cap is no higher than this
    wanted_watts: float
    drawn_watts: float
    peak_watts: float  # what it would draw with no cap; 0 until that is known


class Record(NamedTuple):
    id: str  # differs if the budget is deleted and made again
    total_watts: float
    members: Mapping[str, Entry] = {}  # by host name
    serial: int = 0  # rises with every write, so a lower one shows a restore from a backup
    restores: int = 0  # how many of those the members have noticed

    @property
    def fallbacks_watts(self) -> float:
        return sum(entry.fallback_watts for entry in self.members.values())

    def counted_watts(self, entry: Entry) -> float:
        """What the others must leave for that member."""
        if entry.state != "stopped":
            return max(entry.share_watts, entry.fallback_watts)
        # A host that has never been busy is taken to be like the largest one that has.
        peak_watts = entry.peak_watts or max(other.peak_watts for other in self.members.values())
        return max(peak_watts, entry.share_watts, entry.fallback_watts)

    def changed(self, **fields: Any) -> "Record":
        """The record that follows this one."""
        return self._replace(serial=self.serial + 1, **fields)

    def check_fallbacks(self) -> None:
        if self.fallbacks_watts > self.total_watts:
            total, fallbacks = map(WATTS.show, (self.total_watts, self.fallbacks_watts))
            raise BudgetError(
                f"a total of {total} is less than the members' fallbacks, which add up to {fallbacks}; "
                "give a higher total, lower some fallbacks, or forget hosts that are gone"
            )


def encode(record: Record) -> str:
    members = {name: entry._asdict() for name, entry in record.members.items()}
    return json.dumps({"version": VERSION, **record._asdict(), "members": members}, separators=(",", ":"))


def decode(text: str) -> Record:
    """Raises BudgetError."""
    try:
        fields = json.loads(text)
        if type(version := fields.pop("version")) is int and version > VERSION:
            raise BudgetError(f"its record has format version {version}, and is left alone; upgrade dvfsd here")
        record = Record(**fields | {"members": {name: Entry(**each) for name, each in fields["members"].items()}})
        is_sound = version == VERSION and fields.keys() == set(Record._fields) and _is_sound(record)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        is_sound = False
    if not is_sound:
        raise BudgetError(
            "its record is damaged, and is left alone; delete its etcd key /dvfsd/budgets/NAME or its ConfigMap "
            "dvfsd-budget-NAME, and set its total again"
        )
    return record


_ENTRY_TYPES = tuple(get_type_hints(Entry).values())


def _is_sound(record: Record) -> bool:
    head = zip(
        (record.id, record.total_watts, record.serial, record.restores), (str, float, int, int), strict=True
    )
    entries = (pair for entry in record.members.values() for pair in zip(entry, _ENTRY_TYPES, strict=True))
    return all(_fits(*pair) for pairs in (head, entries) for pair in pairs)


def _fits(value: Any, kind: object) -> bool:
    if kind is float:
        return type(value) in (int, float) and 0 <= value < _LARGEST_NUMBER
    if kind is int:
        return type(value) is int and abs(value) < _LARGEST_NUMBER
    return type(value) is str and (kind is str or value in get_args(kind))
