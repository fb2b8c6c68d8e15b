"""The tables that let tenants state goals: [exec], [slurm] and [kubernetes]."""

import re
from collections.abc import Callable
from dataclasses import replace

from dvfsd.config.schema import GOAL_KEYS, Aim, Tenancy
from dvfsd.inputs.document import Section, flag, list_of, one_of, text

# A tenant has no cap, and a Slurm job has no source.
_GOALS = ("demand", "slowdown", "throughput", "latency")
_USUAL = {
    "exec": Tenancy(_GOALS, 16, group="dvfsd"),
    "slurm": Tenancy(_GOALS[:2], 64),
    "kubernetes": Tenancy(_GOALS, 64),
}
ORIGINS = tuple(_USUAL)


def read_tenancy(
    top: Section, origin: str, before: Tenancy | None, read_aim: Callable[[dict[str, str]], Aim]
) -> Tenancy | None:
    """The table switches its origin on. Its keys replace those of the files before it."""
    section, old = top.table(origin), before or _USUAL[origin]
    new = replace(
        old,
        goals=section.get("goals", list_of(one_of(_USUAL[origin].goals)), old.goals),
        most_each=section.get("most_each", _count, old.most_each),
    )
    if origin == "exec":
        new = replace(new, group=section.get("group", lambda value: text(str(value)), old.group))
    elif origin == "slurm":
        new = replace(
            new,
            admitted=section.get("accounts", list_of(text), old.admitted),
            default=section.get("default", lambda value: _default(value, read_aim), old.default),
        )
    else:
        new = replace(
            new,
            admitted=section.get("namespaces", list_of(text), old.admitted),
            node=section.get("node", text, old.node),
            kubeconfig=section.get("kubeconfig", lambda value: str(section.path(value)), old.kubeconfig),
        )
    return new if section.get("enabled", flag, top.has(origin) or before is not None) else None


def job_goal_keys(words: str) -> dict[str, str] | None:
    """From "slowdown:5%". None for "off"."""
    goal, colon, target = words.partition(":")
    if goal.lower() in ("off", "none") and not colon:
        return None
    return {"goal": goal, "target": target} if colon else {"goal": goal}


def _default(value: object, read_aim: Callable[[dict[str, str]], Aim]) -> Aim | None:
    if not (keys := job_goal_keys(text(value))):
        return None
    goal = GOAL_KEYS[one_of(_USUAL["slurm"].goals)(keys["goal"])]
    if bool(goal.target_type) != ("target" in keys):
        raise ValueError(f'{value!r} is not a goal for a job; write "slowdown:5%", "demand" or "off"')
    return read_aim(keys)


def _count(value: object) -> int:
    if isinstance(value, bool) or not re.fullmatch(r"[1-9]\d{0,5}", str(value).strip()):
        raise ValueError(f"{value!r} is not a whole number above 0; write it like 16")
    return int(str(value))
