"""Fills in %n and %i for one match of a glob. Whoever makes a cgroup chooses its name, so it stays text."""

import re
from collections.abc import Callable
from dataclasses import replace
from urllib.parse import quote

from dvfsd.config import Aim
from dvfsd.core.errors import PresenceError
from dvfsd.core.logs import printable
from dvfsd.sources.spec import is_url

# In PromQL: a string, with the ~ of a regular expression's operator if it has one; or a specifier outside any.
_PROMQL = re.compile(r"""(~\s*)?("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|%[ni]""")
_AUTHORITY = re.compile(r"[^/]*//[^/?#]*")


def filled(aim: Aim, label: str) -> Aim:
    """As in a unit file, %n is the match's own name and %i its instance. Raises PresenceError."""
    if not (source := aim.source):
        return aim
    name = label.rpartition("/")[2]
    words = {"%n": name, "%i": name.rpartition(".")[0].partition("@")[2]}

    def fill(text: str, escape: Callable[[str], str]) -> str:
        return re.sub("%[ni]", lambda specifier: escape(words[specifier[0]]), text)

    def in_promql(part: re.Match[str]) -> str:
        if not part[2]:
            return fill(part[0], _bare)
        return fill(part[0], lambda word: _quoted(word, part[2][0], in_pattern=bool(part[1])))

    if is_url(source.location) and (authority := _AUTHORITY.match(source.location)):
        rest = fill(source.location[authority.end() :], _in_url)
        location = fill(authority[0], _bare) + rest
    else:
        location = fill(source.location, str)
    metric, query = (text and _PROMQL.sub(in_promql, text) for text in (source.metric, source.query))
    return replace(aim, source=replace(source, location=location, metric=metric, query=query))


def _quoted(word: str, quotation_mark: str, *, in_pattern: bool) -> str:
    word = re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", printable(word)) if in_pattern else printable(word)
    return word.replace("\\", "\\\\").replace(quotation_mark, f"\\{quotation_mark}")


def _in_url(word: str) -> str:
    if word in (".", ".."):
        raise PresenceError(f"{word!r} cannot be part of a URL, since it would lead to another page")
    return quote(word, "@:", errors="surrogateescape")


def _bare(word: str) -> str:
    if not re.fullmatch(r"[\w:.-]*", word, re.ASCII):
        raise PresenceError(f"{word!r} cannot be part of a host's or a metric's name; use it in a path or a label")
    return word
