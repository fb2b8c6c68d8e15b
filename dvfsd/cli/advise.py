"""dvfsd advise"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from dvfsd.analysis.advice.fleet import merge
from dvfsd.analysis.advice.survey import SHORTEST_S, survey
from dvfsd.cli._host import experiment, find_config, lenient_loader, make_backend
from dvfsd.cli._options import FILE, config_option, duration, json_option, print_json, seed_option, simulate_option
from dvfsd.cli._output import console, plain, progress, table
from dvfsd.config import Config
from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import only_warnings, printable

_ESTIMATE = "These are a model's estimates. To measure a saving, set `holdback` or run `dvfsd trial`."
# A program is given a drop-in only if it is likely to save this share of the host's CPU power.
_WORTH_A_GOAL = 0.005
_MOST_HOSTS_SHOWN = 20


@click.command("advise")
@click.argument("paths", metavar="[FILE]...", type=FILE, nargs=-1)
@click.option("--merge", "merges", is_flag=True, help="Rank the FILEs that `--json` wrote on many hosts.")
@click.option("--duration", "seconds", type=duration(SHORTEST_S, 3600), default="1min", help="Default: 1min.")
@click.option("--find-pages", is_flag=True, help="Ask each busy program's own ports for a metrics page.")
@config_option
@simulate_option
@seed_option
@json_option
@click.pass_obj
def command(
    root: Path,
    paths: tuple[Path, ...],
    merges: bool,
    seconds: float,
    find_pages: bool,
    config_path: Path | None,
    scenario: str | None,
    seed: int,
    as_json: bool,
) -> None:
    """Watch this host without changing it, and propose a goal for each program that matters.

    Run it as root, so that it can read the energy meter and every program. Of a configuration, it uses only
    the sensors and the power tables.

    \b
    Examples:
      sudo dvfsd advise
      sudo dvfsd advise --find-pages --json > "$(hostname).json"
      dvfsd advise --merge *.json
      dvfsd advise --simulate crowded
    """
    only_warnings()
    if merges != bool(paths):
        raise click.UsageError("--merge and its FILEs go together; give both, or neither")
    if merges:
        (print_json if as_json else _print_fleet)(merge(paths))
        return
    if find_pages and scenario is not None:
        raise click.UsageError("a simulated program has no ports; leave out --find-pages")
    config = _config(root, config_path, scenario)
    backend = make_backend(root, scenario, seed=seed, dry_run=True, usual="crowded", span_s=seconds)
    with experiment(root, backend) as clock, progress("Watching", round(seconds)) as advance:
        advice = survey(backend, config, clock, seconds, looks_for_pages=find_pages, on_second=advance)
    if scenario is not None:
        advice["host"] = f"simulated {scenario or 'crowded'} {seed}"
    (print_json if as_json else _print_host)(advice)


def _config(root: Path, path: Path | None, scenario: str | None) -> Config:
    try:
        if scenario is None:
            return lenient_loader(root, path).load()
        return find_config(root, path, scenario, usual="crowded")
    except ConfigError:
        if path or scenario is not None:
            raise
        click.echo("The configuration has mistakes, so its sensors and power tables are not used.", err=True)
        return Config()


def _span(bounds: Mapping[str, float] | None, scale: float = 1.0) -> str:
    if not bounds:
        return "no meter"
    low, high = (scale * bounds[key] for key in ("low", "high"))
    return f"{low:z.1f} to {high:z.1f}"


def _print_host(advice: Mapping[str, Any]) -> None:
    terminal, programs, forecast = console(), advice["programs"], advice["forecast"]
    terminal.print(plain(f"{advice['host']}, watched for {advice['seconds']} s", "bold"))
    if not programs:
        terminal.print(plain("No unit, container or pod was busy enough to matter. Try again under load."))
        return
    header = ("program", "goal", "steer", "share of energy, %", "saving, %")
    rows = (
        (
            each["name"],
            " ".join(filter(None, (each["goal"], each["target"]))),
            each["steer"],
            f"{100 * each['energy_ratio']:.0f}",
            _span(each["forecast"]["ratio"], 100),
        )
        for each in programs
    )
    watts = f" ({_span(forecast['watts'])} W)" if forecast["watts"] else ""
    total = f"Together these would save {_span(forecast['ratio'], 100)} % of the host's CPU power{watts}"
    terminal.print(table(header, rows, left=3))
    terminal.print(plain(f"{total}, against its present settings. {_ESTIMATE}"))
    for each in programs:
        lines = [_heading(each), *each["evidence"]]
        click.echo("\n" + "\n".join(f"# {printable(line)}" for line in lines))
        if each["forecast"]["ratio"]["value"] >= _WORTH_A_GOAL:
            click.echo("\n".join(map(printable, each["snippet"].split("\n"))))


def _heading(program: Mapping[str, Any]) -> str:
    if program["forecast"]["ratio"]["value"] < _WORTH_A_GOAL:
        return f"{program['name']} would save too little to be worth a goal."
    if program["kind"] == "pod":
        needs = f'Its node\'s dvfsd.toml needs [kubernetes] and steer = "{program["steer"]}"'
        return f"Add these to the pod template of {program['name']}. {needs}."
    return f"/etc/dvfsd/dvfsd.d/{re.sub(r'[^A-Za-z0-9_@.-]', '_', program['name'].removesuffix('.service'))}.toml"


def _print_fleet(fleet: Mapping[str, Any]) -> None:
    terminal, hosts = console(), fleet["hosts"]
    rows = (
        (each["name"], each["goal"], each["steer"], str(each["hosts"]), _span(each["watts"]))
        for each in fleet["programs"]
    )
    terminal.print(table(("program", "goal", "steer", "hosts", "saving, W"), rows, left=3), "")
    best = ((each["name"], _span(each["watts"])) for each in hosts[:_MOST_HOSTS_SHOWN])
    terminal.print(table(("host", "saving, W"), best))
    metered = sum(bool(each["watts"]) for each in hosts)
    lines = [f"A meter was read on {metered} of {len(hosts)} hosts."]
    if metered:
        lines.append(f"Those would save {_span(fleet['watts'])} W of CPU power, against their present settings.")
    if fleet["simulated"]:
        lines.append("The figures include simulated hosts.")
    terminal.print(plain(" ".join([*lines, _ESTIMATE])))
