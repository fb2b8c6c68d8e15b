"""What ffmpeg writes with -progress: its frames, or the seconds of media that it has made."""

import re
from collections.abc import Iterable

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.sources.file_age import FileAge
from dvfsd.sources.follow import Follower
from dvfsd.sources.spec import NO_VIDEO

_KEYS = {
    "frames": (re.compile(rb"frame=(\d{1,18})"), 1.0),
    "seconds": (re.compile(rb"out_time_us=(\d{1,18})"), 1e-6),
}
_MOST_FRAMELESS = 3


class Progress:
    def __init__(self, metric: str | None) -> None:
        self._pattern, self._scale = _KEYS[metric or "frames"]
        self._last: float | None = None
        self._frameless = 0  # reports in a row that have made sound alone

    def reading(self, lines: Iterable[bytes]) -> Reading:
        total, restarted, lines = 0.0, self._last is None, list(lines)
        for line in lines if self._scale == 1 else ():
            if line.startswith(b"frame="):
                self._frameless = 0
            elif line.startswith(b"out_time_us="):
                self._frameless += 1
        if self._frameless > _MOST_FRAMELESS:
            raise SourceError(NO_VIDEO)
        for count in (int(match[1]) * self._scale for line in lines if (match := self._pattern.fullmatch(line))):
            # A count that has fallen is that of the next run.
            restarted |= self._last is None or count < self._last
            total, self._last = total + count - (self._last or 0.0), count
        return Reading(restarted=True) if restarted else Reading(total)


class FfmpegSource:
    def __init__(self, spec: SourceSpec) -> None:
        self._follower, self._progress = Follower(spec.location.removeprefix("ffmpeg:")), Progress(spec.metric)
        self._age = FileAge()
        self.kind = f"ffmpeg's {spec.metric or 'frames'}"

    def lifetime(self) -> None:
        """Old lines are not read."""

    def poll(self, now: float) -> Reading | None:
        reading = self._progress.reading(self._follower.lines(now))
        return self._age.dated(reading, self._follower.written_at, now)

    def close(self) -> None:
        self._follower.close()
