"""dvfsd top"""

import json
import select
import sys
import termios
import time
import tty
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

import click
from rich.console import Group
from rich.live import Live

from dvfsd.cli._dashboard import Dashboard
from dvfsd.cli._options import duration, json_option
from dvfsd.cli._output import console, plain
from dvfsd.cli._status_view import view
from dvfsd.core.errors import DvfsdError
from dvfsd.service.client import ask, fetch_status


@click.command("top")
@click.option("--interval", "interval_s", type=duration(0.1), default="1s", help="Default: 1s.")
@click.option("--count", "-n", "frames", type=click.IntRange(1), metavar="N", help="Stop after N updates.")
@click.option("--simulate", is_flag=True, help="Ask `dvfsd run --simulate`, even if a real daemon is running.")
@json_option
@click.pass_obj
def command(root: Path, interval_s: float, frames: int | None, simulate: bool, as_json: bool) -> None:
    """Show each goal, the saving, the last minute and every CPU, live. Press q to quit.

    Piped, it prints one status after another; with --json, one on each line.

    \b
    Examples:
      dvfsd top
      dvfsd top --json --count 60 > minute.jsonl
    """
    terminal = console()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        status, live = fetch_status(root, simulated=simulate), None
        if terminal.is_terminal and not as_json:
            live = stack.enter_context(Live(console=terminal, screen=True, auto_refresh=False))
            if sys.stdin.isatty():
                stack.callback(termios.tcsetattr, sys.stdin, termios.TCSADRAIN, termios.tcgetattr(sys.stdin))
                tty.setcbreak(sys.stdin)
        dashboard, failure = Dashboard(), ""
        # An older daemon keeps none.
        with suppress(DvfsdError):
            dashboard.recall(ask(root, "history", simulated=simulate)["points"] if live else [], time.monotonic())
        for frame in count(1):
            if live:
                if not failure:
                    dashboard.add(status, time.monotonic())
                live.update(
                    plain(failure, "yellow") if failure else Group(*dashboard.lines(*terminal.size)), refresh=True
                )
            elif as_json:
                click.echo(json.dumps(status))
            else:
                terminal.print(Group(view(status), ""))
            if frame == frames or _quit_within(interval_s, keyboard=bool(live) and sys.stdin.isatty()):
                return
            try:
                status, failure = fetch_status(root, simulated=simulate), ""
            except DvfsdError as error:
                # On a screen, sit out a restart of the daemon.
                if not live:
                    raise
                failure = str(error)


def _quit_within(seconds: float, *, keyboard: bool) -> bool:
    if not keyboard:
        time.sleep(seconds)
        return False
    return bool(select.select([sys.stdin], [], [], seconds)[0]) and sys.stdin.read(1) in "qQ"
