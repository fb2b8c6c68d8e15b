"""The status as a screen."""

from collections.abc import Mapping
from typing import Any

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.text import Text

from dvfsd.cli import _budget_view
from dvfsd.cli._means_words import advice_rows, means_rows
from dvfsd.cli._output import plain, table
from dvfsd.core.units import JOULES, WATTS, Quantity, figure, parse_cpus, percent, show_in_base_unit

_STYLES = {"met": "green", "idle": "dim", "starting": "dim", "starved": "cyan", "missed": "red", "no_data": "red"}
_MEANINGS = {
    "demand_hertz": ", summed over {count} CPUs",
    "stall_ratio": " of the time ignores the clock",
    "power_slope_ratio": " more power for 100 % more clock",
}


def title(status: Mapping[str, Any]) -> Text:
    modes = {"simulated": "simulated host", "dry_run": "dry run", "on_battery": "on battery", "idle": "idle"}
    facts = [f"dvfsd {status['version']}", *(words for key, words in modes.items() if status[key])]
    facts += [f"{figure(watts)} W {origin}" for origin, watts in status["power_watts"].items()] or [
        "watts follow within 10 s"
    ]
    parts = {"dram": "DRAM", "node": "whole node"}
    facts += [f"{parts[part]} {figure(watts)} W" for part, watts in status.get("platform_watts", {}).items()]
    facts += [f"{status['temperature_celsius']:.0f} °C"] if status["temperature_celsius"] else []
    return plain(", ".join(facts), "bold")


def saving_lines(status: Mapping[str, Any]) -> list[Text]:
    if not (saving := status.get("saving")):
        return [plain('saving: not measured; set holdback = "2%" to measure it', "dim")]
    if not saving["metered"]:
        return [plain("saving: cannot be measured, since there is no energy meter", "yellow")]
    label = "placebo saving" if status["dry_run"] else "saving"
    if watts := saving["watts"]:
        doubt = ", which may be none" if watts["low"] <= 0 <= watts["high"] else ""
        lines = [f"{label}: {_interval(watts, WATTS)} of the host's {WATTS.show(saving['host_watts'])}{doubt}"]
    else:
        lines = [f"{label}: not yet known; {saving['pairs']} of {saving['pairs_needed']} pairs of blocks compared"]
    lines += [
        f"  for each item of {name}: {_interval(j, JOULES)}" for name, j in saving["joules_per_item"].items()
    ]
    for name, ratio in saving.get("work_ratio", {}).items():
        value, low, high = (percent(ratio[key]) for key in ("value", "low", "high"))
        lines.append(f"  {name} does {value} ({low} to {high}) of the work that it does under the host's settings")
    if watts and (covers := saving.get("meter_covers")):
        uncounted = "" if saving["work_ratio"] else "; no work is counted, so it may not be equal"
        lines.append(f"  the meter covers: {covers}{uncounted}")
    if total := saving["total_joules"]:
        lines.append(f"  so far: {_interval(total, JOULES)}; the ranges are 95 % intervals")
    return list(map(plain, lines))


def _interval(interval: Mapping[str, float], kind: Quantity) -> str:
    return "{} ({} to {})".format(*(kind.show(interval[key]) for key in ("value", "low", "high")))


def _forecast(forecast: Mapping[str, Any]) -> str:
    low, high = (percent(forecast["ratio"][key]) for key in ("low", "high"))
    watts = forecast["watts"] and " ({} to {})".format(
        *(WATTS.show(forecast["watts"][key]) for key in ("low", "high"))
    )
    return f"would save {low} to {high}{watts or ''}, a model's estimate"


