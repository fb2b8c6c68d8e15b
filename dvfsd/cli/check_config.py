"""dvfsd check-config"""

import difflib
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from dvfsd.cli._host import make_backend
from dvfsd.cli._options import FILE, json_option, print_json, simulate_option
from dvfsd.config import GOAL_KEYS, Aim, WorkloadConfig, load_config
from dvfsd.config.tenancy import ORIGINS
from dvfsd.core.backend import Backend
from dvfsd.core.errors import ConfigError, DvfsdError, PresenceError, SourceError
from dvfsd.core.logs import printable
from dvfsd.core.program import Place
from dvfsd.core.readings import Reading, Source, SourceSpec
from dvfsd.core.units import show_cpus
from dvfsd.cycle.declare.fitness import check_fitness
from dvfsd.cycle.declare.matches import look_for, matches
from dvfsd.linux.backend import LinuxBackend
from dvfsd.sources.catalogue import by_family
from dvfsd.sources.digest import digest
from dvfsd.sources.exposition import line_name
from dvfsd.sources.pages import Page
from dvfsd.sources.sandbox import sandbox_warnings
from dvfsd.sources.selector import Selector
from dvfsd.sources.spec import is_text

_WATCH_S, _LONGEST_WATCH_S = 1.8, 12.0


@click.command("check-config")
@click.argument("path", metavar="FILE", type=FILE)
@click.option(
    "--probe", is_flag=True, help="Also read each source, and check the names and CPUs against this host."
)
@simulate_option
@json_option
@click.pass_obj
def command(root: Path, path: Path, probe: bool, scenario: str | None, as_json: bool) -> None:
    """Check a configuration, and report every mistake in it at once.

    \b
    Examples:
      dvfsd check-config /etc/dvfsd/dvfsd.toml
      dvfsd check-config --probe configs/latency.toml
    """
    problems, probes, workloads, programs, origins = [], [], [], [], []
    try:
        config = load_config(path)
        workloads = [
            {"name": w.name, "goal": w.aim.goal.name, "target": w.aim.goal.target, "in_budget": bool(w.budget)}
            for w in config.effective_workloads
        ]
        origins = [origin for origin in ORIGINS if getattr(config, origin)]
        if probe or scenario is not None:
            backend = make_backend(root, scenario, dry_run=True)
            host = backend if isinstance(backend, LinuxBackend) else LinuxBackend(root, dry_run=True)
            for name in (w.container for w in config.workloads if w.container and host is backend):
                host.programs.containers.wait(name)
            places = zip(config.workloads, look_for(config.workloads, backend), strict=True)
            found = [match for pair in places for match in matches(*pair)]
            programs = [_program(backend, *match) for match in found if match.config.program and probe]
            # The source of a glob may be named after each match, and a container's is inside it.
            tried = [w for w, place, _ in found if place or not (w.container or (w.program and w.program.is_glob))]
            problems += [f"{path}: workload {w.name!r}: {fault}" for w, _, fault in found if fault and probe]
            aims = [(w.name, aim) for w in tried for aim in (w.aim, w.battery_aim) if aim and aim.source]
            probes = [
                {"workload": name, **_probe(host, aim, simulated=backend.simulated)} for name, aim in aims if probe
            ]
            problems += [
                f"{path}: workload {p['workload']!r}: {p['source']}: {p['detail']}" for p in probes if not p["ok"]
            ]
            if _opens(backend):
                with closing(backend):
                    check_fitness(config, backend)
    except ConfigError as error:
        problems += error.problems

    if as_json:
        found_out = {"workloads": workloads, "probes": probes, "programs": programs, "origins": origins}
        print_json({"ok": not problems, "problems": problems, **found_out})
    else:
        lines = [f"{p['workload']}: {p['name']} {p['detail']}" for p in programs]
        lines += [f"{p['workload']}: {p['source']}: {p['detail']}" for p in probes if p["ok"]]
        lines += [f"{p['workload']}: warning: {warning}" for p in probes for warning in p.get("warnings", ())]
        summaries = [*map(_summary, workloads), *(f"goals from {origin}" for origin in origins)]
        lines += [] if problems else [f"{path} is valid: {', '.join(summaries)}"]
        for line in lines:
            click.echo(printable(line))
    if problems:
        raise ConfigError([printable(problem) for problem in problems])


