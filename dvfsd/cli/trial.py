"""dvfsd trial"""

from dataclasses import replace
from pathlib import Path

import click

from dvfsd.analysis.outcome import Outcome, of_trial
from dvfsd.analysis.report import Part, check_report, write_report
from dvfsd.analysis.trial import Trial, TrialResult
from dvfsd.analysis.wording import change_text, headline, target_text
from dvfsd.cli._host import experiment, find_config, make_backend
from dvfsd.cli._options import (
    config_option,
    duration,
    json_option,
    print_json,
    report_option,
    seed_option,
    simulate_option,
)
from dvfsd.cli._output import console, plain, progress, table
from dvfsd.core.logs import only_warnings
from dvfsd.core.units import DURATION_S, figure
from dvfsd.daemon import Cycle
from dvfsd.goals import GoalSpec
from dvfsd.report.saving.block import ENERGY_PER_ITEM, LATE, POWER, WORK
from dvfsd.report.saving.pairs import CONFIDENCE, Difference


@click.command("trial")
@config_option
@click.option("--pairs", type=click.IntRange(3), default=10, metavar="N", help="Pairs of blocks. Default: 10.")
@click.option("--block", "block_s", type=duration(4.0), default="12s", help="Default: 12s.")
@click.option("--placebo", is_flag=True, help="Change nothing in either block, to see what chance alone gives.")
@simulate_option
@seed_option
@report_option
@json_option
@click.pass_context
def command(
    ctx: click.Context,
    config_path: Path | None,
    pairs: int,
    block_s: float,
    placebo: bool,
    scenario: str | None,
    seed: int,
    report: Path | None,
    as_json: bool,
) -> None:
    """Measure what dvfsd saves on this host, under its live workload.

    The host's own settings and dvfsd take turns, in random order within each pair of blocks. Stop
    the service first. By default it takes about four minutes; Ctrl-C reports the pairs so far.

    \b
    Examples:
      sudo dvfsd trial
      sudo dvfsd trial --pairs 30 --block 1min --report trial.html
      dvfsd trial --simulate encode
    """
    only_warnings()
    if report:
        check_report(report)
    backend = make_backend(
        ctx.obj, scenario, seed=seed, dry_run=placebo, usual="encode", span_s=(2 * pairs + 1) * block_s
    )
    config = replace(find_config(ctx.obj, config_path, scenario, usual="encode"), holdback=0.0)
    if config.kubernetes or config.slurm:
        click.echo("A trial steers no pod and no Slurm job. Set `holdback` to measure their saving.", err=True)
    with experiment(ctx.obj, backend) as clock, Cycle(config, backend) as cycle:
        if not backend.metered_packages():
            click.echo("There is no energy meter here, so this trial can compare only work and latency.", err=True)
        with progress("Trial", 2 * pairs + 1) as advance:
            result = Trial(cycle, clock, block_s, advance).run(pairs, seed)
        goals = {workload.config.name: workload.aim.goal for workload in cycle.workloads.running}
    outcomes = {name: of_trial(result, name, goal) for name, goal in goals.items()}
    origin = " (simulated)" if backend.simulated else ""
    leads = {
        name: headline(goal, outcomes[name].met, _saving(result, name) + origin) for name, goal in goals.items()
    }

    setting = f"{result.pairs} pairs of {DURATION_S.show(block_s)} blocks"
    if backend.simulated:
        setting += ", simulated"
    if placebo:
        setting += ", placebo"
    rows = [["measure", "host", "dvfsd", "change", f"{100 * CONFIDENCE:.0f} % interval", "significant"]]
    rows += [
        _row(workload, name, difference, goals.get(workload))
        for (workload, name), difference in result.measures.items()
    ]
    if as_json:
        measures = [
            {
                "workload": workload or None,
                "measure": name,
                **difference._asdict(),
                "significant": difference.significant,
            }
            for (workload, name), difference in result.measures.items()
        ]
        facts = {
            "simulated": backend.simulated,
            "pairs": result.pairs,
            "block_seconds": block_s,
            "confidence": CONFIDENCE,
            "energy_measured": ("", POWER) in result.measures,
            "measures": measures,
            "verdict": _verdict(result),
            "goals": [{"workload": name, "met": outcomes[name].met, "summary": leads[name]} for name in goals],
        }
        print_json(facts)
    else:
        named = (f"{name}: {lead}" if len(leads) > 1 else lead for name, lead in leads.items())
        console().print(plain(setting, "bold"), *map(plain, named), sep="\n")
        console().print(table(rows[0], rows[1:], tight=True) if result.measures else "")
        console().print(plain(_verdict(result)))
    if report:
        write_report(report, "dvfsd trial", _parts(result, setting, leads, outcomes, rows))
        click.echo(f"Wrote {report}", err=True)
    if clock.interrupted_by:
        ctx.exit(128 + clock.interrupted_by)


def _row(workload: str, name: str, difference: Difference, goal: GoalSpec | None) -> list[str]:
    host, ours, *changes = difference
    if name == WORK and goal and goal.name == "throughput":
        # Doing no more than was asked is the point, and no loss.
        return [f"{workload}: {name}", figure(host), figure(ours), "", f"target {target_text(goal)}", ""]
    change, low, high = (f"{x:+z.2f}" if name == LATE else f"{100 * x:+z.1f}" for x in changes)
    unit = "pt" if name == LATE else "%"
    label = f"{workload}: {name}" if workload else name
    return [
        label,
        figure(host),
        figure(ours),
        f"{change} {unit}",
        f"{low} to {high}",
        "yes" if difference.significant else "no",
    ]


def _saving(result: TrialResult, workload: str) -> str:
    if not (power := result.measures.get(("", POWER))):
        return "the saving was not measured"
    if not power.significant:
        return "no saving was shown"
    low, high = sorted(abs(100 * x) for x in (power.low, power.high))
    saving = (
        f"dvfsd drew {change_text(power.change, 'power')} than the host's own settings ({low:.0f} to {high:.0f} %)"
    )
    if not (per_item := result.measures.get((workload, ENERGY_PER_ITEM))):
        return f"{saving}, for work that was not counted"
    change = change_text(per_item.change, "energy") if per_item.significant else "no change shown in the energy"
    return f"{saving}, with {change} for each item"


def _verdict(result: TrialResult) -> str:
    if result.pairs < 3:
        return "Fewer than three pairs were finished, which is too few to say anything."
    if not (power := result.measures.get(("", POWER))):
        cause = "The energy meter failed" if result.metered else "There is no energy meter"
        return f"{cause}, so no saving is claimed."
    if not power.significant:
        return "The difference in power is not significant. More or longer blocks would show a smaller one."
    low, high = sorted(abs(100 * x) for x in (power.low, power.high))
    direction = "less" if power.change < 0 else "more"
    verdict = f"dvfsd drew {abs(100 * power.change):.1f} % {direction} power ({low:.1f} to {high:.1f} %)."
    if len(result.measures) == 1:
        return f"{verdict} No workload has a source, so what that did to work and latency was not measured."
    return f"{verdict} The table shows what that did to work and latency."


def _parts(
    result: TrialResult, setting: str, leads: dict[str, str], outcomes: dict[str, Outcome], rows: list[list[str]]
) -> list[Part]:
    from dvfsd.analysis.charts import draw, draw_outcome

    details = draw(result.timeline.columns(), result.timeline.top_khz, None) if result.pairs else b""
    parts = [Part(name, lead, draw_outcome(outcomes[name])) for name, lead in leads.items()]
    return [*parts, Part(setting, table=rows, notes=[_verdict(result)], details_svg=details)]
