"""Which programs have a clamp or a pool, as the stages that observe and place are told of it."""

from collections.abc import Mapping
from typing import NamedTuple

from dvfsd.core.program import PlaceKey


class Confinement(NamedTuple):
    clamped: frozenset[PlaceKey] = frozenset()  # they get their speed by a clamp, and need no clock lowered
    unlocated: frozenset[PlaceKey] = frozenset()  # those of them of which only the whole CPU time is read
    pools: Mapping[PlaceKey, frozenset[int]] = {}
