"""Without HWP, under a configurable TDP, intel_pstate raises a ceiling in the turbo range to the maximum.

No file says so. Which ceilings it raises is learned from what the ceiling's file shows after a write.
"""

from dvfsd.linux.bounds import NO_CEILING, Bounds
from dvfsd.linux.drivers import Driver
from dvfsd.linux.sysfs import Sysfs


class TurboRaise:
    __slots__ = ("_kept_khz", "raised_khz")

    def __init__(self, sysfs: Sysfs, folder: str, driver: Driver, bounds: Bounds) -> None:
        # base_frequency comes with HWP.
        raises = driver.raises_turbo_ceilings and not sysfs.exists(f"{folder}/base_frequency")
        self._kept_khz = bounds.base_khz if raises else NO_CEILING  # the highest that is known to stay as written
        self.raised_khz = NO_CEILING  # and the lowest that is known to be raised

    @property
    def possible(self) -> bool:
        return self._kept_khz < NO_CEILING

    def may_raise(self, request_khz: int, bounds: Bounds) -> bool:
        return self._kept_khz < request_khz < bounds.highest_khz

    def note_kept(self, request_khz: int) -> None:
        self._kept_khz = request_khz

    def note_raised(self, request_khz: int, bounds: Bounds) -> None:
        self.raised_khz = min(self.raised_khz, self._kept_khz + 1 if bounds.base_khz else request_khz)
