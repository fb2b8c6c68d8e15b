"""A log as a source."""

from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.sources.follow import Follower, LineSource
from dvfsd.sources.poller import Poller
from dvfsd.sources.tally import Tally


class LogSource:
    def __init__(self, spec: SourceSpec, lines: LineSource | None = None) -> None:
        self._follower, self._tally = lines or Follower(spec.location.removeprefix("log:")), Tally(spec)
        self._poller, self._begun = Poller(self._read, spec.poll_s, beside=False), False

    @property
    def kind(self) -> str:
        return self._tally.kind

    def lifetime(self) -> None:
        """Old lines are not read."""

    def poll(self, now: float) -> Reading | None:
        polled = self._poller.poll(now)
        return polled and polled[0]._replace(age_s=polled[1], notice=self._poller.notice)

    def close(self) -> None:
        self._poller.finish()
        self._follower.close()

    def _read(self, now: float) -> Reading:
        begun, self._begun = self._begun, False
        lines = self._follower.lines(now)
        reading, self._begun = self._tally.reading(lines, self._follower.dropped), True
        return reading._replace(restarted=not begun)
