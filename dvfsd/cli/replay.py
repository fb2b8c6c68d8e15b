"""dvfsd replay"""

from pathlib import Path

import click
import numpy as np

from dvfsd.analysis.outcome import of_recording
from dvfsd.analysis.recording import Recorded, read_recording
from dvfsd.analysis.replay import Hindsight, analyse
from dvfsd.analysis.report import Part, check_report, write_report
from dvfsd.analysis.wording import goal_text, headline
from dvfsd.cli import _comparison
from dvfsd.cli._dashboard import bars
from dvfsd.cli._goal_options import given, goal_options, override
from dvfsd.cli._options import FILE, json_option, print_json, report_option, seed_option
from dvfsd.cli._output import console, plain, table
from dvfsd.config import WorkloadConfig, simulated_aim
from dvfsd.core.errors import DvfsdError
from dvfsd.core.logs import only_warnings
from dvfsd.core.units import DURATION_S, figure
from dvfsd_sim.compare import compare
from dvfsd_sim.what_if import imitate


@click.command("replay")
@click.argument("path", metavar="FILE", type=FILE)
@click.option("--workload", "name", metavar="NAME", help="Default: the first one.")
@goal_options
@seed_option
@report_option
@json_option
def command(
    path: Path, name: str | None, seed: int, report: Path | None, as_json: bool, **goal: str | None
) -> None:
    """Analyse a recording from `dvfsd run --record`, and try other goals on it.

    The demand is smoothed with hindsight, with Q and R fitted by maximum likelihood. Then the
    simulator imitates the recorded load, under the recorded goal or the one given here.

    \b
    Examples:
      dvfsd replay monday.jsonl --report monday.html
      dvfsd replay monday.jsonl --goal latency --target 100ms
    """
    only_warnings()
    if report:
        check_report(report)
    recorded = read_recording(path, name)
    hindsight, comparison, guessed = analyse(recorded), None, recorded.power_model == "prior"
    try:
        workload = override(WorkloadConfig(recorded.name, simulated_aim(recorded.goal)), given(goal))
        comparison = compare(imitate(recorded, hindsight.stall, workload), seed)
        model = "a guess, since nothing here has measured it" if guessed else recorded.power_model
        note = f"Simulated on this load: {goal_text(workload.aim.goal)} (power model: {model})"
    except DvfsdError as error:
        if given(goal):
            raise
        note = f"No estimate for other governors: {error}."

    seconds = float(recorded.columns["seconds"].sum())
    heading = f"{recorded.name}: {goal_text(recorded.goal)}, {DURATION_S.show(seconds)} recorded"
    if recorded.simulated:
        heading += " on a simulated host"
    facts, outcome = _facts(recorded, hindsight), of_recording(recorded)
    # A recording holds no run without dvfsd, so only a simulation, on a measured curve, can speak of a saving.
    simulated = ""
    if comparison and not given(goal) and not guessed:
        simulated = f"in a simulation of this load {_comparison.saving_text(comparison)}"
    lead = headline(recorded.goal, outcome.met, simulated or "a recording cannot show the saving")
    if as_json:
        smoothed = {
            key: hindsight.columns[key].round(4).tolist() for key in ("seconds", "demand", "demand_stddev")
        }
        fit = {key: value for key, value in hindsight._asdict().items() if key != "columns"}
        result = {
            "workload": recorded.name,
            "goal": recorded.goal.name,
            "summary": lead,
            "met": outcome.met,
            "seconds": seconds,
            "damaged_lines": recorded.damaged_lines,
            "fit": fit,
            "what_if": comparison and _comparison.as_data(comparison),
            "smoothed": smoothed,
        }
        print_json(result)
    else:
        terminal = console()
        terminal.print(plain(heading, "bold"), plain(lead), sep="\n")
        terminal.print(table(("", ""), facts, left=2))
        terminal.print()
        terminal.print(plain(note, "bold"))
        if comparison:
            header, *rows = _comparison.detail_rows(comparison)
            terminal.print(table(header, rows), plain(_comparison.FOOTNOTE, "dim"))
    if report:
        from dvfsd.analysis.charts import draw, draw_outcome

        chart = draw(hindsight.columns, recorded.table.khz[-1], None)
        what_if = _comparison.as_part(comparison)._replace(heading=note) if comparison else Part(note)
        actual = Part(heading, lead, draw_outcome(outcome), [("With hindsight", ""), *facts], (), chart)
        write_report(report, "dvfsd replay", [actual, what_if])
        click.echo(f"Wrote {report}", err=True)


def _facts(recorded: Recorded, hindsight: Hindsight) -> list[tuple[str, str]]:
    demand, stddev = (100 * hindsight.columns[key] for key in ("demand", "demand_stddev"))
    levels = [float(part.mean()) for part in np.array_split(demand, min(len(demand), 50))]
    whiteness = "white" if hindsight.white else "not white: the load has bursts or cycles"
    span = " to ".join(dict.fromkeys(f"{end:z.0f}" for end in (demand.min(), demand.max())))
    facts = [
        ("smoothed demand", f"{span} % of the top step, ± {stddev.mean():.1f}"),
        ("over time", bars(levels, max(float(demand.max()), 100.0))),
        (
            "fitted noise",
            f"Q = {hindsight.Q:.2g}, R = {hindsight.R:.2g}, for steps of {DURATION_S.show(hindsight.step_s)}",
        ),
        (
            "innovations",
            f"mean {hindsight.innovation_mean:+z.2f}, mean square {hindsight.nis:.2f} (ideal: 0 and 1)",
        ),
        ("whiteness", f"Ljung-Box {hindsight.ljung_box:.1f}, {whiteness}"),
    ]
    if hindsight.speed:
        (rate, rate_stddev), (stall, stall_stddev) = hindsight.speed.values()
        facts.append(
            (
                "at the end",
                f"{figure(rate)} ± {figure(rate_stddev)}/s at the top step, "
                f"stall {100 * stall:.0f} ± {100 * stall_stddev:.0f} %",
            )
        )
    if recorded.damaged_lines:
        facts.append(("damaged lines", f"{recorded.damaged_lines}, left out"))
    return facts
