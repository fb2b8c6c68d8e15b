"""Terminal output. Every cell is plain text, so that no name can carry markup."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from dvfsd.core.logs import printable


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def table(
    header: Sequence[str], rows: Iterable[Sequence[str | Text]], *, left: int = 1, tight: bool = False
) -> Table:
    """The first `left` columns are text, and the rest are numbers."""
    padding = (0, 0) if tight else (0, 1, 0, 0)
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=padding, show_header=any(header))
    for index, name in enumerate(header):
        result.add_column(plain(name), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    return result


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar on standard error, if that is a terminal. Call what it yields for each unit done."""
    terminal = console(stderr=True)
    columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    # No refresh thread: it would add load to the very host that is being measured.
    with Progress(
        *columns, console=terminal, transient=True, auto_refresh=False, disable=not terminal.is_terminal
    ) as bar:
        task = bar.add_task(label, total=total)
        bar.refresh()
        yield lambda: bar.update(task, advance=1, refresh=True)
