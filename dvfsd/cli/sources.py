"""dvfsd sources"""

import json
import time
from dataclasses import asdict
from pathlib import Path

import click

from dvfsd.cli._goal_options import given
from dvfsd.cli._options import Parsed, duration, json_option, print_json
from dvfsd.cli._output import console, plain, table
from dvfsd.config.source_keys import parse_unit, read_access
from dvfsd.core.errors import DvfsdError, SourceError
from dvfsd.core.logs import printable
from dvfsd.core.readings import SourceSpec
from dvfsd.core.units import DURATION_S, RATE_PER_S
from dvfsd.inputs.document import Section
from dvfsd.linux.programs.listeners import serving_unit
from dvfsd.linux.sysfs import Sysfs
from dvfsd.sources.catalogue import Entry, by_family, catalogue
from dvfsd.sources.digest import target_text
from dvfsd.sources.pages import Page
from dvfsd.sources.spec import is_page, is_url, parse_location
from dvfsd.sources.time_units import unit_name

_MOST_SHOWN = 15
# A first target is this share of today's rate.
_RATE_SHARE = 0.8
_QUESTION = """No name here shows itself to be a latency or a count of work. Which one is your application's?

[[workload]]
# goal = "latency"  # with a histogram of times; or "throughput", with a counter
# target = "50ms"
# metric = "NAME\""""


@click.command("sources")
@click.argument("location", metavar="URL|FILE")
@click.option(
    "--wait", "wait_s", type=duration(0.05, 300), default="2s", help="Between the two reads. Default: 2s."
)
@click.option("--all", "show_all", is_flag=True, help=f"List every metric, and not only the best {_MOST_SHOWN}.")
@click.option("--metric-unit", "unit_s", type=Parsed("UNIT", parse_unit), help="Of latencies that give none.")
@click.option("--bearer-token-file", metavar="FILE", help="Send the token that is in FILE.")
@click.option("--username", metavar="NAME", help="For basic authentication.")
@click.option("--password-file", metavar="FILE", help="Its password.")
@click.option("--ca-file", metavar="FILE", help="Trust this certificate authority.")
@click.option("--cert-file", metavar="FILE", help="A client certificate.")
@click.option("--key-file", metavar="FILE", help="Its key.")
@click.option("--socket", metavar="PATH", help="Connect to this Unix socket.")
@json_option
@click.pass_obj
def command(
    root: Path,
    /,
    location: str,
    wait_s: float,
    show_all: bool,
    unit_s: float | None,
    as_json: bool,
    **access: str | None,
) -> None:
    """List what on a metrics page can drive a goal, and print a [[workload]] for the best candidates.

    The page is read twice, so run this while the application is at work.

    \b
    Examples:
      dvfsd sources http://127.0.0.1:8000/metrics
      dvfsd sources --socket /run/app.sock http://localhost/metrics
    """
    section = Section(given(access), "the options", Path.cwd())
    try:
        location = parse_location(location, section.folder)
        if not is_page(location):
            raise ValueError("only a page can be listed; try others with `dvfsd check-config --probe`")
    except ValueError as error:
        raise DvfsdError(str(error)) from error
    spec = SourceSpec(location, access=read_access(section, location))
    section.finish()
    entries = _survey(spec, unit_s, wait_s)
    best = {entry.goal: entry for entry in reversed(entries) if entry.grounded}
    unit = serving_unit(Sysfs(root), location, spec.access.socket) if is_url(location) else None
    workloads = list(filter(None, (_workload(spec, best[goal], unit_s, unit) for goal in sorted(best))))
    if as_json:
        rows = [
            {"metric": e.metric, "goal": e.goal, "problem": e.problem or None, **e.digest._asdict()}
            for e in entries
        ]
        print_json({"source": spec.shown, "metrics": rows, "workloads": workloads})
        return
    _print(entries, len(entries) if show_all else _MOST_SHOWN)
    for workload in workloads:
        click.echo(f"\n{workload}")
    if not best and any(not entry.problem for entry in entries):
        click.echo(f"\n{_QUESTION}\nsource = {printable(json.dumps(spec.shown, ensure_ascii=False))}")
    elif not workloads and any(not entry.problem for entry in entries):
        click.echo("\nNothing usable has counted any work yet; run this again while the application is busy.")


def _survey(spec: SourceSpec, unit_s: float | None, wait_s: float) -> list[Entry]:
    try:
        began, before = time.monotonic(), by_family(Page(spec).chunks())
        time.sleep(wait_s)
        seconds, after = time.monotonic() - began, by_family(Page(spec).chunks())
    except SourceError as error:
        raise DvfsdError(f"{spec.shown}: {error}") from error
    if not (entries := catalogue(spec, before, after, seconds, unit_s)):
        raise DvfsdError(f"{spec.shown} has no counter, histogram or summary; is it a page of Prometheus metrics?")
    return entries


def _print(entries: list[Entry], most: int) -> None:
    usable, refused = ([entry for entry in entries if bool(entry.problem) == bad] for bad in (False, True))
    rows = (
        (
            metric,
            found.kind,
            RATE_PER_S.show(found.rate_per_second) if found.rate_per_second is not None else "",
            found.latency(found.p50_seconds),
            found.latency(found.p99_seconds or found.quantile_seconds),
            " to ".join(map(DURATION_S.show, found.buckets_seconds)),
        )
        for metric, _, found, *_ in usable[:most]
    )
    terminal = console()
    terminal.print(table(("metric", "type", "rate", "p50", "p99", "buckets"), rows, left=2))
    for entry in refused[:most]:
        terminal.print(plain(f"Not usable: {entry.metric}: {entry.problem}", "yellow"))
    if hidden := len(usable[most:]) + len(refused[most:]):
        terminal.print(plain(f"{hidden} more are left out; --all lists them.", "dim"))


def _workload(spec: SourceSpec, entry: Entry, unit_s: float | None, unit: str | None) -> str:
    found = entry.digest
    if entry.goal == "throughput":
        if not found.rate_per_second:
            return ""
        target = f"{float(f'{_RATE_SHARE * found.rate_per_second:.2g}'):g}/s"
        remark = f"it does {RATE_PER_S.show(found.rate_per_second)} now; put the rate that you need"
    else:
        if not (p99_s := found.tail_s):
            return ""
        target = target_text(found.first_target_s)
        remark = f"p99 is {found.latency(p99_s)} now; put the limit that you need"
    keys = {"unit": unit} if unit else {}
    keys |= {"goal": entry.goal, "target": target, "source": spec.shown, "metric": entry.metric}
    keys |= {"metric_unit": unit_name(unit_s)} if unit_s and entry.lacks_unit else {}
    keys |= {key: value for key, value in asdict(spec.access).items() if value}
    remarks = {"target": remark, "source": "add the URL's parameters again" if spec.shown != spec.location else ""}
    lines = (
        f"{key} = {json.dumps(value, ensure_ascii=False)}" + (f"  # {remarks[key]}" if remarks.get(key) else "")
        for key, value in keys.items()
    )
    hint = [] if unit else ['# unit = "NAME.service"  # name its unit, or the goal covers every program']
    return "\n".join(["[[workload]]", *hint, *map(printable, lines)])
