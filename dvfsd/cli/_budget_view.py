"""A budget in words."""

from collections.abc import Mapping
from typing import Any

from rich.table import Table
from rich.text import Text

from dvfsd.cli._output import plain, table
from dvfsd.core.units import WATTS

_ABSENCES = {"silent": "silent, and counted at their fallback", "stopped": "stopped, and counted at their peak"}


def overview(name: str, record: Mapping[str, Any]) -> str:
    total, shares, drawn = (WATTS.show(record[f"{key}_watts"]) for key in ("total", "shares", "drawn"))
    return f"budget {name}: {total} in all; {shares} shared out to {len(record['members'])} hosts; {drawn} drawn"


def warnings(record: Mapping[str, Any]) -> list[Text]:
    lines = []
    for state, meaning in _ABSENCES.items():
        if names := [member["name"] for member in record["members"] if member["state"] == state]:
            lines.append(f"{meaning}: {', '.join(names)}")
    return [plain(line, "yellow") for line in lines]


def status_lines(status: Mapping[str, Any]) -> list[Text]:
    if not (budget := status.get("budget")):
        return []
    share, fallback = (
        WATTS.show(budget[key] or budget["fallback_watts"]) for key in ("share_watts", "fallback_watts")
    )
    own = plain(f"  this host's share is {share}, and its fallback is {fallback}")
    if budget.get("only_watches"):
        own = plain(f"  a dry run or a simulated host does not join, and keeps to its fallback of {fallback}")
    if not (record := budget["record"]):
        return [plain("budget: no usable record has been read yet", "yellow"), own]
    stale = "" if budget["store_up"] else ", when the store last answered"
    return [plain(overview(budget["name"], record) + stale), own, *warnings(record)]


def members_table(record: Mapping[str, Any]) -> Table:
    keys = ("fallback_watts", "share_watts", "wanted_watts", "drawn_watts")
    rows = (
        (
            each["name"],
            each["state"],
            str(each["priority"]),
            *("" if each[key] is None else f"{each[key]:.0f}" for key in keys),
        )
        for each in record["members"]
    )
    return table(("host", "state", "priority", "fallback W", "share W", "wanted W", "drawn W"), rows, left=2)
