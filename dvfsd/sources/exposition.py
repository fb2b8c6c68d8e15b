"""Finds one metric's series on a Prometheus or OpenMetrics page, without parsing the rest."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dvfsd.core.errors import SourceError
from dvfsd.sources.selector import PART_LABELS, Selector, escaped, legacy, unescaped

MOST_SERIES, MOST_LINE_BYTES = 10_000, 2**20
_MOST_REMEMBERED = 100_000
_STRING = rb'"(?:[^"\\]|\\.)*+"'
_SAMPLE = re.compile(rb'([\w:.]*+(?:[ \t]*+\{(?:[^"}]|%b)*+\})?+)[ \t]*+(\S++)' % _STRING)
_BARE_NAME = re.compile(rb"[\w:.]*")
_LABEL = re.compile(rb"[ \t]*+([\w.]++|%b)[ \t]*+(?:=[ \t]*+(%b)[ \t]*+)?(?:,|$)" % (_STRING, _STRING))
_PARTS = {
    "": "value",
    "_total": "total",
    "_bucket": "bucket",
    "_sum": "sum",
    "_count": "count",
    "_gcount": "count",
}
_SEPARATOR = rb"(?:[\xc0-\xff][\x80-\xbf]+|\\.|[^A-Za-z0-9:\n])"
_LEADING = b" \t\xef\xbb\xbf"


class Series(NamedTuple):
    """`part` is one of value, total, bucket, range, quantile, sum and count."""

    part: str
    labels: tuple[tuple[str, str], ...] = ()  # those that are the same for every part
    bound: float = 0.0  # a bucket's or a range's upper end, or the quantile
    low: float = 0.0  # a range's lower end


class Family(NamedTuple):
    name: str
    type: str  # as the page declares it, if it does
    unit: str
    values: dict[Series, float]

    def part(self, part: str) -> dict[Series, float]:
        return {series: value for series, value in self.values.items() if series.part == part}


def whole_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes, in blocks that end where a line does."""
    rest = b""
    for chunk in chunks:
        block, newline, rest = (rest + chunk).rpartition(b"\n")
        if len(rest) > MOST_LINE_BYTES:
            raise SourceError("a line is longer than 1 MiB, so this is no page of metrics; check the path")
        yield block + newline
    if rest:
        yield rest


def name_and_labels(text: bytes) -> tuple[str, dict[str, str]]:
    """Of a line up to its value. Raises ValueError."""
    bare, _, rest = text.partition(b"{")
    name, rest, labels = bare.strip().decode(), rest[:-1].strip(), {}
    while rest:
        if not (match := _LABEL.match(rest)):
            raise ValueError
        key, value = (
            unescaped((part or b"").decode().removeprefix('"').removesuffix('"')) for part in match.groups()
        )
        if key in labels or not (match[2] or (match[1].startswith(b'"') and not name)):
            raise ValueError
        if match[2]:
            labels[key] = value
        else:
            name = key
        rest = rest[match.end() :].strip()
    return name, labels


def line_name(line: bytes) -> str:
    """The name of a sample's series, or nothing if the line is no sample."""
    if not line.startswith(b"{"):
        return (_BARE_NAME.match(line) or [b""])[0].decode()
    try:
        return name_and_labels((_SAMPLE.match(line) or [b"", b""])[1])[0]
    except ValueError:
        return ""