def _summary(workload: dict[str, Any]) -> str:
    kind = GOAL_KEYS[workload["goal"]].target_type
    target = f" {kind.show(workload['target'])}" if kind else ""
    target = f" from a budget, and at least{target}" if workload["in_budget"] else target
    return f"{workload['name']} ({workload['goal']}{target})"


def _program(backend: Backend, workload: WorkloadConfig, place: Place | None, fault: str) -> dict[str, Any]:
    """A name that matches nothing is no mistake, since the program may start later."""
    detail = "cannot be looked for" if fault else "matches nothing that is running just now"
    if place:
        detail = f"matches the cgroup {place.path}, which may use CPUs {show_cpus(place.cpus)}"
        try:
            backend.programs.watch(place, "threads").close()
        except PresenceError as error:
            detail += f", but it cannot be followed: {error}"
    return {"workload": workload.name, "name": str(workload.program), "running": bool(place), "detail": detail}


def _opens(backend: Backend) -> bool:
    """A configuration may well be checked on another machine than the one that it is for."""
    try:
        backend.open()
    except DvfsdError:
        click.echo("This host has no usable cpufreq, so CPU numbers and limits were not checked.", err=True)
        return False
    return True


def _probe(host: LinuxBackend, aim: Aim, *, simulated: bool) -> dict[str, Any]:
    """The source is opened as `run` opens it. Only the kernel's counters have a simulated stand-in."""
    spec = aim.source
    assert spec
    if simulated and not is_text(spec.location):
        return {"source": spec.shown, "ok": True, "detail": "not tried, since the host is simulated"}
    try:
        if is_text(spec.location):
            with closing(host.open_text_source(spec)) as source:
                readings, seconds, notice = _watch(source)
                found = digest(source.kind, readings, seconds, source.lifetime(), spec.target_s)
        else:
            with closing(host.open_source(spec, [0])) as counter:
                readings, seconds, notice = _watch(counter)
                found = digest("counter", readings, seconds, None, 0.0)
    except SourceError as error:
        return {"source": spec.shown, "ok": False, "detail": f"{error}{_near_matches(spec, str(error))}"}
    detail = "; ".join(filter(None, [found.words(), notice]))
    return {
        "source": spec.shown,
        "ok": True,
        "detail": detail,
        "warnings": sandbox_warnings(spec),
        **found._asdict(),
    }


def _watch(source: Source) -> tuple[list[Reading], float, str]:
    """The readings after the first, the time that they cover, and what `run` would warn of."""
    readings, began = list[tuple[float, Reading]](), time.monotonic()
    while (now := time.monotonic()) < began + _LONGEST_WATCH_S:
        if reading := source.poll(now):
            readings.append((now if reading.timed else now - reading.age_s, reading))
            # A query's first answer is all that there is to see.
            if readings[-1][0] - readings[0][0] >= _WATCH_S or (reading.restarted and reading.lag_s):
                break
        time.sleep(0.05)
    if not readings:
        raise SourceError(f"it gave no reading in {_LONGEST_WATCH_S:g} s")
    return [reading for _, reading in readings[1:]], readings[-1][0] - readings[0][0], readings[-1][1].notice


def _near_matches(spec: SourceSpec, error: str) -> str:
    """What the operator may have meant: the metric's own series, or else similar names."""
    if not spec.metric or not error.startswith("no series matches"):
        return ""
    try:
        lines = b"\n".join(by_family(Page(spec).chunks()).values()).split(b"\n")
    except SourceError:
        return ""
    name = Selector(spec.metric).name
    own = [line.rpartition(b" ")[0].decode(errors="replace") for line in lines if line_name(line).startswith(name)]
    names = {line_name(line).removesuffix("_bucket") for line in lines if not spec.histogram or b"_bucket" in line}
    near = own[:5] or difflib.get_close_matches(name, names, n=5, cutoff=0.4)
    return f"; near matches: {', '.join(near)}" if near else ""
