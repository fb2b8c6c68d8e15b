"""How many CPUs each pool needs, and how the CPUs that can be spared are divided.

Each further CPU lets a goal plan a lower clock, and an idle one draws no more for being in a pool. So a pool gets
as many as its program can use at the lowest clock that is worth having, if the bystanders can spare them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import fair_shares
from dvfsd.cycle.means.activity import Activity
from dvfsd.cycle.means.runnable import Runnable
from dvfsd.cycle.place.loss_account import PROGRAM_LOSS

# A pool that would have to run faster than this share of the top step is not worth making.
_FASTEST_USEFUL = 0.85
# At about this share of the top step the voltage reaches its floor, and work gets little cheaper below it.
_SLOWEST_USEFUL = 0.5
# A goal that measures its service's latency can plan for a queue. This one is tolerable, and this one is ample.
_TOLERABLE_WAITING, _AMPLE_WAITING = 0.3, 0.1


class Size(NamedTuple):
    least: int
    wanted: int


def size_for(activity: Activity, threads: int, slowest: float, cpus_per_thread: float) -> Size:
    """`slowest` is the lowest speed worth planning. `cpus_per_thread` is above 1 where cores have siblings."""
    load, (work_cpus, serves_arrivals) = activity.load, activity.need
    if work_cpus is not None and serves_arrivals:
        least = Runnable(0.0, work_cpus / _FASTEST_USEFUL).cpus_for(_TOLERABLE_WAITING)
        wanted = Runnable(0.0, work_cpus / max(slowest, _SLOWEST_USEFUL)).cpus_for(_AMPLE_WAITING)
        return _within(least, wanted, math.ceil(threads * cpus_per_thread))
    # Its goal cannot see time that it spends waiting for a CPU, so there must be next to none.
    wanted = max(min(load.cpus_for(PROGRAM_LOSS), threads), math.ceil(load.cpus * cpus_per_thread - PROGRAM_LOSS))
    least = wanted if work_cpus is None else min(math.ceil(work_cpus * cpus_per_thread / _FASTEST_USEFUL), wanted)
    return _within(least, wanted, math.ceil(threads * cpus_per_thread))


def _within(least: int, wanted: int, most: int) -> Size:
    least = max(min(least, most), 1)
    return Size(least, max(min(wanted, most), least))


def divide(cpus: int, sizes: Sequence[Size]) -> list[int]:
    """Each gets its least, which must fit, and what is left is shared fairly."""
    least, wanted = np.array(sizes).T
    extra = fair_shares(cpus - int(least.sum()), wanted - least)
    divided: list[int] = (least + np.floor(extra + 1e-9).astype(int)).tolist()
    return divided
