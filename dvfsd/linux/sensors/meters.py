"""The CPU's energy: from the meter that the operator names, or else RAPL, or else a known hwmon chip."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from dvfsd.core.readings import Sensors
from dvfsd.linux.sensors import hwmon
from dvfsd.linux.sensors.rapl import Rapl, plausible
from dvfsd.linux.sysfs import Sysfs

# A reading is stuck if it stays the same, to the microwatt, for this long after the work has changed by this
# share of all that the CPUs can do.
_STUCK_S, _STUCK_CHANGE = 5.0, 0.2


class _Gauge:
    """One channel, and the share of it that each package is given."""

    def __init__(self, sysfs: Sysfs, channel: hwmon.Channel, shares: Mapping[int, float]) -> None:
        self._sysfs, self.channel, self.shares = sysfs, channel, shares
        self._last: int | None = None
        self._work = self._unmoved_s = 0.0

    def joules(self, seconds: float, work: float) -> float:
        before, self._last = self._last, self._sysfs.number(self.channel.path)
        if self._last != before:
            self._work, self._unmoved_s = work, 0.0
        elif abs(work - self._work) > _STUCK_CHANGE:
            self._unmoved_s += seconds
        if before is None or self._last is None or self._unmoved_s > _STUCK_S + self.channel.lag_s:
            return math.nan
        amount = self._last - before if self.channel.kind == "energy" else self._last * seconds
        return plausible(amount * hwmon.UNITS[self.channel.kind], seconds)


class HwmonMeter:
    def __init__(self, gauges: Sequence[_Gauge], lag_s: float | None) -> None:
        self._gauges = gauges
        self._read_at = -math.inf
        self.packages = frozenset(package for gauge in gauges for package in gauge.shares)
        self.lag_s = max((gauge.channel.lag_s for gauge in gauges), default=0.0) if lag_s is None else lag_s
        self.name = " and ".join(dict.fromkeys(str(gauge.channel) for gauge in gauges))
        self.paths = [gauge.channel.path for gauge in gauges]

    def joules(self, now: float, work: float = 0.0) -> dict[int, float]:
        """As `Rapl.joules`. `work` is the share of all that the CPUs can do which they are doing."""
        seconds, self._read_at = now - self._read_at, now
        totals = dict.fromkeys(self.packages, 0.0)
        for gauge in self._gauges:
            joules = gauge.joules(seconds, work)
            for package, share in gauge.shares.items():
                totals[package] += share * joules
        return totals


def find_meter(sysfs: Sysfs, packages: Sequence[int], chosen: Sensors) -> Rapl | HwmonMeter:
    """A named meter is taken for all the packages together, and nothing stands in for one that is absent."""
    if not chosen.meters and (rapl := Rapl(sysfs)).packages:
        return rapl
    among, gauges = hwmon.channels(sysfs, "power", "energy"), []
    if chosen.meters:
        with suppress(ValueError):
            if all(rails := [hwmon.named(name, among) for name in chosen.meters]):
                shares = {package: 1 / len(packages) for package in packages}
                gauges = [_Gauge(sysfs, rail, shares) for rail in rails if rail]
    else:
        sockets = next(filter(None, (hwmon.matching(known, among) for known in hwmon.METERS)), [])
        # On Arm a package's number is arbitrary, so the first is socket 0.
        gauges = [
            _Gauge(sysfs, each, {packages[socket]: 1.0}) for socket, each in sockets if socket < len(packages)
        ]
    readable = all((sysfs.number(gauge.channel.path) or 0) > 0 for gauge in gauges)
    return HwmonMeter(gauges if readable else [], chosen.meter_lag_s)
