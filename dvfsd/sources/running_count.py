"""Work, from a running count in a log."""

import math
import re
from collections import deque

from dvfsd.core.errors import SourceError

_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?P<mark>[,.'’_ \xa0\u202f])(?:[0-9]{2,3}(?P=mark))*[0-9]{3}")
_PLAIN = re.compile(r"[0-9]{1,25}(?:[.,][0-9]*)?")
# Three falls within a hundred counts, each landing higher than the last, mean that several workers print counts.
_SPAN_COUNTS, _WORKERS_FALLS = 100, 3
# 1.234 is a decimal, unless the count before it was this many times as large.
_THOUSANDS_AFTER = 10
# A rise of this many times the largest recent one is believed only if the next count is no lower.
_SUSPECT_RISE, _RISE_KEPT = 10.0, 0.95


class RunningCount:
    def __init__(self) -> None:
        self._last: float | None = None
        self._peak = math.inf  # from which it last fell, until it is there again
        self._suspect: float | None = None  # a count that has yet to be believed
        self._counts, self._usual_rise = 0, 0.0
        self._falls: deque[tuple[int, float]] = deque(maxlen=_WORKERS_FALLS)  # at which count, and to what

    def gain(self, texts: list[str]) -> float:
        """Raises SourceError."""
        total = sum(
            self._vetted_gain(count) for text in texts if (count := self._number(text.strip()[:64])) is not None
        )
        if len(self._falls) == _WORKERS_FALLS and self._counts - self._falls[0][0] < _SPAN_COUNTS:
            raise SourceError(
                "the count keeps falling back, so several workers may each print their own; "
                "make the pattern fit only one of them, or count lines"
            )
        return total

    def _vetted_gain(self, count: float) -> float:
        suspect, self._suspect = self._suspect, None
        if suspect is not None and count >= suspect:
            return self._gain(suspect) + self._gain(count)
        if (
            self._last is not None
            and self._peak == math.inf
            and 0 < _SUSPECT_RISE * self._usual_rise < count - self._last
        ):
            self._suspect = count
            return 0.0
        gain = self._gain(count)
        self._usual_rise = max(gain, _RISE_KEPT * self._usual_rise)
        return gain

    def _gain(self, count: float) -> float:
        last, self._last = self._last, count
        self._counts += 1
        if last is None:
            return 0.0
        if count < last:
            # A count that begins again falls to about where it did before, and another worker's does not.
            if self._falls and count <= self._falls[-1][1]:
                self._falls.clear()
            self._falls.append((self._counts, count))
            self._peak = last
            return 0.0
        if count < self._peak:
            return count - last
        peak, self._peak = self._peak, math.inf
        # A leap back past its peak shows that the fall was a count out of order. A steady climb was real work.
        is_leap = count > peak and count - last > 2 * (last - self._falls[-1][1])
        return count - (peak if is_leap else last)

    def _number(self, text: str) -> float | None:
        if grouped := _GROUPED.fullmatch(text):
            is_decimal = text.count(".") == 1 and (self._last or 0.0) < _THOUSANDS_AFTER * float(text)
            return float(text if is_decimal else text.replace(grouped["mark"], ""))
        return float(text.replace(",", ".")) if _PLAIN.fullmatch(text) else None
