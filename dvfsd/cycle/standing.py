"""What the stages that steer tell the stage that reports."""

from typing import NamedTuple

from dvfsd.beliefs.noise import Innovations
from dvfsd.core.arrays import Array


class SourceHealth(NamedTuple):
    moving: bool  # it counted something at the last poll
    uncounted_s: float  # since it last counted anything. NaN if it never has
    unread_share: float  # of the requests of late


class Standing(NamedTuple):
    """How one workload is doing, apart from what its goal or its cap has to say."""

    busy: Array  # its share of each CPU that its levels are over, at its last review
    demand: tuple[float, float]  # its load in CPUs at the top step, and the standard deviation
    demand_innovations: Innovations
    is_open: bool  # it asks for no limit
    fault: str = ""  # why it has no measurement to trust, if it has none
    throttled: bool = False
    source: SourceHealth | None = None
    lost_s: float | None = None  # the time that its goal believes it has cost it, if it keeps that account
