"""dvfsd budget"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from dvfsd.budgets import admin
from dvfsd.budgets.record import Record
from dvfsd.budgets.store import Store, open_store, read_record
from dvfsd.budgets.summary import summary
from dvfsd.cli import _budget_view
from dvfsd.cli._host import find_config
from dvfsd.cli._options import Parsed, config_option, json_option, print_json
from dvfsd.cli._output import console, plain
from dvfsd.config.budgets import TOTAL_WATTS, budget_name
from dvfsd.core.errors import BudgetError, DvfsdError
from dvfsd.core.logs import printable

_NAME = Parsed("NAME", budget_name)


@click.group("budget")
def command() -> None:
    """Set or show a power budget that several hosts share.

    The configuration's table [budgets] names the store. The file need hold nothing else.

    \b
    Examples:
      dvfsd budget set rack-7 12kW
      dvfsd budget show
      dvfsd budget forget rack-7 node-12
    """


@command.command("set")
@config_option
@click.argument("name", type=_NAME)
@click.argument("total_watts", metavar="TOTAL", type=Parsed("POWER", TOTAL_WATTS))
@json_option
@click.pass_obj
def set_total(root: Path, config_path: Path | None, name: str, total_watts: float, as_json: bool) -> None:
    """Make a budget, or change its total."""
    store = _store(root, config_path)
    with _about(name):
        _print({name: admin.set_total(store, name, total_watts)}, as_json=as_json, with_members=False)


@command.command("show")
@config_option
@click.argument("name", type=_NAME, required=False)
@json_option
@click.pass_obj
def show(root: Path, config_path: Path | None, name: str | None, as_json: bool) -> None:
    """List the members of one budget, or of all."""
    store, records, faults = _store(root, config_path), {}, []
    for each in [name] if name else store.budgets():
        try:
            records[each] = read_record(store, each)[0]
        except BudgetError as error:
            faults.append(printable(f"budget {each}: {error}"))
    if not (records or faults or as_json):
        click.echo("There is no budget yet. Make one with `dvfsd budget set NAME TOTAL`.")
    if records or not faults:
        _print(records, as_json=as_json, with_members=True)
    if faults:
        raise DvfsdError("\n".join(faults))


@command.command("forget")
@config_option
@click.argument("name", type=_NAME)
@click.argument("host")
@json_option
@click.pass_obj
def forget(root: Path, config_path: Path | None, name: str, host: str, as_json: bool) -> None:
    """Drop a host that is gone for good, so that the others get its watts."""
    store = _store(root, config_path)
    with _about(name):
        record = admin.forget(store, name, host, lambda text: click.echo(printable(text), err=True))
    _print({name: record}, as_json=as_json, with_members=False)


def _store(root: Path, config_path: Path | None) -> Store:
    config = find_config(root, config_path, None)
    if not config.budgets:
        remedy = 'add [budgets] with etcd = ["URL"] or kubernetes = true, or give another --config'
        raise DvfsdError(f"{config.origin} names no store; {remedy}")
    return open_store(config.budgets, root)


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except BudgetError as error:
        raise DvfsdError(printable(f"budget {name}: {error}")) from error


def _print(records: dict[str, Record], *, as_json: bool, with_members: bool) -> None:
    summaries = {name: summary(record) for name, record in records.items()}
    if as_json:
        print_json({"budgets": [{"name": name, **each} for name, each in summaries.items()]})
        return
    terminal = console()
    for name, each in summaries.items():
        terminal.print(plain(_budget_view.overview(name, each), "bold"))
        if with_members and each["members"]:
            terminal.print(_budget_view.members_table(each))
        for line in _budget_view.warnings(each):
            terminal.print(line)
