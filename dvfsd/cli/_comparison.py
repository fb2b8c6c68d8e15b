"""Comparisons with the rival governors, as tables, JSON and parts of a report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dvfsd.analysis.report import Part
from dvfsd.analysis.wording import change_text, goal_text, headline
from dvfsd.cli._means_words import means_sentences
from dvfsd.core.units import DURATION_S, figure, percent
from dvfsd_sim.compare import RIVALS, Comparison
from dvfsd_sim.scenario import Scenario
from dvfsd_sim.score import Score

FOOTNOTE = (
    "Simulated. Costs are against 100 for the host's own governor; lower is better. * missed the goal. "
    "The best fixed step and the oracle are chosen with hindsight. Under a throughput goal, energy is for equal "
    "time and not equal work: the host runs a job faster than it needs."
)


def saving_text(comparison: Comparison) -> str:
    """Where the two runs did not do the same work, it says so."""
    host = comparison.scenario.governor
    ours, theirs = comparison.scores["dvfsd"], comparison.scores[host]
    power = ours.watts / theirs.watts
    if comparison.goal.name == "power" and not comparison.promises:
        work = 1 / comparison.relative_cost("dvfsd")
        return f"dvfsd did {percent(work)} of {host}'s work on {percent(power)} of its power"
    if ours.items_per_s and theirs.items_per_s:
        work = ours.items_per_s / theirs.items_per_s
        return (
            f"dvfsd used {change_text(power / work - 1, 'energy')} for each item than {host}, "
            f"doing {percent(work)} of its work on {percent(power)} of its power"
        )
    noun = ours.cost_name.replace("/", " for each ")
    return f"dvfsd used {change_text(comparison.relative_cost('dvfsd') - 1, noun)} than {host}"


def lead(comparison: Comparison) -> str:
    if comparison.promises:
        broken = [name for name, score in comparison.promises["dvfsd"].items() if not score.met]
        outcome = f"The promise to {' and '.join(broken)} was broken" if broken else "Every promise was kept"
        return f"{outcome}, and {saving_text(comparison)} (simulated). A job that is slowed does less work for it."
    return headline(comparison.goal, comparison.scores["dvfsd"].met, f"{saving_text(comparison)} (simulated)")


def trace_note(scenario: Scenario) -> str:
    trace, show = scenario.load.trace, DURATION_S.show
    if not trace or math.isclose(trace.length_s, scenario.duration_s, rel_tol=0.02, abs_tol=1):
        return ""
    pace = "faster" if trace.length_s > scenario.duration_s else "slower"
    return (
        f"The trace's {show(trace.length_s)} are played in {show(scenario.duration_s)}, so the load changes "
        f"{pace} than it did; --duration sets that time."
    )


def means_notes(comparison: Comparison) -> list[str]:
    notes = (means_sentences(name, program) for name, program in comparison.timeline.programs.items())
    return list(filter(None, notes))


def goals_text(scenario: Scenario) -> str:
    return ", ".join(goal_text(workload.aim.goal) for workload in scenario.config().workloads)


def as_data(comparison: Comparison) -> dict[str, Any]:
    goal, ours = comparison.scenario.workload.aim.goal, comparison.scores["dvfsd"]
    return {
        "scenario": comparison.scenario.name,
        "goal": goal.name,
        "target": goal.target,
        "summary": lead(comparison),
        "note": trace_note(comparison.scenario) or None,
        "programs": comparison.timeline.programs,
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
                **({"programs": _promises_data(comparison.promises[name])} if comparison.promises else {}),
            }
            for name, score in comparison.scores.items()
        },
    }


def _promises_data(promises: Mapping[str, Score]) -> dict[str, Any]:
    return {
        name: {"miss": s.miss, "miss_name": s.miss_name, "miss_allowed": _limit(s), "met": s.met}
        for name, s in promises.items()
    }


def _limit(score: Score) -> float | None:
    return score.allowed if math.isfinite(score.allowed) else None


def _promise_rows(comparison: Comparison) -> list[list[str]]:
    """A column for each governor, and a row for each program."""
    promises = comparison.promises
    rows = [["", "limit", *promises]]
    rows.append(["power (host: 100)", "", *(f"{100 * comparison.relative_cost(name):.1f} " for name in promises)])
    for name, ours in promises["dvfsd"].items():
        cells = (f"{each[name].miss:z.2f}{' ' if each[name].met else '*'}" for each in promises.values())
        rows.append([f"{name}: {ours.miss_name}", f"{ours.allowed:g}" if _limit(ours) else "none", *cells])
    return rows


def detail_rows(comparison: Comparison) -> list[list[str]]:
    if comparison.promises:
        return _promise_rows(comparison)
    ours = comparison.scores["dvfsd"]
    cost, miss = f"{ours.cost_name} (host: 100)", f"{ours.miss_name} (limit {ours.allowed:g})"
    rows = [["governor", "watts", cost, miss, "goal"]]
    for name, score in comparison.scores.items():
        relative, verdict = 100 * comparison.relative_cost(name), "met" if score.met else "missed*"
        rows.append([name, figure(score.watts), f"{relative:.1f}", f"{score.miss:z.2f}", verdict])
    return rows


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
        scenario = comparison.scenario
        goal = f"{len(scenario.programs)} programs" if scenario.programs else goal_text(scenario.workload.aim.goal)
        rows.append([scenario.name, goal, *cells])
    return rows


def as_part(comparison: Comparison) -> Part:
    from dvfsd.analysis.charts import Point, Scatter, draw, draw_outcome

    scenario, ours = comparison.scenario, comparison.scores["dvfsd"]
    points = [
        Point(name, 100 * comparison.relative_cost(name), s.miss, s.met) for name, s in comparison.scores.items()
    ]
    scatter = Scatter(points, f"{ours.cost_name}, with {scenario.governor} at 100", ours.miss_name, ours.allowed)
    chart = draw(comparison.timeline.columns(), comparison.timeline.top_khz, scatter)
    notes = list(filter(None, [scenario.description, trace_note(scenario), *means_notes(comparison), FOOTNOTE]))
    name = f"{scenario.name}: {goals_text(scenario)}"
    return Part(name, lead(comparison), draw_outcome(comparison.outcome), detail_rows(comparison), notes, chart)
