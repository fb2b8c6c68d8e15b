"""dvfsd calibrate"""

import json
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

import click

from dvfsd.analysis.calibration import Calibration, Row, Setting, as_csv
from dvfsd.cli._goal_options import given, workload_from
from dvfsd.cli._host import experiment, make_backend, named_sensors
from dvfsd.cli._options import FILE, Parsed, duration, json_option, print_json, simulate_option
from dvfsd.cli._output import console, progress, table
from dvfsd.core.backend import Backend
from dvfsd.core.errors import DvfsdError, reason
from dvfsd.core.readings import SourceSpec
from dvfsd.core.storage import write_atomically
from dvfsd.core.units import DURATION_S, figure, parse_cpus, show_cpus
from dvfsd.inputs import surface
from dvfsd_sim.backend import SimBackend

# It ends by itself if this process is killed.
_SPINNER = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): sum(range(100_000))"
# A simulated job is stretched over this long, so that it stays in its first phase.
_STEADY_S = 86400


@click.command("calibrate", context_settings={"allow_interspersed_args": False})
@click.option(
    "--output", "-o", type=FILE, metavar="FILE.csv", help="Default: power.csv, or surface.csv for a command."
)
@click.option("--force", is_flag=True, help="Replace FILE.csv if it exists.")
@click.option("--cpus", type=Parsed("LIST", parse_cpus), help="Sweep only these CPUs. Default: all.")
@click.option("--steps", type=click.IntRange(2), default=16, metavar="N", help="At most N steps. Default: 16.")
@click.option("--dwell", "dwell_s", type=duration(0.2, 25), default="2s", help="On each step. Default: 2s.")
@click.option("--uncore", is_flag=True, help="For a command: sweep the uncore too.")
@click.option("--source", metavar="FILE|URL", help="For a command: its counter. Default: instructions.")
@click.option("--metric", metavar="NAME", help="The series in that source.")
@simulate_option
@json_option
@click.argument("argv", metavar="[-- COMMAND [ARG]...]", nargs=-1, type=click.UNPROCESSED)
@click.pass_context
def command(
    ctx: click.Context,
    /,
    output: Path | None,
    force: bool,
    cpus: frozenset[int] | None,
    steps: int,
    dwell_s: float,
    scenario: str | None,
    as_json: bool,
    uncore: bool,
    argv: tuple[str, ...],
    **counted: str | None,
) -> None:
    """Measure a power table: each step at rest, then with every CPU busy.

    With a COMMAND, measure that program's speed and power at each step instead, for `dvfsd simulate
    --surface`. It must work steadily for the whole sweep, and is then stopped.

    It needs an energy meter and a quiet host, with the service stopped. The settings are restored
    however it ends.

    \b
    Examples:
      sudo dvfsd calibrate --output /etc/dvfsd/power.csv
      sudo dvfsd calibrate --uncore -- ./solver big.input
      dvfsd calibrate --simulate
    """
    if not argv and (uncore or given(counted)):
        raise click.UsageError("--uncore, --source and --metric need a command; add -- COMMAND")
    output = output or Path("surface.csv" if argv else "power.csv")
    if output.exists() and not (force and output.is_file()):
        raise DvfsdError(f"{output} exists; choose another --output, or replace a file with --force")
    if not os.access(output.absolute().parent, os.W_OK):
        raise DvfsdError(f"cannot write {output}: its folder is missing or read-only; choose another --output")
    backend = make_backend(ctx.obj, scenario, usual="uncore" if argv else "web", span_s=_STEADY_S if argv else 0)
    backend.use_sensors(named_sensors(ctx.obj))
    keys = {"goal": "slowdown", "target": "5%", **given(counted)}
    counter = workload_from(keys, simulated=backend.simulated).aim.source if argv else None
    rows, points = list[Row](), list[surface.Point]()
    with experiment(ctx.obj, backend) as clock:
        backend.open()
        with closing(backend):
            sweep = Calibration(backend, clock, cpus, steps, dwell_s)
            settings = sweep.settings(uncore=uncore)
            if counter:
                points = _measure_surface(backend, sweep, settings, argv, counter)
            else:
                rows = _measure_power(backend, sweep)

    finished, text = points or rows, surface.as_csv(points) if argv else as_csv(rows)
    if len(finished) < len(settings):
        kept = f" The finished steps are in {_save(output.with_suffix('.partial.csv'), text)}." if finished else ""
        if clock.interrupted_by:
            click.echo(f"Interrupted; the settings are restored.{kept}", err=True)
            ctx.exit(128 + clock.interrupted_by)
        needed = DURATION_S.show((2 * len(settings) + 1) * dwell_s)
        raise DvfsdError(f"the command ended before the sweep's {needed}; lengthen it, or lower --steps.{kept}")
    _save(output, text)
    wrote = f"Wrote {output} (simulated)" if backend.simulated else f"Wrote {output}"
    if as_json:
        print_json(
            {"simulated": backend.simulated, "output": str(output), "steps": [s._asdict() for s in finished]}
        )
    elif argv:
        _print_surface(points)
        click.echo(f"\n{wrote}. To try goals on it: dvfsd simulate --surface {shlex.quote(str(output))}")
    else:
        _print_power(rows)
        click.echo(f"\n{wrote}. To use it, add this to the configuration:\n")
        click.echo(f'[[power]]\ncpus = "{show_cpus(sweep.cpus)}"\ntable = {json.dumps(str(output.absolute()))}')


