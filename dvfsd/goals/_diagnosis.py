"""Whether the clock has anything to do with late requests."""

from dataclasses import dataclass
from typing import Literal

from dvfsd.backend import Reading
from dvfsd.timing import Backoff

_WINDOW_S = 5.0
_FEWEST_LATE = 10


@dataclass
class _Window:
    seconds: float = 0.0
    count: float = 0.0
    late: float = 0.0
    sum_s: float = 0.0


class Diagnosis:
    """When requests stay late at the top step, compares a spell there with a spell without a floor.

    The verdict stands until late requests are well within `budget`, or a back-off ends and it is tested again.
    """

    def __init__(self, budget: float) -> None:
        self._budget = budget
        self.verdict: Literal["elsewhere", "unreachable"] | None = None
        self._window = _Window()
        self._at_top: _Window | None = None
        self._retest = Backoff(60.0, 900.0)

    @property
    def comparing(self) -> bool:
        """The floor must be down."""
        return self._at_top is not None

    def update(
        self, now: float, seconds: float, reading: Reading, late: float, *, at_top: bool, saturated: bool
    ) -> None:
        if not (at_top or self.verdict or self._at_top):
            self._window = _Window()
            return
        window = self._window
        window.seconds += seconds
        window.count += reading.total
        window.late += late
        window.sum_s += reading.sum_s
        if window.seconds < _WINDOW_S or max(window.late, window.count * self._budget) < _FEWEST_LATE:
            return
        self._window, top, self._at_top = _Window(), self._at_top, None

        if top:
            self.verdict = "unreachable" if _better(top, window) else "elsewhere"
            self._retest.begin(now)
        elif window.late <= self._budget * window.count / (2 if self.verdict else 1):
            self.verdict = None
            self._retest.reset()
        elif saturated:
            self.verdict = "unreachable"
        elif self._retest.over(now):
            self._at_top = window if at_top else None
            self.verdict = self.verdict if at_top else None


def _better(top: _Window, free: _Window) -> bool:
    top_late, free_late = top.late / top.count, free.late / free.count
    # When most requests are late either way, only the mean can show a gain.
    return top_late < 0.6 * free_late or (
        top_late > 0.5 and top.sum_s / top.count < 0.85 * free.sum_s / free.count
    )
