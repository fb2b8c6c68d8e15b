"""How long requests wait for one of several servers."""

import math

import numpy as np

from dvfsd.core.arrays import Array

# An overload is put right at the next review, so a queue has this long to build.
_OVERLOAD_S = 1.0


def wait_chance(utilisation: Array | float, servers: float) -> Array:
    """That a request finds every server busy, by Sakasegawa's approximation."""
    chance: Array = np.minimum(utilisation, 1.0) ** (math.sqrt(2 * servers + 2) - 1)
    return chance


def erlang_c(utilisation: float, servers: float) -> float:
    """The same chance, exactly. Between whole numbers of servers it is interpolated."""
    if utilisation >= 1:
        return 1.0
    load, blocked = utilisation * servers, 1.0
    for count in range(1, math.floor(servers) + 1):
        blocked = load * blocked / (count + load * blocked)
    blocked *= math.pow(load / (math.floor(servers) + 1 + load * blocked), servers % 1)
    return blocked / (1 - utilisation * (1 - blocked))


def mean_wait(utilisation: Array | float, servers: float, request_s: float) -> Array:
    """In request times. Past saturation it goes over into a fluid backlog, as in Kimber and Hollis's queue."""
    spare = 1 - utilisation
    spare = (spare + (spare * spare + 4 * request_s / (servers * _OVERLOAD_S)) ** 0.5) / 2
    wait: Array = wait_chance(utilisation, servers) / (servers * spare)
    return wait
