"""One phase's budget of lost time, and the pace that spends it for the least energy."""

import math

import numpy as np

from dvfsd.beliefs.curve import Curve
from dvfsd.beliefs.layout import CREDIT
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import MINUTE_S, PROMISE_S, RECENT_S
from dvfsd.goals._plan import BARRED, least_energy, plausible_speeds

# Lost time is charged as this many standard deviations more than is believed.
_CAUTION = 0.9
# Where the steps are fine, none is used that loses more than this many times what is allowed, even briefly.
_MOST_LOSS = 2.0
# Speeds get only this share of the optimism that costs do, since a wrong one spends the promise.
_SPEED_OPTIMISM = 1 / 3


class TimeBudget:
    """Losses are in log speed, whose mean is never kinder than the mean speed.

    What a probe gains, or a misjudged setting loses, is evened out within RECENT_S. Time that was spent more than
    PROMISE_S ago is settled, whatever is learned since.
    """

    def __init__(self, curve: Curve, target: float) -> None:
        self.curve = curve
        self.loss = self.doubt = 0.0  # where it has been running of late, and the standard deviation
        self.unsettled_s = 0.0
        self._unsettled_rows: Array = np.zeros(curve.layout.size)  # the sum of each turn's row times its seconds
        self._last_row = self._unsettled_rows
        self._usual_row: Array | None = None  # the mean of late
        self._beyond_due = 0.0  # the dwells that the slower setting of a mix is owed
        self.retarget(target)

    def retarget(self, target: float) -> None:
        self._allowed = math.log1p(target)
        self.least_speed = math.exp(-self._allowed)

    def add(self, seconds: float, row: Array) -> None:
        """The phase ran that long at that setting."""
        self.unsettled_s += seconds
        self._unsettled_rows, self._last_row = self._unsettled_rows + seconds * row, row

    def settle(self, drift: float) -> Array:
        """Charges what was added to the credit, which is a state of the curve. Returns its mean row."""
        x, P, allowed = self.curve.x, self.curve.P, self._allowed
        seconds, rows = self.unsettled_s, self._unsettled_rows
        self.unsettled_s, self._unsettled_rows = 0.0, np.zeros(len(x))
        x[CREDIT] = clamp(x[CREDIT] + allowed * seconds + rows.dot(x), -allowed * MINUTE_S, allowed * RECENT_S)
        # The credit's row of F is the rows and its own fading, so P' = F P Fᵀ changes one row and one column.
        F = rows + PROMISE_S / (PROMISE_S + seconds) * self.curve.layout.unit[CREDIT]
        P[CREDIT] = P[:, CREDIT] = pull = P.dot(F)
        P[CREDIT, CREDIT] = pull.dot(F)
        credit_s = x[CREDIT] - _CAUTION * math.sqrt(max(P[CREDIT, CREDIT], 0.0))
        self.least_speed = math.exp(-clamp(allowed + credit_s / RECENT_S, 0.0, _MOST_LOSS * allowed))

        row: Array = rows / seconds
        usual = row if self._usual_row is None else (RECENT_S * self._usual_row + rows) / (RECENT_S + seconds)
        self._usual_row, self.loss = usual, -float(usual.dot(x))
        doubt = math.sqrt(max(float(P.dot(usual).dot(usual)), 0.0))
        # Errors that the workload's drift renews many times within a promise's span cancel out.
        self.doubt = doubt * min(doubt / math.sqrt(drift * MINUTE_S), 1.0) ** 0.5
        return row

    def speeds(self, optimism: float) -> Array:
        """As [core, uncore]. Settings that are little known get the benefit of the doubt, and the credit pays."""
        layout, P = self.curve.layout, self.curve.P
        doubt = np.minimum(layout.deviations(P, self._last_row), layout.deviations(P, np.zeros(len(P))))
        return plausible_speeds(layout.grid(self.curve.x) + optimism * _SPEED_OPTIMISM * doubt)

    def level(self, watts: Array, speeds: Array, dwell_s: float) -> int:
        """The cores' level for the next dwell. The dwells add up to the cheapest mix."""
        # Among coarse steps the allowance can be spent only on the next one down, if it can pay for a dwell.
        next_down = speeds[speeds < math.exp(-self._allowed)].max(initial=0.0)
        slowest = math.exp(-_MOST_LOSS * self._allowed)
        if next_down >= math.exp(-self._allowed * RECENT_S / dwell_s):
            slowest = min(slowest, next_down)
        mix = least_energy(np.where(speeds >= slowest, watts, BARRED), speeds, self.least_speed)
        self._beyond_due = clamp(self._beyond_due + mix.share_beyond, -0.5, 1.5)
        if self._beyond_due < 0.5 or not mix.share_beyond:
            return mix.within
        self._beyond_due -= 1
        return mix.beyond
