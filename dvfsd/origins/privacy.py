"""What of the status one user may see: all of the host's, and of the tenants' only their own."""

from typing import Any

_OTHERS = "another tenant"


def shown_to(status: dict[str, Any], uid: int | None) -> dict[str, Any]:
    """With no `uid`, to a stranger."""
    hidden = {row["name"] for row in status["workloads"] if is_hidden(row, uid)}
    if not hidden:
        return status
    rows = [_without(row, hidden) for row in status["workloads"] if row["name"] not in hidden]
    return status | {"workloads": rows, "hidden_workloads": len(hidden)}


def is_hidden(row: dict[str, Any], uid: int | None) -> bool:
    return bool(row["tenant"]) and (uid is None or row["tenant"]["uid"] != uid)


def _without(row: dict[str, Any], hidden: set[str]) -> dict[str, Any]:
    if not (program := row["program"]):
        return row
    holders = [by | {"name": _OTHERS} if by["name"] in hidden else by for by in program["held_up_by"]]
    return row | {"program": program | {"held_up_by": holders}}
