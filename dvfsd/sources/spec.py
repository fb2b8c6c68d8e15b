"""What may be written for `source` and `metric`."""

import re
from pathlib import Path
from urllib.parse import urlsplit

from dvfsd.core.readings import SourceSpec
from dvfsd.inputs.document import suggestion
from dvfsd.sources.selector import Selector

DEVICE_COUNTERS = {
    "net": ("bytes_recv", "bytes_sent", "packets_recv", "packets_sent"),
    "disk": ("read_bytes", "write_bytes", "read_count", "write_count"),
}
PERF_EVENTS = ("instructions", "cycles", "context-switches", "page-faults")
FOLLOWED = ("log", "ffmpeg")
# How `source = "container:log"` is held, before the container's name. No file's path begins so.
CONTAINER_LOG = "log:container "
NO_VIDEO = 'with no video, ffmpeg counts no frames; set metric = "seconds"'


def is_url(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def is_page(location: str) -> bool:
    return is_text(location) and location.partition(":")[0] not in FOLLOWED


def is_text(location: str) -> bool:
    """As against the kernel's own counters."""
    return location.partition(":")[0] not in ("perf", *DEVICE_COUNTERS)


def parse_location(text: str, folder: Path) -> str:
    scheme, colon, rest = text.partition(":")
    scheme = scheme.lower()
    if rest.startswith("//") and scheme not in (*FOLLOWED, "unix"):
        if scheme not in ("http", "https"):
            raise ValueError(f"the scheme {scheme!r} is not supported; use http, https or the path of a file")
        url = urlsplit(text)
        if not url.hostname or url.port == 0 or " " in text or not text.isascii():
            raise ValueError('it is not a valid URL; write it like "http://127.0.0.1:8000/metrics"')
        if url.username is not None:
            raise ValueError("a password in a URL would show in logs; use username and password_file")
        return f"{scheme}:{rest}"
    if colon and scheme in FOLLOWED and rest:
        return f"{scheme}:{folder / rest}"
    if colon and scheme == "container":
        if rest.lower() != "log":
            raise ValueError('write source = "container:log", and name the container with the key `container`')
        return CONTAINER_LOG
    if colon and scheme == "unix":
        raise ValueError(f'write the URL as "http://localhost/metrics", and add socket = "{rest}"')
    if colon and scheme == "perf":
        if rest.lower() not in PERF_EVENTS:
            raise ValueError(f"{rest!r} is not a perf event; {suggestion(rest.lower(), PERF_EVENTS)}")
        return text.lower()
    if colon and scheme in DEVICE_COUNTERS:
        if not rest:
            raise ValueError('names no device; write it like "net:eth0" or "disk:nvme0n1"')
        return f"{scheme}:{rest}"
    if colon and rest.partition("/")[0].isdigit():
        raise ValueError(f'{text!r} looks like an address; write "http://{text}", or "./{text}" for a file')
    return str(folder / text)


def check_metric(spec: SourceSpec) -> None:
    scheme = spec.location.partition(":")[0]
    if scheme == "log" or spec.query:
        if spec.metric:
            raise ValueError(f"has no use with {'a query' if spec.query else 'a log'}; remove it")
    elif scheme == "ffmpeg":
        if spec.histogram or spec.metric not in (None, "frames", "seconds"):
            raise ValueError('ffmpeg counts "frames" or "seconds", for a throughput or a slowdown')
    elif not is_text(spec.location):
        if spec.histogram:
            raise ValueError(f"{spec.location} has no histogram; use a Prometheus file or URL as the source")
        if scheme == "perf" and spec.metric:
            raise ValueError(f"{spec.location} takes no metric; remove it, or add the source that it belongs to")
        if scheme != "perf" and (spec.metric or "").lower() not in DEVICE_COUNTERS[scheme]:
            raise ValueError(
                f"must name a {scheme} counter; {suggestion(spec.metric or '', DEVICE_COUNTERS[scheme])}"
            )
    elif spec.metric:
        # A glob's specifiers are filled in later, and any plain word will do for them here.
        Selector(re.sub("%[ni]", "x", spec.metric))
    elif spec.histogram or is_url(spec.location):
        example = "http_request_duration_seconds" if spec.histogram else "frames_total"
        raise ValueError(f'is missing; add the name of the series, as in metric = "{example}"')


def why_still(spec: SourceSpec) -> str:
    """The likeliest reason why a source counts nothing while its program works, if its kind has one."""
    if spec.location.startswith("log:"):
        return "its writer may buffer the log, as nginx does with buffer= or gzip; add flush=1s to its access_log"
    if spec.location.startswith("ffmpeg:") and spec.metric != "seconds":
        return NO_VIDEO
    return ""
