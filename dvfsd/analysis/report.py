"""One self-contained HTML page."""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from dvfsd.core.errors import DvfsdError, reason
from dvfsd.core.storage import write_atomically

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1rem; color: #666 } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
img { width: 100%; margin: .5rem 0 } .lead { font-size: 1.3rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left }
"""


class Part(NamedTuple):
    heading: str
    lead: str = ""  # one sentence: the goal, whether it was met, and the saving
    goal_svg: bytes = b""
    table: Sequence[Sequence[str]] = ()  # the first row is the header
    notes: Sequence[str] = ()
    details_svg: bytes = b""


def check_report(path: Path) -> None:
    """Called first, so that a long run does not end in a report that cannot be written."""
    if not find_spec("matplotlib"):
        raise DvfsdError(
            '--report needs matplotlib; run pip install ".[report]", or apt install python3-matplotlib'
        )
    if not path.absolute().parent.is_dir() or (path.exists() and not path.is_file()):
        raise DvfsdError(f"cannot write {path}: give the path of a file in a folder that exists")


def _image(svg: bytes, meaning: str) -> str:
    # As an image, nothing inside the chart can act as part of the page.
    return f'<img alt="{meaning}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'


def _row(cells: Sequence[str], tag: str) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _contents(parts: Sequence[Part]) -> str:
    links = (f'<li><a href="#part{k}">{escape(part.heading)}</a></li>' for k, part in enumerate(parts) if k)
    return f"<h2>Contents</h2><ol>{''.join(links)}</ol>"


def _html(part: Part, number: int) -> Iterator[str]:
    yield f'<h2 id="part{number}">{escape(part.heading)}</h2>'
    if part.lead:
        yield f'<p class="lead">{escape(part.lead)}</p>'
    if part.goal_svg:
        yield _image(part.goal_svg, "What was achieved, against the target")
    if part.table:
        yield f"<table>{_row(part.table[0], 'th')}{''.join(_row(row, 'td') for row in part.table[1:])}</table>"
    yield from (f"<p>{escape(note)}</p>" for note in part.notes)
    if part.details_svg:
        yield _image(part.details_svg, "Load and frequency")


def write_report(path: Path, title: str, parts: Sequence[Part]) -> None:
    """The first part leads. If several follow it, so does a list of them."""
    sections = ["\n".join(_html(part, number)) for number, part in enumerate(parts)]
    if len(parts) > 2:
        sections.insert(1, _contents(parts))
    page = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        *sections,
        "</html>\n",
    ]
    try:
        write_atomically(path, "\n".join(page))
    except OSError as error:
        raise DvfsdError(f"cannot write {path}: {reason(error)}") from error