def view(status: Mapping[str, Any]) -> Group:
    parts: list[RenderableType] = [title(status), *saving_lines(status), *_budget_view.status_lines(status)]
    if forecast := status.get("forecast"):
        parts.append(plain(f"forecast of CPU power: {_forecast(forecast)}"))
    parts += [plain(f"problem: {problem}", "yellow") for problem in status["problems"]]
    for workload in status["workloads"]:
        parts += ["", *_workload(workload)]
    if hidden := status.get("hidden_workloads"):
        parts += ["", plain(f"{hidden} of other tenants' workloads are shown only to root.", "dim")]
    if (budget := status.get("budget")) and budget["record"]:
        parts += ["", _budget_view.members_table(budget["record"]), ""]
    parts += _energy_lines(status)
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
        hands_off = ", hands off" if uncore["hands_off"] else ""
        parts.append(plain(f"uncore {uncore['package']}: at most {ceiling}{hands_off}"))
    return Group(*parts)


def _band(row: Mapping[str, Any]) -> str:
    return f"{row['floor_hertz'] / 1e9:.2f}-{row['ceiling_hertz'] / 1e9:.2f} GHz"


def heading(workload: Mapping[str, Any]) -> Text:
    unit, state = workload["unit"], workload["state"]
    target = f" {show_in_base_unit(workload['target'], unit)}" if workload["target"] else ""
    where = f" on CPUs {workload['cpus']}" if workload["cpus"] else ""
    where = f" for {program['name']}" if (program := workload.get("program")) else where
    return Text.assemble(
        plain(workload["name"], "bold"),
        plain(f": {workload['goal']}{target}{where}  "),
        plain(state.replace("_", " ").upper(), _STYLES.get(state, "yellow")),
        plain(" (dry run)" if workload.get("dry_run") else ""),
    )


def program_rows(workload: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Where a program runs, how it gets its speed, who holds its clocks up, and what would end that."""
    if not (program := workload.get("program")):
        return []
    where = (
        f"CPUs {program['runs_on']}, keeping {program['busy_cpus']:.1f} busy" if program["runs_on"] else "no CPU"
    )
    rows = [("runs on", f"{where}; a CPU quota throttles it" if program["throttled"] else where)]
    if workload.get("dry_run"):
        return rows
    rows += means_rows(program)
    if holders := [f"{by['name']} ({percent(by['work_ratio'])} of its work)" for by in program["held_up_by"]]:
        rows.append(("held up by", ", ".join(holders)))
    return rows + advice_rows(program)


def _energy_lines(status: Mapping[str, Any]) -> list[Text]:
    joules, names = status.get("estimated_joules", {}), {"ended": "workloads that have ended"}
    parts = [f"{names.get(name, name)} {JOULES.show(part)}" for name, part in joules.items() if part]
    return [plain(f"other energy (an estimate): {', '.join(parts)}", "dim")] if parts else []


def _workload(workload: Mapping[str, Any]) -> list[RenderableType]:
    unit, count = workload["unit"], len(parse_cpus(workload["cpus"]))
    rows = [("band", _band(workload))] if workload["cpus"] else []
    if workload["value"] is not None:
        rows.append(("achieved", show_in_base_unit(workload["value"], unit)))
    if workload["attainment"] is not None:
        rows.append(("attainment", f"{100 * workload['attainment']:.1f} %"))
    rows += program_rows(workload)
    if forecast := workload.get("forecast"):
        rows.append(("forecast", _forecast(forecast)))
    if (joules := workload.get("estimated_joules")) is not None:
        rows.append(("energy", f"about {JOULES.show(joules)} so far (an estimate)"))
    for name, estimate in workload["estimates"].items():
        label, unit = (
            (name.removesuffix("_per_second"), "per_second")
            if name.endswith("_per_second")
            else name.rsplit("_", 1)
        )
        value, stddev = (show_in_base_unit(estimate[key], unit) for key in ("value", "stddev"))
        meaning = _MEANINGS.get(name, "").format(count=count) if count > 1 or label != "demand" else ""
        rows.append((label.replace("_", " "), f"{value} ± {stddev}{meaning}"))
    rows += [
        ("filter", f"{name} fits poorly") for name, health in workload["filters"].items() if not health["healthy"]
    ]
    body = Group(plain(workload["reason"]), *(plain(f"{label:12}{value}") for label, value in rows))
    return [heading(workload), Padding.indent(body, 2)]
