"""What a goal asks for: a speed. It names no CPU and no file, so any means of giving that speed will do."""

from typing import NamedTuple

# Each limit that is written interrupts a CPU. A policy's token bucket has this rate and this size.
WRITES_PER_S, WRITE_BURST = 2.8, 6.0


class Plan(NamedTuple):
    """Speeds are shares of the workload's top step."""

    speed: float = 1.0  # the most that it needs
    floor: float = 0.0  # the least that it should get
    uncore: float = 1.0  # the most that it needs of the uncore
    light_speed: float = 0.0  # if it is higher, for threads that run too little to be measured
    saturated_speed: float = 0.0  # if it is higher, for threads that never rest
    # A workload that names no program is unrelated work on several CPUs, and may give each part its own speed.
    # They are in the order of the observation's arrays, and 0 is no request.
    speed_by_cpu: tuple[float, ...] = ()


# The host's own limits.
OPEN = Plan()
