"""Comparisons with the rival governors, as tables, JSON and parts of a report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dvfsd.analysis.report import Part
from dvfsd.analysis.wording import change_text, goal_text, headline
from dvfsd.cli._means_words import means_sentences
from dvfsd.core.units import DURATION_S, figure, percent
from dvfsd_sim.compare import Comparison
from dvfsd_sim.scenario import Scenario
from dvfsd_sim.score import Score

FOOTNOTE = (
    "Simulated. The host's own governor is the baseline, at 100, and lower is better. A * marks a missed goal. "
    "The best fixed step and the oracle are chosen with hindsight. Under a throughput goal, energy is for equal "
    "time and not equal work: the host runs a job faster than it needs."
)
SUMMARY_TITLE = "Power and work under dvfsd, as a percentage of those under the baseline"
SUMMARY_NOTE = (
    "Simulated. The baseline is the governor that the host has without dvfsd. Work below 100 means that a job was "
    "slowed as far as its goal allows, or by a cap. With several programs, it is that of the one that lost most."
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
    """A row for each governor, and a column for each program, so that each column has one unit."""
    ours = comparison.promises["dvfsd"]
    power = f"power ({comparison.scenario.governor}: 100)"
    rows = [["governor", power, *(f"{name}: {score.miss_name}" for name, score in ours.items())]]
    for governor, scores in comparison.promises.items():
        cells = (f"{scores[name].miss:z.2f}{' ' if scores[name].met else '*'}" for name in ours)
        rows.append([governor, f"{100 * comparison.relative_cost(governor):.1f}", *cells])
    return [
        *rows,
        ["the limit", "", *(f"{each.allowed:g} " if _limit(each) else "none " for each in ours.values())],
    ]


def detail_rows(comparison: Comparison) -> list[list[str]]:
    if comparison.promises:
        return _promise_rows(comparison)
    ours = comparison.scores["dvfsd"]
    cost, miss = (
        f"{ours.cost_name} ({comparison.scenario.governor}: 100)",
        f"{ours.miss_name} (limit {ours.allowed:g})",
    )
    rows = [["governor", "watts", cost, miss, "goal"]]
    for name, score in comparison.scores.items():
        relative, verdict = 100 * comparison.relative_cost(name), "met" if score.met else "missed*"
        rows.append([name, figure(score.watts), f"{relative:.1f}", f"{score.miss:z.2f}", verdict])
    return rows


def summary_rows(comparisons: Sequence[Comparison]) -> list[list[str]]:
    """A row for each scenario, under SUMMARY_TITLE."""
    rows = [["scenario", "goal", "baseline", "power, %", "work, %", "promise"]]
    for comparison in comparisons:
        scenario, ours = comparison.scenario, comparison.scores["dvfsd"]
        goal = f"{len(scenario.programs)} programs" if scenario.programs else goal_text(scenario.workload.aim.goal)
        power = ours.watts / comparison.scores[scenario.governor].watts
        cells = f"{100 * power:.0f}", f"{100 * comparison.work_ratio:.0f}", "kept" if ours.met else "broken"
        rows.append([scenario.name, goal, scenario.governor, *cells])
    return rows


def as_summary(comparisons: Sequence[Comparison]) -> Part:
    kept = sum(comparison.scores["dvfsd"].met for comparison in comparisons)
    lead = f"dvfsd kept every promise in {kept} of these {len(comparisons)} simulated scenarios."
    return Part("Summary", lead, table=summary_rows(comparisons), notes=[f"{SUMMARY_TITLE}. {SUMMARY_NOTE}"])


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
