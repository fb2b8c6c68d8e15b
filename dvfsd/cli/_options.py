"""Options that several commands share. Imports nothing heavy."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from dvfsd.core.units import DURATION_S

FILE = click.Path(dir_okay=False, path_type=Path)


class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """An option that one of the configuration's own parsers reads."""

    def __init__(self, name: str, parse: Callable[[object], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def duration(least_s: float, most_s: float = DURATION_S.most) -> Parsed:
    return Parsed("TIME", replace(DURATION_S, least=least_s, most=most_s))


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
report_option = click.option("--report", type=FILE, metavar="FILE.html", help="Also write a page with charts.")
seed_option = click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed the random choices."
)
config_option = click.option(
    "--config", "config_path", type=FILE, metavar="FILE", help="Default: /etc/dvfsd/dvfsd.toml, if it exists."
)
simulate_option = click.option(
    "--simulate",
    "scenario",
    is_flag=False,
    flag_value="",
    default=None,
    metavar="[SCENARIO]",
    help="Use a simulated host: a built-in scenario or a TOML file.",
)


def print_json(result: object) -> None:
    click.echo(json.dumps(_finite(result), indent=2))


def _finite(value: object) -> object:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
