"""Prints dvfsd(8), made from the commands' own help."""

import inspect
from collections.abc import Iterator

import click

from dvfsd import __version__
from dvfsd.cli import main

_FILES = {
    "/etc/dvfsd/dvfsd.toml": "The configuration. Without it, the goal is demand on every CPU.",
    "/etc/dvfsd/dvfsd.d/*.toml": "Drop-ins, which add to it in the order of their names.",
    "/run/dvfsd/journal.json": "The original settings, saved before the first write.",
    "/run/dvfsd/control.sock": "The control socket.",
    "/var/lib/dvfsd/power-model.json": "The learned power model.",
}


def roff(text: str) -> str:
    return "\n".join("\\&" + line.replace("\\", "\\e").replace("-", "\\-") for line in text.splitlines())


def describe(command: click.Command, context: click.Context) -> Iterator[str]:
    for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
        yield f".PP\n.nf\n{roff(paragraph[2:])}\n.fi" if paragraph.startswith("\b") else f".PP\n{roff(paragraph)}"
    for record in filter(None, (option.get_help_record(context) for option in command.params)):
        yield f".TP\n\\fB{roff(record[0])}\\fR\n{roff(record[1])}"


def page() -> Iterator[str]:
    top = click.Context(main, info_name="dvfsd")
    yield f'.TH DVFSD 8 "" "dvfsd {__version__}"\n.SH NAME'
    yield "dvfsd \\- hold a performance or power goal for the least CPU energy"
    yield ".SH SYNOPSIS\n.B dvfsd\n[OPTIONS] COMMAND [ARGS]...\n.SH DESCRIPTION"
    yield from describe(main, top)
    yield ".SH COMMANDS"
    for name in main.list_commands(top):
        command = main.get_command(top, name)
        assert command
        context = click.Context(command, top, name)
        yield f'.SS "{roff(" ".join(["dvfsd", name, *command.collect_usage_pieces(context)]))}"'
        yield from describe(command, context)
    yield ".SH FILES"
    yield from (f".TP\n.I {path}\n{roff(meaning)}" for path, meaning in _FILES.items())
    yield '.SH "SEE ALSO"\nThe manual in share/doc/dvfsd/docs, under /usr or /usr/local.'


if __name__ == "__main__":
    print("\n".join(page()))
