"""A goal and its outcome, in the words that every report opens with."""

from dvfsd.config import GOAL_KEYS
from dvfsd.core.units import percent
from dvfsd.goals import GoalSpec


def target_text(goal: GoalSpec) -> str:
    kind = GOAL_KEYS[goal.name].target_type if goal.name in GOAL_KEYS else None
    return kind.show(goal.target) if kind and goal.target else ""


def goal_text(goal: GoalSpec) -> str:
    return f"{goal.name} {target_text(goal)}".strip()


def promise(goal: GoalSpec) -> str:
    target = target_text(goal)
    promises = {
        "demand": f"a p99 within {percent(goal.options.get('tolerance', 0.15))} of the host's own",
        "throughput": f"at least {target}",
        "latency": f"{100 * goal.options.get('quantile', 0.99):g} % of requests within {target}",
        "slowdown": f"at most {target} slower than the top step",
        "power": f"at most {target}",
    }
    return promises.get(goal.name, goal_text(goal))


def change_text(change: float, noun: str) -> str:
    return f"{percent(abs(change))} {'less' if change <= 0 else 'more'} {noun}"


def headline(goal: GoalSpec, met: bool | None, saving: str) -> str:
    outcome = {True: "was met", False: "was missed", None: "was not measured"}[met]
    return f"The goal, {promise(goal)}, {outcome}, and {saving}."
