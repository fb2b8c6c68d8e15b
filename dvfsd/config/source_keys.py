"""The keys that say where a goal's measurements come from."""

import re
from dataclasses import fields, replace

from dvfsd.core import units
from dvfsd.core.readings import Access, SourceSpec
from dvfsd.inputs.document import Section, one_of, text
from dvfsd.sources.nginx_format import pattern_of
from dvfsd.sources.spec import check_metric, is_page, is_url, parse_location
from dvfsd.sources.time_units import SECONDS

ACCESS_KEYS = tuple(field.name for field in fields(Access))
_LOG_KEYS = ("pattern", "field", "log_format")
SOURCE_KEYS = ("source", "metric", "poll", "metric_unit", "query", "delay", *_LOG_KEYS, *ACCESS_KEYS)
_POLL_S = replace(units.DURATION_S, least=0.1, most=60.0, example='"1s"')
_DELAY_S = replace(units.DURATION_S, least=1.0, most=3600.0, example='"1min"')


def read_counters(section: Section) -> SourceSpec | None:
    location = section.get("source", lambda value: parse_location(text(value), section.folder), None)
    poll_s = section.get("poll", _POLL_S, SourceSpec.poll_s)
    if location and not is_page(location):
        section.complain("source", "must be a file or a URL; remove it to use the PMU")
    access = read_access(section, location or "")
    return SourceSpec(location, poll_s=poll_s, access=access) if location else None


def read_source(section: Section, wanted: SourceSpec, inherited: SourceSpec | None) -> SourceSpec | None:
    """`wanted` has what the goal decides, and its default location if it has one."""
    if inherited and inherited.histogram == wanted.histogram and not any(map(section.has, SOURCE_KEYS)):
        return replace(inherited, target_s=wanted.target_s, quantile=wanted.quantile)
    fallback = inherited.location if inherited else wanted.location
    location = section.get("source", lambda value: parse_location(text(value), section.folder), fallback)
    if not section.has("source") and not fallback:
        section.complain(
            "source", 'is missing; add source = "http://127.0.0.1:8000/metrics", or the path of a file'
        )
    same_server = inherited and not any(map(section.has, ("source", *ACCESS_KEYS)))
    spec = replace(
        wanted,
        location=location,
        metric=section.get("metric", text, None),
        poll_s=section.get("poll", _POLL_S, SourceSpec.poll_s),
        unit_s=section.get("metric_unit", parse_unit, 1.0 if section.has("log_format") else None),
        query=section.get("query", _query, None),
        delay_s=section.get("delay", _DELAY_S, None),
        pattern=section.get("pattern", _pattern, None) or section.get("log_format", _nginx_pattern, None),
        field=section.get("field", text, None),
        access=inherited.access if inherited and same_server else read_access(section, location),
        only_requests=section.has("log_format"),
    )
    if not location:
        return None
    _check_keys(section, spec)
    return spec


def read_access(section: Section, location: str) -> Access:
    def path(value: object) -> str:
        name = re.sub(r"^(\$CREDENTIALS_DIRECTORY|\$\{CREDENTIALS_DIRECTORY\}|%d)/", "credential:", text(value))
        return name if re.fullmatch(r"credential:[^/]+", name) else str(section.path(name))

    access = Access(**{key: section.get(key, text if key == "username" else path, None) for key in ACCESS_KEYS})
    for key in ("bearer_token", "password"):
        if section.has(key):
            section.complain(
                key, f"secrets do not belong in this file; put it in one of its own, and set {key}_file"
            )
    for key in filter(section.has, ACCESS_KEYS if location else ()):
        needs_tls = key in ("ca_file", "cert_file", "key_file")
        if not (location.startswith("https:") if needs_tls else is_url(location)):
            section.complain(
                key, f"is only for a source that is {'an https' if needs_tls else 'a'} URL; remove it"
            )
    for key, partner in (("password_file", "username"), ("key_file", "cert_file")):
        if section.has(key) and not section.has(partner):
            section.complain(key, f"needs {partner} too")
    if access.bearer_token_file and access.username:
        section.complain("username", "cannot go with bearer_token_file; keep one of them")
    return access


def parse_unit(value: object) -> float:
    return SECONDS[one_of(SECONDS)(value)]


def _check_keys(section: Section, spec: SourceSpec) -> None:
    is_log = spec.location.startswith("log:")
    uses = {
        **dict.fromkeys(_LOG_KEYS, (is_log, 'a source such as "log:/var/log/app.log"')),
        "query": (is_url(spec.location), "a source that is Prometheus's URL"),
        "delay": (section.has("query"), "a query"),
        "metric_unit": (spec.histogram, "a latency goal"),
    }
    for key, (fits, use) in uses.items():
        if section.has(key) and not fits:
            section.complain(key, f"is only for {use}; remove it")
    if section.has("log_format") and (section.has("pattern") or spec.field):
        section.complain("log_format", "cannot go with pattern or field; keep one of them")
    if is_log and spec.histogram and not spec.field:
        if not any(map(section.has, _LOG_KEYS)):
            section.complain("source", "needs log_format, field or pattern, to say where the latency is")
        elif spec.pattern and not re.compile(spec.pattern).groups:
            key = "pattern" if section.has("pattern") else "log_format"
            section.complain(key, "holds no latency; it needs a group in brackets, or in nginx $request_time")
    try:
        if spec.query or not section.has("query"):
            check_metric(spec)
    except ValueError as error:
        section.complain("metric", str(error))


def _query(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("must be PromQL in quotes, such as 'sum(rate(requests_total[1m]))'")
    return value.strip()


def _pattern(value: object) -> str:
    try:
        return re.compile(value if isinstance(value, str) and value else text(value)).pattern
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"is not a regular expression: {error}") from error


def _nginx_pattern(value: object) -> str:
    return pattern_of(value if isinstance(value, str) and value else text(value))
