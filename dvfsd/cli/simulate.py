"""dvfsd simulate"""

import logging
import multiprocessing
import os
import signal
from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from dvfsd.analysis.report import check_report, write_report
from dvfsd.cli import _comparison
from dvfsd.cli._goal_options import given, goal_options, override
from dvfsd.cli._options import FILE, Parsed, json_option, print_json, report_option, seed_option
from dvfsd.cli._output import console, plain, table
from dvfsd.cli._rack import RackComparison
from dvfsd.config.power_table import read_power_table
from dvfsd.core.logs import log, only_warnings, printable
from dvfsd.inputs.surface import read_surface
from dvfsd.inputs.trace import read_trace
from dvfsd_sim import rack
from dvfsd_sim.compare import Comparison, compare
from dvfsd_sim.compare_shared import compare_shared
from dvfsd_sim.scenario import (
    BUILT_IN,
    SCENARIO_DURATION_S,
    SHARED,
    Cluster,
    Scenario,
    check_scenario,
    load_scenario,
    replaying,
)

# Every rival is played too, so a longer trace would take many minutes.
_LONGEST_TRACE_S = 900.0


@click.command("simulate")
@click.argument("names", metavar="[SCENARIO]...", nargs=-1)
@click.option("--list", "only_list", is_flag=True, help="List the built-in scenarios.")
@click.option("--table", "table_path", type=FILE, metavar="FILE.csv", help="Use your own power table.")
@click.option("--trace", "trace_path", type=FILE, metavar="FILE.csv", help="Use your own load trace.")
@click.option("--surface", "surface_path", type=FILE, metavar="FILE.csv", help="Replay your own measured program.")
@click.option(
    "--duration",
    "duration_s",
    type=Parsed("TIME", SCENARIO_DURATION_S),
    help="The simulated time. Default: a trace's own, if that is at most 15min; or else the scenario's.",
)
@goal_options
@seed_option
@report_option
@json_option
def command(
    names: tuple[str, ...],
    only_list: bool,
    table_path: Path | None,
    trace_path: Path | None,
    surface_path: Path | None,
    duration_s: float | None,
    seed: int,
    report: Path | None,
    as_json: bool,
    **goal: str | None,
) -> None:
    """Compare dvfsd with other governors on a simulated host.

    A SCENARIO is a built-in name or a TOML file. With none, all built-in ones run; with options that
    change a scenario, `web` does.

    \b
    Examples:
      dvfsd simulate
      dvfsd simulate shared
      dvfsd simulate rack --report rack.html
      dvfsd simulate encode --target 24 --report encode.html
      dvfsd simulate web --table my-server.csv --trace last-monday.csv
      dvfsd simulate --surface my-program.csv --target 5%
    """
    only_warnings()
    changed = table_path or trace_path or given(goal)
    if surface_path and (table_path or trace_path):
        raise click.UsageError("--surface holds both the machine and the program; leave out --table and --trace")
    if rack.NAME in names and not only_list:
        if len(names) > 1 or changed or surface_path or duration_s:
            raise click.UsageError(
                f"{rack.NAME} has several hosts; run it alone, with only --seed, --report or --json"
            )
        _simulate_rack(seed, report, as_json=as_json)
        return
    usual = ("uncore",) if surface_path else BUILT_IN[:1] if changed else BUILT_IN + SHARED
    scenarios = [load_scenario(name) for name in names or usual if name != rack.NAME]
    if only_list:
        descriptions = {scenario.name: scenario.description for scenario in scenarios}
        descriptions |= {rack.NAME: rack.DESCRIPTION} if rack.NAME in names or not names else {}
        if as_json:
            print_json(descriptions)
        else:
            console().print(table(("scenario", "description"), descriptions.items(), left=2))
        return
    if report:
        check_report(report)
    for index, scenario in enumerate(scenarios):
        if scenario.programs and (changed or surface_path):
            raise click.UsageError(f"{scenario.name} has several programs; change them in a copy of its file")
        if table_path:
            cluster = Cluster(read_power_table(table_path), sum(cluster.cpus for cluster in scenario.clusters))
            scenario = replace(scenario, clusters=(cluster,), table_is_known=True)
        if surface_path:
            surface = read_surface(surface_path)
            workload = replace(scenario.workload, uncore=len(surface.uncore_khz) > 1)
            scenario = replace(
                replaying(scenario, surface), name=surface_path.stem, description="", workload=workload
            )
        if trace_path:
            trace = read_trace(trace_path)
            own = SCENARIO_DURATION_S.least <= trace.length_s <= _LONGEST_TRACE_S
            seconds = round(trace.length_s) if own else scenario.duration_s
            scenario = replace(scenario, load=replace(scenario.load, trace=trace), duration_s=seconds)
        scenario = replace(scenario, duration_s=round(duration_s or scenario.duration_s))
        scenarios[index] = check_scenario(replace(scenario, workload=override(scenario.workload, given(goal))))

    comparisons, workers = [], min(len(scenarios), len(os.sched_getaffinity(0)))
    pool = multiprocessing.get_context("fork").Pool(workers, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    tells_progress = len(scenarios) > 1 and not as_json
    if tells_progress:
        click.echo(f"Simulating {len(scenarios)} hosts, each under dvfsd and under its rivals:", err=True)
    with pool:
        for number, comparison in enumerate(pool.imap(partial(_compare, seed=seed), scenarios), 1):
            comparisons.append(comparison)
            if tells_progress:
                about = ": ".join(filter(None, (comparison.scenario.name, comparison.scenario.description)))
                click.echo(printable(f"  {number} of {len(scenarios)}, {about}"), err=True)

    if as_json:
        print_json({"simulated": True, "seed": seed, "scenarios": [_comparison.as_data(c) for c in comparisons]})
    elif len(comparisons) == 1:
        header, *rows = _comparison.detail_rows(comparisons[0])
        console().print(plain(f"{scenarios[0].name}: {_comparison.goals_text(scenarios[0])}", "bold"))
        console().print(plain(_comparison.lead(comparisons[0])), table(header, rows))
        for note in _comparison.means_notes(comparisons[0]):
            console().print(plain(note))
        console().print(plain(_comparison.FOOTNOTE, "dim"))
    else:
        header, *rows = _comparison.summary_rows(comparisons)
        console().print(plain(_comparison.SUMMARY_TITLE, "bold"), table(header, rows, left=3))
        console().print(plain(f"{_comparison.SUMMARY_NOTE} Name one scenario to see its rivals.", "dim"))
    for note in dict.fromkeys(filter(None, map(_comparison.trace_note, scenarios))) if not as_json else ():
        console().print(plain(note, "yellow"))
    if report:
        parts = [_comparison.as_summary(comparisons)] if len(comparisons) > 1 else []
        write_report(report, "dvfsd simulate", parts + list(map(_comparison.as_part, comparisons)))
        click.echo(f"Wrote {report}", err=True)


def _simulate_rack(seed: int, report: Path | None, *, as_json: bool) -> None:
    if report:
        check_report(report)
    comparison = RackComparison(seed)
    if as_json:
        print_json({"simulated": True, "seed": seed, "scenarios": [comparison.as_data()]})
    else:
        comparison.print()
    if report:
        write_report(report, "dvfsd simulate", [comparison.as_part()])
        click.echo(f"Wrote {report}", err=True)


def _compare(scenario: Scenario, seed: int) -> Comparison:
    # A simulated daemon's warnings, as when a cap holds a program back, would seem to be about this machine.
    log.disabled = not log.isEnabledFor(logging.DEBUG)
    return (compare_shared if scenario.programs else compare)(scenario, seed)