def _measure_power(backend: Backend, sweep: Calibration) -> list[Row]:
    with ExitStack() as spinners, progress("Calibrating", 2 * len(sweep.steps_khz)) as advance:
        return sweep.run(
            backend.plant.spin if isinstance(backend, SimBackend) else partial(_spin, spinners), advance
        )


def _measure_surface(
    backend: Backend, sweep: Calibration, settings: list[Setting], argv: Sequence[str], counter: SourceSpec
) -> list[surface.Point]:
    try:
        source = backend.open_source(counter, sweep.cpus)
        # Its output goes to standard error, which leaves standard output to the result.
        child = subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=2, start_new_session=True)
    except OSError as error:
        raise DvfsdError(f"cannot run {argv[0]}: {reason(error)}") from error
    with closing(source), _stopped_after(child), progress("Measuring", 2 * len(settings)) as advance:

        def on_step() -> bool:
            advance()
            return child.poll() is None

        return sweep.surface(settings, source, on_step)


def _print_power(rows: list[Row]) -> None:
    cells = (
        (f"{r.freq_khz / 1e6:.2f}", f"{r.delivered_khz / 1e6:.2f}", figure(r.busy_watts), figure(r.idle_watts))
        for r in rows
    )
    console().print(table(("asked (GHz)", "delivered (GHz)", "busy (W)", "idle (W)"), cells, left=0))


def _print_surface(points: list[surface.Point]) -> None:
    top = points[-1]
    cells = (
        (
            f"{p.freq_khz / 1e6:.2f}",
            f"{p.uncore_khz / 1e6:.2f}" if p.uncore_khz else "",
            f"{100 * p.rate_per_s / top.rate_per_s:.1f}",
            figure(p.watts),
            f"{100 * p.watts / p.rate_per_s * top.rate_per_s / top.watts:.1f}",
        )
        for p in points
    )
    console().print(table(("cores (GHz)", "uncore (GHz)", "speed (%)", "watts", "energy/item (%)"), cells, left=0))


@contextmanager
def _stopped_after(child: subprocess.Popen[bytes]) -> Iterator[None]:
    try:
        yield
    finally:
        for number in (signal.SIGTERM, signal.SIGKILL):
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(child.pid, number)
                child.wait(5)


def _save(path: Path, text: str) -> Path:
    try:
        write_atomically(path, text)
    except OSError as error:
        raise DvfsdError(f"cannot write {path}: {reason(error)}. The table was:\n{text.strip()}") from error
    return path


def _spin(stack: ExitStack, cpus: Sequence[int]) -> None:
    for cpu in cpus:
        argv = [sys.executable, "-I", "-S", "-c", _SPINNER, str(os.getpid())]
        spinner = stack.enter_context(subprocess.Popen(argv, start_new_session=True))
        stack.callback(spinner.kill)
        # A root folder may list CPUs that this machine lacks.
        with suppress(OSError):
            os.sched_setaffinity(spinner.pid, {cpu})
