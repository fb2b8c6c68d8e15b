"""Tells a load's noise from its drift.

Samples of length t that are k apart differ with the variance 2 R / t + Q k t. Two lags give both Q and R.
"""

from typing import NamedTuple

from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.horizons import MINUTE_S, RECENT_S
from dvfsd.core.readings import NEGLIGIBLE_LOAD

# In samples. Neighbours share a tick's rounding and the requests that span both, so even the near lag skips one.
_NEAR_LAG, _FAR_LAG = 2, 6


class _Block(NamedTuple):
    ends_at: float
    seconds: float
    load: float


class Variogram:
    def __init__(self) -> None:
        self.block_s = 0.0  # samples are joined into blocks of this length, so quicker changes count as noise
        self._blocks: list[_Block] = []
        self._open_s = self._open_work_s = 0.0  # of the block that is being filled
        self._age_s = 0.0
        self._noise = 0.0  # R, from the near lag
        self._excess = 0.0  # how much more the far lag's samples differ than the near lag's
        self._between_lags_s = self._load = 0.0

    def restart(self) -> None:
        """The load has jumped, so no later sample is compared with an earlier one."""
        self.estimate()
        self._blocks, self._open_s, self._open_work_s = [], 0.0, 0.0

    def add(self, now: float, seconds: float, load: float) -> None:
        if self._blocks and now <= self._blocks[-1].ends_at:
            self._blocks = []  # the clock has gone back
        self._open_s += seconds
        self._open_work_s += seconds * load
        if self._open_s >= self.block_s - seconds / 2:
            self._blocks.append(_Block(now, self._open_s, self._open_work_s / self._open_s))
            self._open_s = self._open_work_s = 0.0

    def estimate(self) -> tuple[float, float] | None:
        """Q and R for one second, or None if no block has been added since the last call."""
        blocks, count = self._blocks, len(self._blocks) - _FAR_LAG
        if count <= 0:
            return None
        self._blocks = blocks[-_FAR_LAG:]
        noise = excess = between_lags_s = load = 0.0
        for new, near, far in zip(blocks[_FAR_LAG:], blocks[_FAR_LAG - _NEAR_LAG :], blocks, strict=False):
            near_square, far_square = self._square(new, near), self._square(new, far)
            noise += near_square / (1 / new.seconds + 1 / near.seconds)
            excess += far_square - near_square
            load += new.load
            between_lags_s += near.ends_at - far.ends_at
        span_s = blocks[-1].ends_at - blocks[_FAR_LAG - 1].ends_at
        self._age_s += span_s
        weight = min(span_s / min(self._age_s, MINUTE_S), 1.0)
        self._noise += weight * (noise / count - self._noise)
        self._load += weight * (load / count - self._load)
        self._excess += weight * (excess / count - self._excess)
        self._between_lags_s += weight * (between_lags_s / count - self._between_lags_s)
        return self._drift, self._noise

    @property
    def _drift(self) -> float:
        return max(self._excess / self._between_lags_s, self._noise / RECENT_S)

    def _square(self, new: _Block, old: _Block) -> float:
        """Of their difference. A jump is neither noise nor drift, so it counts for no more than a surprise."""
        square = (new.load - old.load) ** 2
        if not self._age_s:
            return square
        usual = self._noise * (1 / new.seconds + 1 / old.seconds) + self._drift * (new.ends_at - old.ends_at)
        scale = max(new.load, old.load, self._load) / max(self._load, NEGLIGIBLE_LOAD)
        return min(square, SURPRISE**2 * (scale * usual + NEGLIGIBLE_LOAD**2))
