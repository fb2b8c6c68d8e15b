"""Everything on a page that could drive a goal."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import SourceSpec
from dvfsd.sources.digest import Digest, digest
from dvfsd.sources.exposition import Exposition, line_name, whole_lines
from dvfsd.sources.meaning import Meaning
from dvfsd.sources.selector import Selector, escaped, unescaped
from dvfsd.sources.time_units import REMEDY

_MOST_BYTES = 128 * 2**20
_METADATA = re.compile(rb'#[ \t]*(TYPE|UNIT)[ \t]+("(?:[^"\\]|\\.)*"|\S+)')
_PART = re.compile(r"_(bucket|sum|count|created|total)$")
# What a runtime or an exporter says about itself is not the application's work.
_HOUSEKEEPING = re.compile(
    r"^(go|process|python|nodejs|jvm|dotnet|promhttp|scrape)_|_gc_|error|fail|seconds_total"
)
# Words that are grounds for a goal, and those that take the grounds away again.
_TIME = re.compile(r"duration|latenc|time|elapsed|seconds|millis|micros|nanos|_[mun]?s(ec)?\b")
_WORK = re.compile(r"request|http|rpc|frame|item|job|message|quer|event|task|commit|transaction|order|processed")
_WASTE = re.compile(
    r"te?mp_|bytes|size|drop|miss|retr[iy]|reject|abort|rollback|time(d_?)?out|slow|evict|cancel|conflict|denied"
    r"|throttl|invalid|expired|idle|_age_|interval|uptime|lifetime|compaction|fsync"
    r"|_cx_|connect|_conn_|session|length|handshake|dns|ttl|lease|startup|reload|backoff|sleep|pause|websocket"
)
# A time is grounds for a latency goal only if it is that of something which a caller waits for.
_SERVED = re.compile(
    rf"{_WORK.pattern}|latenc|response|(_|\b)r(q|eq)(_|\b)|call|command|handl|operation|serve|queue"
)


class Entry(NamedTuple):
    metric: str  # as a selector
    goal: str
    digest: Digest
    problem: str = ""
    lacks_unit: bool = False  # so it was read in the one that the operator gave

    declared_unit: str = ""

    @property
    def grounded(self) -> bool:
        """Its name or its unit shows it to be what such a goal is about."""
        name = self.metric.lower()
        if self.problem or _HOUSEKEEPING.search(name) or _WASTE.search(name):
            return False
        if self.goal == "throughput":
            return bool(_WORK.search(name))
        return bool(_SERVED.search(name) and (self.declared_unit or self.lacks_unit or _TIME.search(name)))

    @property
    def rank(self) -> tuple[bool, ...]:
        """Greater is a better candidate."""
        active, own = bool(self.digest.rate_per_second), not _HOUSEKEEPING.search(self.metric)
        return not self.problem, own, self.grounded, active, bool(_WORK.search(self.metric))


def by_family(chunks: Iterable[bytes]) -> dict[str, bytes]:
    """The page's lines, under the name that each family's series share."""
    families, size = defaultdict[str, list[bytes]](list), 0
    for block in whole_lines(chunks):
        if (size := size + len(block)) > _MOST_BYTES:
            raise SourceError(f"it is larger than the {_MOST_BYTES >> 20} MiB that can be listed")
        for line in (line.strip(b" \t\r\xef\xbb\xbf") for line in block.split(b"\n")):
            declared = _METADATA.match(line)
            name = unescaped(declared[2].decode(errors="replace").strip('"')) if declared else line_name(line)
            if name and (declared or re.search(rb"[ \t}]", line)) and not name[0].isdigit():
                families[_PART.sub("", name)].append(line)
    return {name: b"\n".join(lines) for name, lines in families.items()}


def catalogue(
    spec: SourceSpec, before: dict[str, bytes], after: dict[str, bytes], seconds: float, unit_s: float | None
) -> list[Entry]:
    """The best candidates first. Gauges are left out, and so are series that look like nothing in particular."""
    entries = []
    for stem, lines in after.items():
        latency = bool(re.search(rb'TYPE\s.*\s(histogram|summary)\b|[{, ](le|vmrange|quantile)="', lines))
        name = f"{stem}_total" if not latency and f"{stem}_total".encode() in lines else stem
        if latency or name != stem or re.search(rb"TYPE\s.*\scounter\b", lines):
            metric = name if re.fullmatch(r"[a-zA-Z_:][\w:]*", name, re.ASCII) else f'{{"{escaped(name)}"}}'
            own, pages = replace(spec, metric=metric, histogram=latency), (before.get(stem), lines, seconds)
            entry = _entry(own, *pages)
            if unit_s and REMEDY in entry.problem:
                entry = _entry(replace(own, unit_s=unit_s), *pages)._replace(lacks_unit=True)
            entries.append(entry)
    return sorted(entries, key=lambda entry: (entry.rank, entry.digest.rate_per_second or 0.0), reverse=True)


def _entry(spec: SourceSpec, before: bytes | None, after: bytes, seconds: float) -> Entry:
    assert spec.metric
    goal, meaning = "latency" if spec.histogram else "throughput", Meaning(spec)
    try:
        exposition = Exposition(Selector(spec.metric), histogram=spec.histogram)
        meaning.reading(exposition.family([before or after]), 0.0)
        reading = meaning.reading(family := exposition.family([after]), seconds)
        found = digest(meaning.kind, [reading] if reading else [], seconds, meaning.lifetime(family), 0.0)
    except (SourceError, ValueError) as error:
        return Entry(spec.metric, goal, Digest(""), str(error))
    return Entry(spec.metric, goal, found, declared_unit=family.unit)
