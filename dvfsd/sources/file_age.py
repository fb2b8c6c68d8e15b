"""When a count was taken, from the time at which its file was written."""

import math
import time

from dvfsd.core.readings import Reading

# The wall clock is trusted while it keeps pace with the steps' own clock, to within this share.
_PACE = 0.3


class FileAge:
    def __init__(self) -> None:
        self._read_at = self._wall_s = math.nan

    def dated(self, reading: Reading | None, written_at: float, now: float) -> Reading | None:
        """Unchanged if the clocks disagree, or if the count would be from before the last look."""
        wall_s = time.time()
        since_s, wall_since_s, age_s = now - self._read_at, wall_s - self._wall_s, wall_s - written_at
        self._read_at, self._wall_s = now, wall_s
        if reading and abs(wall_since_s - since_s) <= _PACE * since_s and 0 <= age_s <= since_s + 0.01:
            return reading._replace(age_s=age_s, timed=True)
        return reading