class Exposition:
    """The name may be in its dotted or its escaped spelling. Of both on one page, the one asked for wins."""

    def __init__(self, selector: Selector, *, histogram: bool) -> None:
        self._selector = selector
        self._name = selector.name.removesuffix("_bucket") if histogram else selector.name
        self._parts = {legacy(self._name) + suffix: part for suffix, part in _PARTS.items()}
        # A label's value is usually much rarer on the page than the name is.
        values = [f'"{escaped(value)}"' for value in selector.required_values]
        self._needle = (max(values or legacy(self._name).split("_"), key=len) or escaped(self._name)).encode()
        name, stem = (
            legacy(n).encode().replace(b"_", _SEPARATOR) for n in (self._name, self._name.removesuffix("_total"))
        )
        own = rb"%b(?:%b)" % (name, "|".join(_PARTS).encode())
        self._own_line = re.compile(rb'\n[%b]*+(?:%b(?![\w:.])|\{[^\n]*?"%b")' % (_LEADING, own, own))
        self._metadata = [
            re.compile(rb'%b[ \t]+"?(%b(?:_total)?)"?[ \t]+(\w+)' % (word, stem)) for word in (b"TYPE", b"UNIT")
        ]
        self._known: dict[bytes, tuple[Series | None, bool]] = {}  # each with whether it is spelled as asked

    def family(self, chunks: Iterable[bytes]) -> Family:
        exact, respelled = dict[Series, float](), dict[Series, float]()
        types, units = declared = dict[str, str](), dict[str, str]()
        for block in whole_lines(chunks):
            for found, pattern in zip(declared, self._metadata, strict=True):
                for match in pattern.finditer(block):
                    if block[block.rfind(b"\n", 0, match.start()) + 1 : match.start()].strip(_LEADING) == b"#":
                        found[legacy(unescaped(match[1].decode(errors="replace")))] = match[2].decode().lower()
            for line in self._lines(block):
                self._take(line, exact, respelled)
        if not (values := exact or respelled):
            raise SourceError(
                f"no series matches {self._selector.text}; `dvfsd sources` lists those that there are"
            )
        # The samples of a counter end in _total, and its metadata may or may not.
        name, stem = legacy(self._name), legacy(self._name).removesuffix("_total")
        if {series.part for series in values} == {"total"} and f"{name}_total" in types:
            name += "_total"
        elif name not in types and types.get(stem) == "counter":
            name = stem
        return Family(self._name, types.get(name, ""), units.get(name, ""), values)

    def _lines(self, block: bytes) -> Iterator[bytes]:
        """Those with both the needle and the name. Either may be on every line, so each skips to the other."""
        block, end = b"\n%b\n" % block, 0
        while (at := block.find(self._needle, end)) >= 0:
            if not (own := self._own_line.search(block, block.rfind(b"\n", 0, at))):
                return
            if (end := own.start()) < at:
                end = block.find(b"\n", at)
                yield block[own.start() + 1 : end].lstrip(_LEADING)

    def _take(self, line: bytes, exact: dict[Series, float], respelled: dict[Series, float]) -> None:
        sample = _SAMPLE.match(line)
        text = sample[1] if sample else b""
        if text not in self._known and legacy(line_name(line)) not in self._parts:
            return
        try:
            if not sample:
                raise ValueError
            series, is_exact = self._known.get(text) or self._series(text)
            if not series:
                return
            value = (
                float.fromhex(sample[2].decode()) if b"x" in sample[2] else float(sample[2].replace(b"_", b"?"))
            )
        except (ValueError, KeyError, OverflowError):
            if b" {count:" in line:
                raise SourceError(native_remedy(self._name)) from None
            # The line is not shown, since a server may quote the secret that it was sent.
            raise SourceError(f"a line of {self._name} is malformed; check the page with promtool") from None
        if series in (values := exact if is_exact else respelled):
            raise SourceError(f"the page lists a series of {self._name} twice; make its labels unique")
        if len(values) >= MOST_SERIES:
            raise SourceError(f"more than {MOST_SERIES} series match {self._selector.text}; narrow it with labels")
        values[series] = value

    def _series(self, text: bytes) -> tuple[Series | None, bool]:
        """Labels are parsed once for each series, and remembered."""
        name, labels = name_and_labels(text)
        series, part = None, self._parts[legacy(name)]
        if self._selector.accepts(labels):
            apart = PART_LABELS if part == "bucket" else ("quantile",)
            common = tuple(sorted(label for label in labels.items() if label[0] not in apart))
            if part == "bucket" and "vmrange" in labels:
                low, high = map(float, labels["vmrange"].split("..."))
                series = Series("range", common, high, low)
            elif part == "bucket":
                series = Series(part, common, float(labels["le"]))
            elif "quantile" in labels:
                series = Series("quantile", common, float(labels["quantile"]))
            else:
                series = Series(part, common)
            if math.isnan(series.bound + series.low):
                raise ValueError
        if len(self._known) >= _MOST_REMEMBERED:
            self._known.clear()
        self._known[text] = series, name.startswith(self._name)
        return self._known[text]


def native_remedy(name: str) -> str:
    return (
        f"{name} has no classic buckets, so it may be a native histogram; switch on explicit buckets in the "
        "application, or set `query` to ask Prometheus for histogram_quantile"
    )
