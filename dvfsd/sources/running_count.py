"""Work, from a running count in a log."""

import math
import re
from collections import deque

from dvfsd.core.errors import SourceError

_GROUPED = re.compile(r"[0-9]{1,3}(?P<mark>[,.'’_ \xa0\u202f])(?:[0-9]{2,3}(?P=mark))*[0-9]{3}")
_PLAIN = re.compile(r"[0-9]{1,25}(?:[.,][0-9]*)?")
# One count in this many may be out of order. This many falls in that span, each to a higher count, are workers.
_SPAN_COUNTS, _WORKERS_FALLS = 100, 3
# 1.234 is a decimal, unless the count before it was this many times as large.
_THOUSANDS_AFTER = 100


class RunningCount:
    def __init__(self) -> None:
        self._last: float | None = None
        self._peak = math.inf  # from which it last fell, until it is there again
        self._counts = 0
        self._falls: deque[tuple[int, float]] = deque(maxlen=_WORKERS_FALLS)  # at which count, and to what

    def gain(self, texts: list[str]) -> float:
        """Raises SourceError."""
        total = sum(self._gain(count) for text in texts if (count := self._number(text.strip()[:64])) is not None)
        if len(self._falls) == _WORKERS_FALLS and self._counts - self._falls[0][0] < _SPAN_COUNTS:
            raise SourceError(
                "the count keeps falling back, so several workers may each print their own; "
                "make the pattern fit only one of them, or count lines"
            )
        return total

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
        # The way back to where it already was is no work.
        peak, self._peak = self._peak, math.inf
        return count - max(peak, last)

    def _number(self, text: str) -> float | None:
        if grouped := _GROUPED.fullmatch(text):
            is_decimal = text.count(".") == 1 and (self._last or 0.0) < _THOUSANDS_AFTER * float(text)
            return float(text if is_decimal else text.replace(grouped["mark"], ""))
        return float(text.replace(",", ".")) if _PLAIN.fullmatch(text) else None
