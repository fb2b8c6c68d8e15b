"""From nginx's log_format to a pattern that finds $request_time."""

import re

_STRING = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_STATEMENT = re.compile(
    rf"\s*(?P<head>(?:log_format\s+\S+\s+)?(?:escape=\w+\s+)?)(?P<strings>(?:{_STRING}\s*|#[^\n]*\n\s*)+)"
    r"(?P<end>;?)\s*(?:#[^\n]*\s*)?"
)
_VARIABLE = re.compile(r"\$\{?(\w+)\}?")
_LATENCY = r"(?P<latency>\d+\.\d+)"
# Variables whose values hold spaces: in a fixed place, or wherever the client puts them.
_SPACED = {"time_local": r"\S+ \S+"}
_FREE_TEXT = re.compile(r"request(_body)?|remote_user|ssl_client_._dn|(sent_|upstream_)?(http|cookie)_\w+")
_ONE_WORD = ("http_host", "http_referer", "http_x_forwarded_for", "http_x_request_id")


def pattern_of(text: str) -> str:
    """A variable ends at the next literal text, and is never gone back over. Raises ValueError."""
    pieces = _VARIABLE.split(_joined(text))
    names, afters = pieces[1::2], pieces[2::2]
    at = names.index("request_time") if "request_time" in names else len(names)
    loose = [k for k, (name, after) in enumerate(zip(names, afters, strict=True)) if _is_loose(name, after)]
    parts = [
        _LATENCY + re.escape(after) if k == at else _skipping(name, after)
        for k, (name, after) in enumerate(zip(names, afters, strict=True))
    ]
    if not loose or loose[0] > at or at == len(names):
        return "^" + re.escape(pieces[0]) + "".join(parts) if names else "^"
    # Nothing shows where that value ends, so the line is read from its other end.
    if loose[-1] > at or (not afters[-1] and _FREE_TEXT.fullmatch(names[-1])):
        raise ValueError(
            f'${names[loose[0]]} may hold spaces, and so may a value after the time; put "quotes" around it'
        )
    last_value = r"\S*" if not afters[-1] and at < len(names) - 1 else ""
    return re.escape(afters[at - 1][-1:]) + "".join(parts[at:]) + last_value + "$"


def _joined(text: str) -> str:
    """The format itself, if `text` is the statement or its strings as they stand in nginx.conf."""
    if not (match := _STATEMENT.fullmatch(text)):
        return text
    strings = [each for each in re.findall(rf"{_STRING}|#[^\n]*", match["strings"]) if each[0] != "#"]
    joined = "".join(re.sub(r"""\\(["'\\])""", r"\1", each[1:-1].replace(r"\t", "\t")) for each in strings)
    # A format may itself be all quoted values, as in "$request" "$request_time".
    is_conf = match["head"] or match["end"] or "\n" in text.strip()
    return joined if is_conf or (strings[0][0] == "'" and not re.search(r"\$\w+\$", joined)) else text


def _is_loose(name: str, after: str) -> bool:
    return after.isspace() and "\t" not in after and bool(_FREE_TEXT.fullmatch(name)) and name not in _ONE_WORD


def _skipping(name: str, after: str) -> str:
    if name in _SPACED and after.startswith(" "):
        return _SPACED[name] + re.escape(after)
    # With several upstreams, their values are joined by ", " or " : ".
    return rf"(?>(?:, | : |\\.|.)*?{re.escape(after)})" if after else ""
