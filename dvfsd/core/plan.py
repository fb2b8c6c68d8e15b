"""What a goal asks for: a speed. It names no CPU and no file, so any means of giving that speed will do."""

from typing import NamedTuple

# Each limit that is written interrupts a CPU. A policy gets this many a second, and a few in hand for a surprise.
WRITES_PER_S, WRITES_IN_HAND = 2.8, 6.0


class Plan(NamedTuple):
    """Speeds are shares of the workload's top step."""

    speed: float = 1.0  # the most that it needs
    floor: float = 0.0  # the least that it should get
    uncore: float = 1.0  # the most that it needs of the uncore
    light_speed: float = 0.0  # if it is higher, for threads that run too little to be measured
    saturated_speed: float = 0.0  # if it is higher, for threads that never rest
    # Only a workload that names no program has this, since its work is unrelated. It is a speed for each entry of
    # the observation's arrays, or 0 where there is no work to ask for one.
    split: tuple[float, ...] = ()


# The host's own limits.
OPEN = Plan()
