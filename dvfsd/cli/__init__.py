"""The command line. A command's module is imported only when that command is run."""

import io
import logging
import os
import sys
from importlib import import_module
from pathlib import Path

import click

from dvfsd import __version__
from dvfsd.core.errors import DvfsdError
from dvfsd.core.logs import log, printable

# Listed here so that `dvfsd --help` need not import them, and numpy with them.
_COMMANDS = {
    "doctor": "Say what this host offers, and what it lacks.",
    "advise": "Watch this host, and propose goals with a forecast saving.",
    "sources": "List what on a metrics page can drive a goal.",
    "check-config": "Check a configuration, and try its sources.",
    "run": "Run the daemon.",
    "status": "Show each goal, and why the band is where it is.",
    "top": "Show the status live.",
    "restore": "Put back the settings that a killed dvfsd left.",
    "budget": "Set or show a power budget that several hosts share.",
    "exec": "Hold a goal for the life of one command.",
    "trial": "Measure what dvfsd saves on this host.",
    "calibrate": "Measure a power table, or a program's speed and power at each step.",
    "simulate": "Compare dvfsd with other governors on a simulated host.",
    "replay": "Analyse a recording, and try other goals on it.",
}
_SYSLOG_LEVELS = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class _Formatter(logging.Formatter):
    """One line for each message. journald adds the time itself, and takes the level from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        message = printable(super().format(record))
        if _stderr_is_journal():
            return f"<{_SYSLOG_LEVELS.get(record.levelno, 3)}>{message}"
        return f"dvfsd: warning: {message}" if record.levelno == logging.WARNING else f"dvfsd: {message}"


def _stderr_is_journal() -> bool:
    if "JOURNAL_STREAM" not in os.environ:
        return False
    stream = os.fstat(2)
    return os.environ["JOURNAL_STREAM"] == f"{stream.st_dev}:{stream.st_ino}"


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        # BLAS sizes its thread pool as numpy loads. Our matrices are tiny, and children must not inherit this.
        unset = [name for name in _BLAS_THREADS if name not in os.environ]
        os.environ.update(dict.fromkeys(unset, "1"))
        try:
            command: click.Command = import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
        finally:
            for name in unset:
                del os.environ[name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except DvfsdError as error:
            for line in str(error).split("\n"):
                log.error("%s", line)
            ctx.exit(1)


@click.group("dvfsd", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--root",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default="/",
    metavar="DIR",
    help="Look for /sys, /proc, /run, /etc and /var/lib under DIR.",
)
@click.option("--verbose", "-v", is_flag=True, help="Log debugging detail.")
@click.version_option(__version__, message="dvfsd %(version)s")
@click.pass_context
def main(ctx: click.Context, root: Path, verbose: bool) -> None:
    """Hold a performance or power goal for the least CPU energy.

    \b
    Examples:
      dvfsd simulate        # no hardware or root needed
      dvfsd doctor          # can it work on this host?
      sudo dvfsd trial      # does it save anything here?
    """
    ctx.obj = root.absolute()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    ctx.call_on_close(lambda: log.removeHandler(handler))
