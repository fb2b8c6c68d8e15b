"""One program's budget of lost time, and the pace that spends it for the least energy."""

import math

import numpy as np

from dvfsd.backend import Array
from dvfsd.goals._plan import BARRED, Mix, least_energy, plausible_speeds
from dvfsd.models.curve import TALLY, Layout

# Time that was spent longer ago than this is settled, whatever is learned since.
_PROMISE_S = 60.0
_LATELY_S = 5.0
# Neither credit nor debt may pass this many seconds' allowance.
_MOST_CREDIT_S, _MOST_DEBT_S = 10.0, 100.0
# What a probe gains, or a misjudged setting loses, is evened out over this long.
_REPAY_S = 10.0
# Lost time is charged as this many standard deviations more than is believed.
_CAUTION = 0.9
# No setting is used that loses more than this many times what is allowed, even briefly.
_MOST_LOSS, _MOST_PACE = 3.0, 1.5


class TimeBudget:
    """Losses are in log speed, whose mean is never kinder than the mean speed."""

    def __init__(self, layout: Layout, target: float) -> None:
        self._layout, self._allowed = layout, math.log1p(target)
        self._usual: Array | None = None  # the mean row of late
        self._turn = 0.0
        self.least_speed = math.exp(-self._allowed)
        self.loss = self.doubt = 0.0  # where it has been running of late, and the standard deviation

    def spend(self, seconds: float, rows: Array, x: Array, P: Array, drift: float) -> None:
        """`rows` is the sum of each step's row times its seconds. The credit is kept in the belief's TALLY."""
        allowed, keep = self._allowed, _PROMISE_S / (_PROMISE_S + seconds)
        x[TALLY] = min(
            max(x[TALLY] + allowed * seconds + rows @ x, -allowed * _MOST_DEBT_S), allowed * _MOST_CREDIT_S
        )
        F = rows + keep * self._layout.unit[TALLY]
        pull = P @ F
        P[TALLY] = P[:, TALLY] = pull
        P[TALLY, TALLY] = pull @ F
        credit_s = x[TALLY] - _CAUTION * math.sqrt(max(P[TALLY, TALLY], 0.0))
        self.least_speed = math.exp(-min(max(allowed + credit_s / _REPAY_S, 0.0), _MOST_PACE * allowed))

        usual = rows / seconds if self._usual is None else (_LATELY_S * self._usual + rows) / (_LATELY_S + seconds)
        self._usual, self.loss, doubt = usual, -float(usual @ x), math.sqrt(max(float(usual @ P @ usual), 0.0))
        # Errors that the workload's drift renews many times within a promise's span cancel out.
        self.doubt = doubt * min(doubt / math.sqrt(drift * _PROMISE_S), 1.0) ** 0.5

    def speeds(self, x: Array, P: Array, row: Array, optimism: float) -> Array:
        """As [core, uncore]. Settings that are little known get the benefit of the doubt, and the credit pays."""
        layout = self._layout
        doubt = np.minimum(layout.deviations(P, row), layout.deviations(P, 0 * row))
        return plausible_speeds(layout.grid(x) + optimism / 3 * doubt)

    def level(self, watts: Array, speeds: Array) -> tuple[int, Mix]:
        """The cores' level for the next turn, and the mix that the turns add up to."""
        mix = least_energy(
            np.where(speeds >= math.exp(-_MOST_LOSS * self._allowed), watts, BARRED), speeds, self.least_speed
        )
        self._turn = min(max(self._turn + mix.share_beyond, -0.5), 1.5)
        if self._turn < 0.5 or not mix.share_beyond:
            return mix.within, mix
        self._turn -= 1
        return mix.beyond, mix
