"""dvfsd exec"""

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from dvfsd.cli._goal_options import given, goal_options, workload_from
from dvfsd.cli._host import find_config, make_backend
from dvfsd.cli._options import json_option, simulate_option
from dvfsd.cli._watching import launch
from dvfsd.daemon import Cycle
from dvfsd.errors import DvfsdError, reason
from dvfsd.inputs.units import figure
from dvfsd.logs import log, only_warnings, printable
from dvfsd.service.client import Connection, NotRunningError, socket_path
from dvfsd.service.guardian import guardian
from dvfsd.service.loop import Service
from dvfsd.service.notify import Notifier
from dvfsd.service.signals import STOPPING, Signals

_PASSED_ON = (*STOPPING, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
_Held = tuple[Callable[[], list[int]], Callable[[], dict[str, Any]]]  # wait for signals; release the goal


@click.command("exec", context_settings={"allow_interspersed_args": False})
@goal_options
@click.option("--cpus", metavar="LIST", help="Steer only these CPUs. Default: all.")
@click.option("--source", metavar="FILE|URL", help="The command's own counter or histogram.")
@click.option("--metric", metavar="NAME", help="The series in that source.")
@click.option("--metric-unit", metavar="UNIT", help="Of a latency that does not give its own.")
@click.option("--watch", type=click.Choice(["stdout", "stderr"]), help="Count the lines that the command prints.")
@click.option("--pattern", metavar="REGEX", help="Only lines that match. A group holds the latency.")
@click.option("--field", metavar="NAME", help="The latency's field, in lines of JSON.")
@simulate_option
@json_option
@click.argument("argv", metavar="-- COMMAND [ARG]...", nargs=-1, required=True, type=click.UNPROCESSED)
@click.pass_context
def command(
    ctx: click.Context,
    /,
    argv: tuple[str, ...],
    watch: str | None,
    scenario: str | None,
    as_json: bool,
    **options: str | None,
) -> None:
    """Hold a goal for the life of one command, with or without a running service.

    Signals and the exit status are passed on. Time and energy go to standard error. The energy is
    the whole host's, not the command's share. For a throughput with no --source, ffmpeg's frames are
    counted.

    \b
    Examples:
      sudo dvfsd exec --goal slowdown --target 5% -- make -j8
      sudo dvfsd exec --goal throughput --target 30 -- ffmpeg -i in.mp4 out.mkv
      sudo dvfsd exec --goal throughput --target 50 --watch stdout -- ./convert.sh
      sudo dvfsd exec --goal power --target 30W -- ./train.sh
      dvfsd exec --simulate --goal slowdown --target 5% -- sleep 10
    """
    only_warnings()
    with ExitStack() as stack:
        started = stack.enter_context(launch(ctx.obj, list(argv), given(options), watch))
        keys = started.keys
        if source := workload_from(keys, simulated=scenario is not None).aim.source:
            # A running service has another working folder, so it needs the whole path.
            keys |= {"source": source.location} if "source" in keys else {}
        wait, release = stack.enter_context(_holding(ctx.obj, keys, scenario))
        began = time.monotonic()
        try:
            child = subprocess.Popen(started.argv, close_fds=False, **started.streams)
        except OSError as error:
            log.error("cannot run %s: %s", argv[0], reason(error))
            ctx.exit(127 if isinstance(error, FileNotFoundError) else 126)
        if started.relay:
            started.relay.start()
        while child.poll() is None:
            for number in wait():
                if number in _PASSED_ON and not _came_from_terminal(number):
                    child.send_signal(number)
        status = child.returncode if child.returncode >= 0 else 128 - child.returncode
        result = {"exit_status": status, "seconds": time.monotonic() - began} | release()
    if started.relay:
        started.relay.finish()
    click.echo(json.dumps(result) if as_json else _summary(result), err=True)
    ctx.exit(status)


@contextmanager
def _holding(root: Path, keys: dict[str, str], scenario: str | None) -> Iterator[_Held]:
    with ExitStack() as stack:
        try:
            connection = (
                stack.enter_context(Connection(socket_path(root, harmless=False))) if scenario is None else None
            )
        except NotRunningError:
            connection = None
        if connection:
            connection.ask("hold", workload=keys)
            signals = stack.enter_context(Signals((*_PASSED_ON, signal.SIGCHLD)))
            yield signals.wait, lambda: _release(connection)
            return

        signals = stack.enter_context(Signals((*_PASSED_ON, signal.SIGCHLD, signal.SIGTSTP)))
        if scenario is None:
            stack.enter_context(guardian(root))
        config = replace(
            find_config(root, None, scenario, usual="phased"), workloads=(), listen=None, holdback=0.0
        )
        cycle = stack.enter_context(Cycle(config, make_backend(root, scenario, usual="phased")))
        path = socket_path(root, harmless=scenario is not None)
        service = stack.enter_context(Service(cycle, signals, path, Notifier(enabled=False)))
        yield service.run, service.hold(workload_from(keys, simulated=scenario is not None))


def _release(connection: Connection) -> dict[str, Any]:
    try:
        return connection.ask("release")
    except DvfsdError:
        log.warning("the service stopped while the command ran, so the goal was not held to the end")
        return {"energy_joules": {}}


def _came_from_terminal(number: int) -> bool:
    """Ctrl-C and Ctrl-\\ reach the whole foreground group, so the command has had its own."""
    if number not in (signal.SIGINT, signal.SIGQUIT):
        return False
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


def _summary(result: dict[str, Any]) -> str:
    origin = ", simulated" if result.get("simulated") else ""
    energy = [f"{figure(joules)} J ({kind}{origin})" for kind, joules in result["energy_joules"].items()]
    line = f"dvfsd: {result['seconds']:.2f} s, {' + '.join(energy) or 'no energy reading'}."
    workload = result.get("workload")
    return printable(
        f"{line} Goal: {workload['state'].replace('_', ' ')}. {workload['reason']}" if workload else line
    )
