"""The status as a screen."""

from collections.abc import Mapping
from typing import Any

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.text import Text

from dvfsd.cli._output import plain, table
from dvfsd.inputs.units import figure, show_in_base_unit

_STYLES = {"met": "green", "idle": "dim", "starting": "dim", "starved": "cyan", "missed": "red", "no_data": "red"}


def view(status: Mapping[str, Any]) -> Group:
    modes = {"simulated": "simulated host", "dry_run": "dry run", "on_battery": "on battery", "idle": "idle"}
    facts = [f"dvfsd {status['version']}", *(words for key, words in modes.items() if status[key])]
    facts += [f"{figure(watts)} W {origin}" for origin, watts in status["power_watts"].items()] or [
        "watts follow within 10 s"
    ]
    facts += [f"{status['temperature_celsius']:.0f} °C"] if status["temperature_celsius"] else []
    parts: list[RenderableType] = [plain(", ".join(facts), "bold")]
    parts += [plain(f"problem: {problem}", "yellow") for problem in status["problems"]]
    for workload in status["workloads"]:
        parts += ["", *_workload(workload)]
    rows = (
        (
            policy["policy"],
            policy["cpus"],
            _band(policy),
            f"{policy['delivered_hertz'] / 1e9:.2f} GHz" if "delivered_hertz" in policy else "",
            f"{100 * policy['utilisation_ratio']:.0f} %" if "utilisation_ratio" in policy else "",
            "hands off" if policy["hands_off"] else policy["power_model"],
        )
        for policy in status["policies"]
    )
    parts += ["", table(("policy", "CPUs", "band", "delivered", "busy", "power model"), rows, left=2)]
    for policy in status["policies"]:
        if policy.get("limited_by"):
            ceiling = f"{policy['effective_ceiling_hertz'] / 1e9:.2f} GHz"
            parts.append(
                plain(f"policy {policy['policy']}: at most {ceiling}; limited by {policy['limited_by']}", "yellow")
            )
    for uncore in status.get("uncores", ()):
        ceiling = f"{uncore['ceiling_hertz'] / 1e9:.2f} of {uncore['top_hertz'] / 1e9:.2f} GHz"
        parts.append(plain(f"uncore {uncore['package']}: at most {ceiling}{', hands off' * uncore['hands_off']}"))
    return Group(*parts)


def _band(row: Mapping[str, Any]) -> str:
    return f"{row['floor_hertz'] / 1e9:.2f}-{row['ceiling_hertz'] / 1e9:.2f} GHz"


def _workload(workload: Mapping[str, Any]) -> list[RenderableType]:
    unit, state = workload["unit"], workload["state"]
    target = f" {show_in_base_unit(workload['target'], unit)}" if workload["target"] else ""
    heading = Text.assemble(
        plain(workload["name"], "bold"),
        plain(f": {workload['goal']}{target}{' on CPUs ' * bool(workload['cpus'])}{workload['cpus']}  "),
        plain(state.replace("_", " ").upper(), _STYLES.get(state, "yellow")),
    )
    rows = [("band", _band(workload))] if workload["cpus"] else []
    if workload["value"] is not None:
        rows.append(("achieved", show_in_base_unit(workload["value"], unit)))
    if workload["attainment"] is not None:
        rows.append(("attainment", f"{100 * workload['attainment']:.1f} %"))
    for name, estimate in workload["estimates"].items():
        label, unit = (
            (name.removesuffix("_per_second"), "per_second")
            if name.endswith("_per_second")
            else name.rsplit("_", 1)
        )
        value, stddev = (show_in_base_unit(estimate[key], unit) for key in ("value", "stddev"))
        rows.append((label.replace("_", " "), f"{value} ± {stddev}"))
    rows += [
        ("filter", f"{name} fits poorly") for name, health in workload["filters"].items() if not health["healthy"]
    ]
    body = Group(plain(workload["reason"]), *(plain(f"{label:12}{value}") for label, value in rows))
    return [heading, Padding(body, (0, 0, 0, 2), expand=False)]
