"""Comparisons with the rival governors, as tables, JSON and parts of a report."""

from collections.abc import Sequence
from typing import Any

from dvfsd.analysis.report import Part
from dvfsd.config import WorkloadConfig
from dvfsd.goals import GOALS, GoalSpec
from dvfsd.inputs.units import figure
from dvfsd_sim.compare import RIVALS, Comparison

FOOTNOTE = (
    "Simulated. Costs are against 100 for the host's own governor; lower is better. * missed the goal. "
    "The best fixed step and the oracle are chosen with hindsight."
)


def target_text(goal: GoalSpec) -> str:
    kind = GOALS[goal.name].target_type if goal.name in GOALS else None
    return kind.show(goal.target) if kind and goal.target else ""


def workload_text(workload: WorkloadConfig) -> str:
    return f"{workload.aim.goal.name} {target_text(workload.aim.goal)}".strip()


def as_data(comparison: Comparison) -> dict[str, Any]:
    goal, ours = comparison.scenario.workload.aim.goal, comparison.scores["dvfsd"]
    return {
        "scenario": comparison.scenario.name,
        "goal": goal.name,
        "target": goal.target,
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
    return [["governor", "watts", ours.cost_name, ours.miss_name, f"at most {ours.allowed:g}"]] + [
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


def as_part(comparison: Comparison, file_format: str = "svg") -> Part:
    from dvfsd.analysis.charts import Point, Scatter, draw

    scenario, ours = comparison.scenario, comparison.scores["dvfsd"]
    points = [
        Point(name, 100 * comparison.relative_cost(name), s.miss, s.met) for name, s in comparison.scores.items()
    ]
    scatter = Scatter(points, f"{ours.cost_name}, with {scenario.governor} at 100", ours.miss_name, ours.allowed)
    chart = draw(comparison.timeline.columns(), comparison.timeline.top_khz, scatter, file_format)
    notes = list(filter(None, [scenario.description, FOOTNOTE]))
    return Part(f"{scenario.name}: {workload_text(scenario.workload)}", notes, chart, detail_rows(comparison))
