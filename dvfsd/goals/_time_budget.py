"""One program's budget of lost time, and the pace that spends it for the least energy."""

import math

import numpy as np

from dvfsd.beliefs.curve import TALLY, Layout
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import MINUTE_S, PROMISE_S, RECENT_S
from dvfsd.goals._plan import BARRED, least_energy, plausible_speeds

# Lost time is charged as this many standard deviations more than is believed.
_CAUTION = 0.9
# Where the steps are fine, none is used that loses more than this many times what is allowed, even briefly.
_MOST_LOSS = 2.0


class TimeBudget:
    """Losses are in log speed, whose mean is never kinder than the mean speed.

    What a probe gains, or a misjudged setting loses, is evened out within RECENT_S. Time that was spent more than
    PROMISE_S ago is settled, whatever is learned since.
    """

    def __init__(self, layout: Layout, target: float) -> None:
        self._layout, self._allowed = layout, math.log1p(target)
        self._usual: Array | None = None  # the mean row of late
        self._beyond_due = 0.0
        self.least_speed = math.exp(-self._allowed)
        self.loss = self.doubt = 0.0  # where it has been running of late, and the standard deviation

    def spend(self, seconds: float, rows: Array, x: Array, P: Array, drift: float) -> None:
        """`rows` is the sum of each step's row times its seconds. The credit is kept in the belief's TALLY."""
        allowed, keep = self._allowed, PROMISE_S / (PROMISE_S + seconds)
        x[TALLY] = min(max(x[TALLY] + allowed * seconds + rows @ x, -allowed * MINUTE_S), allowed * RECENT_S)
        F = rows + keep * self._layout.unit[TALLY]
        pull = P @ F
        P[TALLY] = P[:, TALLY] = pull
        P[TALLY, TALLY] = pull @ F
        credit_s = x[TALLY] - _CAUTION * math.sqrt(max(P[TALLY, TALLY], 0.0))
        self.least_speed = math.exp(-min(max(allowed + credit_s / RECENT_S, 0.0), _MOST_LOSS * allowed))

        usual = rows / seconds if self._usual is None else (RECENT_S * self._usual + rows) / (RECENT_S + seconds)
        self._usual, self.loss, doubt = usual, -float(usual @ x), math.sqrt(max(float(usual @ P @ usual), 0.0))
        # Errors that the workload's drift renews many times within a promise's span cancel out.
        self.doubt = doubt * min(doubt / math.sqrt(drift * MINUTE_S), 1.0) ** 0.5

    def speeds(self, x: Array, P: Array, row: Array, optimism: float) -> Array:
        """As [core, uncore]. Settings that are little known get the benefit of the doubt, and the credit pays."""
        layout = self._layout
        doubt = np.minimum(layout.deviations(P, row), layout.deviations(P, 0 * row))
        return plausible_speeds(layout.grid(x) + optimism / 3 * doubt)

    def level(self, watts: Array, speeds: Array, dwell_s: float) -> int:
        """The cores' level for the next dwell. The dwells add up to the cheapest mix."""
        # Among coarse steps the allowance can be spent only on the next one down, if it can pay for a dwell.
        next_down = speeds[speeds < math.exp(-self._allowed)].max(initial=0.0)
        slowest = math.exp(-_MOST_LOSS * self._allowed)
        if next_down >= math.exp(-self._allowed * RECENT_S / dwell_s):
            slowest = min(slowest, next_down)
        mix = least_energy(np.where(speeds >= slowest, watts, BARRED), speeds, self.least_speed)
        self._beyond_due = min(max(self._beyond_due + mix.share_beyond, -0.5), 1.5)
        if self._beyond_due < 0.5 or not mix.share_beyond:
            return mix.within
        self._beyond_due -= 1
        return mix.beyond
