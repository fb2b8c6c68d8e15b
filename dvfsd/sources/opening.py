"""Which module reads which kind of source."""

from typing import Protocol

from dvfsd.core.readings import Reading, Source, SourceSpec
from dvfsd.sources.ffmpeg import FfmpegSource
from dvfsd.sources.log import LogSource
from dvfsd.sources.pages import PageSource
from dvfsd.sources.query import QuerySource


class TextSource(Source, Protocol):
    @property
    def kind(self) -> str:
        """What it was understood to be, once it has been read."""

    def lifetime(self) -> Reading | None:
        """All that it shows of the past, if it shows any."""


def open_text_source(spec: SourceSpec) -> TextSource:
    if spec.query:
        return QuerySource(spec)
    if spec.location.startswith("log:"):
        return LogSource(spec)
    return FfmpegSource(spec) if spec.location.startswith("ffmpeg:") else PageSource(spec)
