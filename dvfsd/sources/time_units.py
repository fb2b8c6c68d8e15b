"""Which unit of time a latency metric is in."""

import re
from collections.abc import Sequence

from dvfsd.core.errors import SourceError

SECONDS = {
    spelling: size
    for size, spellings in (
        (1e-9, "ns nanos nsec nanosecond nanoseconds"),
        (1e-6, "us µs μs micros usec usecs microsecond microseconds"),
        (1e-3, "ms millis msec msecs millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min minutes"),
    )
    for spelling in spellings.split()
}
_NOT_TIME = "bytes byte bits kilobytes megabytes ratio percent celsius joules watts volts meters tokens size"
REMEDY = 'set metric_unit to "s", "ms", "us" or "ns"'
# Buckets in seconds begin well below one and end within the hour, or else end within a few minutes.
_FINE_S, _HOUR_S, _FEW_MINUTES_S = 0.05, 3600.0, 240.0


def unit_name(unit_s: float) -> str:
    return next(name for name, size in SECONDS.items() if size == unit_s)


def named_unit_s(name: str, declared: str = "") -> float | None:
    """From the metadata, or else from the end of the name. Raises SourceError if that is no unit of time."""
    suffix = re.split(r"[_.:\s-]|(?<=[a-z])(?=[A-Z])", re.sub(r"[_.](histogram|hist|summary)$", "", name))[
        -1
    ].lower()
    word = declared or suffix
    if word not in SECONDS and (declared or word in _NOT_TIME.split()):
        what = "sizes, such as bytes" if word == "size" else word
        raise SourceError(f"{name} measures {what}, which is not a latency; choose a metric of durations")
    # As the end of a name, min is more likely a minimum.
    return SECONDS.get(word) if declared or word != "min" else None


def latency_unit_s(name: str, declared: str, given_s: float | None, bounds: Sequence[float] = ()) -> float:
    """A name with no unit means seconds only where its finite `bounds` make that plausible."""
    if unit_s := named_unit_s(name, declared):
        return given_s or unit_s
    if given_s:
        return given_s
    # Such a word is no suffix, so it may or may not be the unit.
    if re.search(r"(milli|micro|nano)s(ec|(?![a-z]))", name, re.IGNORECASE):
        raise SourceError(f"{name} does not end in its unit; {REMEDY}")
    if bounds and (max(bounds) <= _FEW_MINUTES_S or (min(bounds) <= _FINE_S and max(bounds) <= _HOUR_S)):
        return 1.0
    unlikely = f", and buckets up to {max(bounds):g} are not likely to be seconds" if bounds else ""
    raise SourceError(f"{name} does not give its unit{unlikely}; {REMEDY}")


def compound_s(text: str) -> float | None:
    """A time in hours, minutes and seconds, as Go writes 1m0.002s and Java PT1M0.002S."""
    match = re.fullmatch(r"(?=PT.|\d+[hm]\d)(?:PT)?(?:(\d+)h)?(?:(\d+)m)?(?:(\d+(?:\.\d+)?)s)?", text, re.I | re.A)
    return match and sum(float(part or 0) * size for part, size in zip(match.groups(), (3600, 60, 1), strict=True))
