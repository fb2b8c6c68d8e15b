"""The meter and the thermometer that are in use. Either may appear, or come back, after the start."""

import math

from dvfsd.core.logs import Problems, log
from dvfsd.core.readings import Sample, Sensors
from dvfsd.core.topology import Topology
from dvfsd.linux.sensors import hwmon
from dvfsd.linux.sensors.meters import HwmonMeter, find_meter
from dvfsd.linux.sensors.platform import Platform
from dvfsd.linux.sensors.rapl import Rapl
from dvfsd.linux.sensors.thermal import Thermometer, cpu_sensors
from dvfsd.linux.sysfs import Sysfs

_SEARCH_S = 10.0


class Instruments:
    def __init__(self, sysfs: Sysfs, problems: Problems) -> None:
        self._sysfs, self._problems = sysfs, problems
        self._chosen = Sensors()
        self._topology = Topology([])
        self.meter: Rapl | HwmonMeter = HwmonMeter([], None)
        self.thermometer = Thermometer(sysfs)
        self.platform = Platform(sysfs, with_dram=False)
        self._searched_at = -math.inf
        self._complete = False  # the meter has just given a reading for every package

    def mistakes(self, sensors: Sensors) -> list[str]:
        found = []
        meters = hwmon.channels(self._sysfs, "power", "energy") if sensors.meters else []
        for key, name in [*(("meter", name) for name in sensors.meters), ("thermometer", sensors.thermometer)]:
            try:
                if name and key == "meter":
                    hwmon.named(name, meters)
                elif name:
                    cpu_sensors(self._sysfs, name)
            except ValueError as error:
                found.append(f"{key}: {error}")
        return found

    def use(self, sensors: Sensors) -> None:
        if sensors != self._chosen:
            self._chosen, self.thermometer = sensors, Thermometer(self._sysfs, sensors.thermometer)
            self.follow(self._topology)

    def follow(self, topology: Topology) -> None:
        """Drops the meter's baseline."""
        self._topology = topology
        self._use_meter(find_meter(self._sysfs, topology.packages, self._chosen))

    def review(self, now: float) -> None:
        if self._complete or 0 <= now - self._searched_at < _SEARCH_S:
            return
        self._searched_at = now
        found = find_meter(self._sysfs, self._topology.packages, self._chosen)
        # A meter that has fallen silent is kept, so that a cap goes on waiting for it.
        if found.packages and (found.packages, found.paths) != (self.meter.packages, self.meter.paths):
            log.info("the energy meter is now %s", found.name)
            self._use_meter(found)

    def joules(self, now: float, last: Sample | None) -> dict[int, float]:
        topology, work = self._topology, 0.0
        if last and isinstance(self.meter, HwmonMeter):
            work = float(last.busy.dot(topology.per_cpu(last.khz / topology.top_khz))) / len(last.busy)
        joules = self.meter.joules(now, work)
        self._complete = len(joules) >= len(topology.packages) and sum(joules.values()) > 0
        return joules

    def _use_meter(self, meter: Rapl | HwmonMeter) -> None:
        # Any other meter than RAPL may already have the memory in it.
        self.meter, self.platform = meter, Platform(self._sysfs, with_dram=isinstance(meter, Rapl))
        if self._chosen.meters and not self.meter.packages:
            there = ", ".join(map(str, hwmon.channels(self._sysfs, "power", "energy")[:8])) or "none"
            message = f"{' and '.join(self._chosen.meters)} gives no reading yet; hwmon's meters are {there}"
            self._problems.report("sensor", "meter", message)
        else:
            self._problems.clear("sensor", "meter")
