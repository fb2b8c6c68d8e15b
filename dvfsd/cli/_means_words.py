"""How a program gets its speed, in words. Each function takes a `program` of the status."""

from collections.abc import Mapping
from typing import Any

from dvfsd.core.means import STEERS
from dvfsd.core.units import percent

_NOUNS = {"uclamp": "clamp", "pool": "pool"}


def means_rows(program: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Empty if it asks for nothing but the clocks."""
    # A service of an earlier release may be answering.
    if program.get("steer", "clocks") == "clocks":
        return []
    means = "the limits of the clocks where it runs"
    if program["means"] == "pool":
        means = f"a pool of CPUs {program['pool']}"
    elif program["means"] == "uclamp":
        means = f"a clamp at {percent(program['clamp_ratio'])} of the top step"
    return [("steered by", means), *_unavailable(program["unavailable"])]


def means_sentences(subject: str, program: Mapping[str, Any]) -> str:
    if not (rows := means_rows(program)):
        return ""
    (_, means), *unavailable = rows
    lacks = "".join(f" It had {label}: {text}." for label, text in unavailable)
    return f"{subject} was last steered by {means}.{lacks}"


def advice_rows(program: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What another `steer` would give it, or why that would give nothing."""
    if not (prospect := program.get("under_auto")) or prospect["means"] in STEERS[program["steer"]]:
        return []
    if prospect["means"] == "clocks":
        unasked = prospect["unavailable"].keys() - program["unavailable"].keys()
        return _unavailable({means: text for means, text in prospect["unavailable"].items() if means in unasked})
    advice = f'set steer = "auto", which lets it have a {_NOUNS[prospect["means"]]}'
    if prospect["needs_opt_in"]:
        advice += "; first let dvfsd write to cgroups, as `dvfsd doctor` says"
    return [("to save", advice)]


def _unavailable(obstacles: Mapping[str, str]) -> list[tuple[str, str]]:
    return [(f"no {_NOUNS[means]}", text) for means, text in obstacles.items()]
