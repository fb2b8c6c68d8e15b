"""The one gate for what a tenant states: a goal for its own program, and nothing else."""

from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from dvfsd.config import GOAL_KEYS, Aim, Tenancy, workload_of
from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import printable
from dvfsd.core.readings import Source
from dvfsd.goals import GoalSpec
from dvfsd.inputs.document import suggestion

KEYS = ("goal", "target", "quantile")
MOST_CHARACTERS = 256
# It stands where a source's location would, and is never opened.
_DELIVERED = "its own counts"


def admits(rules: Tenancy, name: str) -> bool:
    """A namespace or an account."""
    return any(fnmatchcase(name, pattern) for pattern in rules.admitted)


def too_many(rules: Tenancy, whose: str) -> str:
    return f"{whose} already has {rules.most_each} goals on this host, which is the limit"


def stated_aim(keys: Mapping[str, object], rules: Tenancy, place: str, inbox: Source | None = None) -> Aim:
    """A goal that reads a source reads `inbox`. Raises ConfigError."""
    for key, value in keys.items():
        if key not in KEYS:
            raise ConfigError(printable(f"{place}: {key[:40]}: only the administrator may set this"))
        if not isinstance(value, str) or len(value) > MOST_CHARACTERS:
            raise ConfigError(f"{place}: {key}: must be text of at most {MOST_CHARACTERS} characters")
    name = str(keys.get("goal", GoalSpec.name)).strip().lower()
    if name not in rules.goals:
        remedy = (
            suggestion(name, rules.goals) if name not in GOAL_KEYS else f"choose from {', '.join(rules.goals)}"
        )
        raise ConfigError(printable(f"{place}: goal: {name!r} is not allowed here; {remedy}"))
    goal = GOAL_KEYS[name]
    if inbox and not goal.reads:
        raise ConfigError(f"{place}: the goal {name!r} reads no metric; remove it, or set another goal")
    if not inbox and goal.reads and not goal.default_source:
        raise ConfigError(f"{place}: the goal {name!r} needs a {goal.reads} from the program; name its metric")
    aim = workload_of(keys, place, Path("/"), place, simulated=bool(inbox)).aim
    return delivered_to(aim, inbox) if inbox else aim


def delivered_to(aim: Aim, inbox: Source) -> Aim:
    """Of a goal that reads a source."""
    assert aim.source
    quantile = aim.goal.options.get("quantile", aim.source.quantile)
    target_s = (aim.goal.target or 0.0) if aim.source.histogram else 0.0
    source = replace(aim.source, location=_DELIVERED, inbox=inbox, target_s=target_s, quantile=quantile)
    return replace(aim, source=source)
