"""A source, and whether it can be trusted just now."""

import math
from collections import deque
from statistics import median

from dvfsd.core.errors import SourceError
from dvfsd.core.horizons import MINUTE_S, Average
from dvfsd.core.logs import Problems
from dvfsd.core.readings import Reading, Source, SourceSpec
from dvfsd.sources.spec import is_url, why_still

# One failed read is normal: a writer may be halfway through its file.
_GRACE_S = 1.5
# A counter is silent once the CPUs have worked this long, and this many usual gaps, without it moving.
_SILENT_S, _SILENT_GAPS = 3.0, 8.0
# A writer may be as slow as this, and is taken to be until its gaps are known.
_SLOWEST_S = 15.0
# The same for a histogram. With the patience below, that outlasts OpenTelemetry's default of a minute.
_SLOWEST_HISTOGRAM_S = 30.0
# A source is waited for this many times as long as its longest gap, its lag, or the time between its polls.
_PATIENCE_GAPS = 2.5
_IDLE_POLL_S = 15.0


class Feed:
    def __init__(self, source: Source, spec: SourceSpec, subject: str, problems: Problems) -> None:
        self._source, self._subject, self._problems = source, f"{subject}: {spec.shown}", problems
        self.is_remote = is_url(spec.location)
        self._patience_s = max(_SILENT_S, _PATIENCE_GAPS * spec.poll_s)
        self._still = ": ".join(filter(None, ["the counter stands still while the CPUs work", why_still(spec)]))
        self.fault, self.heard = "", False
        self._counted_at = math.nan
        self._unread = Average(MINUTE_S / 2)
        self._failing_since, self._polled_at = math.inf, -math.inf
        self.moving = True  # it counted something at the last poll
        self._unmoved_s = 0.0  # the CPUs' work since it last did
        self._interrupted = False
        self._notice, self._slowest_s = "", _SLOWEST_HISTOGRAM_S if spec.histogram else _SLOWEST_S
        self._gaps_s: deque[float] = deque([self._slowest_s], maxlen=5)  # the CPUs' work between its counts
        self._periods_s: deque[float] = deque([self._slowest_s], maxlen=5)  # the time between them

    @property
    def unread_share(self) -> float:
        """Of the requests of late."""
        return self._unread.mean

    @property
    def uncounted_s(self) -> float:
        """Since it last counted anything. NaN if it never has."""
        return self._polled_at - self._counted_at

    def interrupt(self) -> None:
        """Some time went unsampled, so the next count cannot be set against it."""
        self._interrupted = True

    def add_work(self, busy_s: float) -> None:
        """The CPUs have worked that long, so the source should count something."""
        self._unmoved_s += busy_s

    def poll(self, now: float, *, idle: bool) -> Reading | None:
        # Each request wakes a thread, which an idle host with nothing to count should be spared.
        if idle and self.is_remote and not self.moving and now - self._polled_at < _IDLE_POLL_S:
            return None
        self._polled_at, was_heard = now, self.heard
        try:
            reading = self._source.poll(now)
        except SourceError as error:
            self.moving, self._failing_since = False, min(self._failing_since, now)
            self._error, reading = str(error), None
        if reading:
            self.heard, self._failing_since, self.moving = True, math.inf, reading.total > 0 or reading.restarted
            self._take_note(reading)
            if requests := reading.total + reading.unread:
                period_s = now - self._counted_at if now > self._counted_at else 0.0
                self._unread.add(period_s, reading.unread, requests)
                self._periods_s.append(period_s or self._slowest_s)
                self._gaps_s.append(self._unmoved_s)
                self._unmoved_s, self._counted_at = 0.0, now

        if now - self._failing_since >= _GRACE_S:
            fault = self._error
        elif self._unmoved_s > self._patience_s and self._is_overdue():
            fault = self._still
        else:
            fault = ""
        if fault:
            self._problems.report("source", self._subject, f"{fault}; the band is open until it recovers")
        elif self.fault:
            self._problems.clear("source", self._subject, "back to normal" if was_heard else "now readable")
        self.fault = fault
        if reading and self._interrupted:
            self._interrupted = False
            return Reading(restarted=True)
        return reading

    def _take_note(self, reading: Reading) -> None:
        if reading.quantile_s is None:
            self._patience_s = max(self._patience_s, _PATIENCE_GAPS * reading.lag_s)
        if reading.notice != self._notice:
            self._notice, subject = reading.notice, f"{self._subject}: parsing"
            if reading.notice:
                self._problems.report("source", subject, reading.notice)
            else:
                self._problems.clear("source", subject)

    def _is_overdue(self) -> bool:
        # A page that is written at a fixed period does not come sooner because the CPUs work harder.
        if self.uncounted_s < _PATIENCE_GAPS * min(*self._periods_s, self._slowest_s):
            return False
        longest_s = _PATIENCE_GAPS * max(*self._gaps_s, self._slowest_s)
        return self._unmoved_s > min(_SILENT_GAPS * median(self._gaps_s), longest_s)

    def close(self) -> None:
        for subject in (self._subject, f"{self._subject}: parsing"):
            self._problems.forget("source", subject)
        self._source.close()
