"""The clock that a top table entry really runs at, on drivers where it stands for a whole boost range."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.linux.bounds import P_STATE_KHZ
from dvfsd.linux.policies import Found, may_boost
from dvfsd.linux.sysfs import Sysfs

# Each correction restarts the goals, so it must be large, and seen at several reviews running.
_WORTH_CORRECTING, _REVIEWS = 1.05, 3


class BoostWatch:
    """Older kernels and firmware give the boost clock nowhere, so it is taken from scaling_cur_freq."""

    def __init__(self) -> None:
        self.khz: dict[int, int] = {}  # by table entry
        self._seen: dict[int, tuple[Array, int, deque[float]]] = {}

    def follow(self, sysfs: Sysfs, found: Sequence[Found]) -> None:
        entries = np.array([each.domain.range_khz[1] if may_boost(sysfs, each.domain) else 0 for each in found])
        self._seen = {
            entry: (entries == entry, each.policy.steps_khz[-1], deque(maxlen=_REVIEWS))
            for entry, each in zip(entries.tolist(), found, strict=True)
            if entry
        }

    def review(self, instant_khz: Array | None) -> bool:
        """Whether a top step has turned out faster than was believed."""
        if instant_khz is None:
            return False
        before = dict(self.khz)
        for entry, (mask, believed_khz, seen) in self._seen.items():
            seen.append(float(np.fmax.reduce(instant_khz[mask], initial=0.0)))
            if len(seen) == _REVIEWS and min(seen) > _WORTH_CORRECTING * believed_khz:
                self.khz[entry] = round(min(seen) / P_STATE_KHZ) * P_STATE_KHZ
        return self.khz != before
