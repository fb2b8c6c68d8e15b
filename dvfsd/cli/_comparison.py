"""Comparisons with the rival governors, as tables, JSON and parts of a report."""

from collections.abc import Sequence
from typing import Any

from dvfsd.analysis.report import Part
from dvfsd.analysis.wording import change_text, headline, target_text
from dvfsd.config import WorkloadConfig
from dvfsd.inputs.units import figure, percent
from dvfsd_sim.compare import RIVALS, Comparison

FOOTNOTE = (
    "Simulated. Costs are against 100 for the host's own governor; lower is better. * missed the goal. "
    "The best fixed step and the oracle are chosen with hindsight."
)


def saving_text(comparison: Comparison) -> str:
    scores, host = comparison.scores, comparison.scenario.governor
    if comparison.goal.name == "power":
        work, power = (
            percent(1 / comparison.relative_cost("dvfsd")),
            percent(scores["dvfsd"].watts / scores[host].watts),
        )
        return f"dvfsd did {work} of {host}'s work on {power} of its power"
    noun = scores["dvfsd"].cost_name.replace("/", " for each ")
    return f"dvfsd used {change_text(comparison.relative_cost('dvfsd') - 1, noun)} than {host}"


def lead(comparison: Comparison) -> str:
    return headline(comparison.goal, comparison.scores["dvfsd"].met, f"{saving_text(comparison)} (simulated)")


def workload_text(workload: WorkloadConfig) -> str:
    return f"{workload.aim.goal.name} {target_text(workload.aim.goal)}".strip()


def as_data(comparison: Comparison) -> dict[str, Any]:
    goal, ours = comparison.scenario.workload.aim.goal, comparison.scores["dvfsd"]
    return {
        "scenario": comparison.scenario.name,
        "goal": goal.name,
        "target": goal.target,
        "summary": lead(comparison),
        "baseline": comparison.scenario.governor,
        "cost_name": ours.cost_name,
        "miss_name": ours.miss_name,
        "miss_allowed": ours.allowed,
        "governors": {
            name: {
                "watts": score.watts,
                "relative_cost": comparison.relative_cost(name),
                "miss": score.miss,
                "met": score.met,
            }
            for name, score in comparison.scores.items()
        },
    }


def detail_rows(comparison: Comparison) -> list[list[str]]:
    ours = comparison.scores["dvfsd"]
    return [
        [
            "governor",
            "watts",
            f"{ours.cost_name} (host: 100)",
            f"{ours.miss_name} (limit {ours.allowed:g})",
            "goal",
        ]
    ] + [
        [
            name,
            figure(s.watts),
            f"{100 * comparison.relative_cost(name):.1f}",
            f"{s.miss:z.2f}",
            "met" if s.met else "missed*",
        ]
        for name, s in comparison.scores.items()
    ]


def overview_rows(comparisons: Sequence[Comparison]) -> list[list[str]]:
    """A row for each scenario. The kernel's governors are cut to their usual abbreviations to fit 80 columns."""
    short = {
        "performance": "perf",
        "powersave": "psave",
        "ondemand": "ondem",
        "conservative": "cons",
        "schedutil": "sched",
    }
    published = ("POET", "PEGASUS")
    names = ["dvfsd", *(name for name in RIVALS if name not in published)]
    rows = [["scenario", "goal", *(short.get(name, name.removeprefix("best ")) for name in names), "paper"]]
    for comparison in comparisons:
        paper = next((name for name in published if name in comparison.scores), "")
        cells = [
            f"{100 * comparison.relative_cost(name):.0f}{' ' if comparison.scores[name].met else '*'}"
            if name in comparison.scores
            else "- "
            for name in (*names, paper)
        ]
        rows.append([comparison.scenario.name, workload_text(comparison.scenario.workload), *cells])
    return rows


def as_part(comparison: Comparison) -> Part:
    from dvfsd.analysis.charts import Point, Scatter, draw, draw_outcome

    scenario, ours = comparison.scenario, comparison.scores["dvfsd"]
    points = [
        Point(name, 100 * comparison.relative_cost(name), s.miss, s.met) for name, s in comparison.scores.items()
    ]
    scatter = Scatter(points, f"{ours.cost_name}, with {scenario.governor} at 100", ours.miss_name, ours.allowed)
    chart = draw(comparison.timeline.columns(), comparison.timeline.top_khz, scatter)
    notes = list(filter(None, [scenario.description, FOOTNOTE]))
    name = f"{scenario.name}: {workload_text(scenario.workload)}"
    return Part(name, lead(comparison), draw_outcome(comparison.outcome), detail_rows(comparison), notes, chart)
