"""A goal given on the command line."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import click

from dvfsd.config import GOAL_KEYS, WorkloadConfig, workload_of

F = TypeVar("F", bound=Callable[..., None])


def goal_options(command: F) -> F:
    click.option("--quantile", metavar="Q", help="For a latency goal. Default: 0.99.")(command)
    click.option("--target", metavar="VALUE", help="Such as 30, 50ms, 5% or 150W.")(command)
    click.option("--goal", metavar="GOAL", help=f"One of {', '.join(GOAL_KEYS)}.")(command)
    return command


def given(keys: Mapping[str, str | None]) -> dict[str, str]:
    return {key: value for key, value in keys.items() if value is not None}


def workload_from(keys: Mapping[str, str], *, simulated: bool = False) -> WorkloadConfig:
    return workload_of(keys, "the options", Path.cwd(), "command", simulated=simulated)


def override(workload: WorkloadConfig, keys: Mapping[str, str]) -> WorkloadConfig:
    """A simulated workload under the options' goal. A target alone keeps the goal that it had."""
    if not keys:
        return workload
    changed = workload_from({"name": workload.name, "goal": workload.aim.goal.name, **keys}, simulated=True)
    return replace(changed, uncore=workload.uncore and GOAL_KEYS[changed.aim.goal.name].steers_uncore)
