"""A cap's last resort, which knows no model: while the cap is exceeded, the ceiling falls."""

import math
from collections import deque

from dvfsd.core.readings import TOLERANCE

# The promise is about whole seconds.
WINDOW_S = 1.0
# Time for a lower ceiling to take effect and be measured, before it is lowered again.
PATIENCE_S = 0.25


class Limiter:
    def __init__(self, cap: float, top_level: int, meter_lag_s: float = 0.0) -> None:
        self.cap, self._top, self._patience_s = cap, top_level, PATIENCE_S + meter_lag_s
        self.highest = top_level  # the level that the law may not exceed
        self._window: deque[tuple[float, float, int]] = deque()  # seconds, amount and level of each step
        self._seconds = self._amount = 0.0  # of the window
        self._waited_s = self._waited_amount = 0.0  # since it last acted
        self._fall = self._rise = 1  # in levels. Each doubles while it has no effect

    @property
    def mean(self) -> float:
        """Over about the last second."""
        return self._amount / self._seconds if self._seconds else 0.0

    def restart_from(self, level: int) -> None:
        self.highest, self._fall, self._rise = level, 1, 1

    def update(self, seconds: float, reading: float, level: int) -> None:
        """A step without a reading changes nothing, so the last ceiling stays."""
        if not 0 <= reading < math.inf:
            return
        window = self._window
        window.append((seconds, reading * seconds, level))
        self._seconds += seconds
        while self._seconds - window[0][0] >= WINDOW_S - 1e-6:
            self._seconds -= window.popleft()[0]
        # Summed afresh, so that one absurd reading leaves no trace in the rounding.
        self._amount = sum(step[1] for step in window)
        self._waited_s, self._waited_amount = self._waited_s + seconds, self._waited_amount + reading * seconds
        if self._waited_s < self._patience_s:
            return
        lately, self._waited_s, self._waited_amount = self._waited_amount / self._waited_s, 0.0, 0.0
        # The oldest step may reach beyond the second, and is then counted only in part.
        oldest_s, oldest, _ = window[0]
        outside = max(self._seconds - WINDOW_S, 0.0) / oldest_s
        mean = (self._amount - outside * oldest) / min(self._seconds, WINDOW_S)
        if mean > TOLERANCE * self.cap and lately > self.cap:
            in_use = max(level for _, _, level in list(window)[-3:])
            self.highest = max(min(self.highest, in_use) - self._fall, 0)
            self._fall, self._rise = min(2 * self._fall, self._top + 1), 1
        elif mean <= TOLERANCE * self.cap:
            self.highest = min(self.highest + self._rise, self._top)
            self._fall, self._rise = 1, min(2 * self._rise, self._top + 1)
