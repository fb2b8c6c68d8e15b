"""A Linux host, behind the backend protocol."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakSet

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.errors import DvfsdError, KernelFileError, reason
from dvfsd.core.logs import Problems, log
from dvfsd.core.readings import (
    CpuCounters,
    PlatformEnergy,
    PowerTable,
    Restraint,
    RunQueues,
    Sample,
    Sensors,
    Shares,
    Source,
    SourceSpec,
    UncoreState,
)
from dvfsd.core.topology import Band, Topology
from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.knobs.lock import host_lock
from dvfsd.linux.knobs.steered import Mode
from dvfsd.linux.knobs.steering import Steering
from dvfsd.linux.policies import discover, why_no_cpufreq
from dvfsd.linux.programs.finder import LinuxPrograms
from dvfsd.linux.scheduler.controls import LinuxScheduler
from dvfsd.linux.sensors import power_supply
from dvfsd.linux.sensors.boost import BoostWatch
from dvfsd.linux.sensors.busy_clock import BusyClock, find_counters
from dvfsd.linux.sensors.energy_model import read_energy_model
from dvfsd.linux.sensors.frequency import FrequencyReader
from dvfsd.linux.sensors.instruments import Instruments
from dvfsd.linux.sensors.perf import PerfSource
from dvfsd.linux.sensors.pmu import Pmu
from dvfsd.linux.sensors.procstat import ProcStat
from dvfsd.linux.sensors.schedstat import read_schedstat
from dvfsd.linux.survey import guesses
from dvfsd.linux.sysfs import CPU, Sysfs
from dvfsd.linux.udev import Hotplug
from dvfsd.linux.uncores import discover_uncores
from dvfsd.sources.spec import CONTAINER_LOG, DEVICE_COUNTERS

if TYPE_CHECKING:
    from dvfsd.sources.opening import TextSource

# udev tells of no driver change, and its events can be lost, so these are also looked at on a timer.
_POLLED = (f"{CPU}/online", f"{CPU}/intel_pstate/status", f"{CPU}/amd_pstate/status")
_POLL_S, _MISSING_POLICY_S = 3.0, 30.0
_SUSPENDED_S = 0.5


def _time_asleep_s() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


class LinuxBackend:
    simulated = False

    def __init__(self, root: Path, *, dry_run: bool = False) -> None:
        self.dry_run, self.problems, self.topology = dry_run, Problems(), Topology([])
        self._sysfs = sysfs = Sysfs(root)
        self.root = sysfs.root
        self.state_folder: Path | None = sysfs.root / "var/lib/dvfsd"
        names = re.findall(r"(?m)^(?:model name|CPU part)\s*:\s*(.*)", sysfs.read("proc/cpuinfo") or "")
        self.cpu_model = names[0] if names else "unknown"
        self._instruments, self._boost = Instruments(sysfs, self.problems), BoostWatch()
        self._steering = Steering(sysfs, self.problems, dry_run=dry_run)
        self.programs = LinuxPrograms(sysfs, lambda: self._stat.interrupts_s())
        self.scheduler = LinuxScheduler(sysfs, self.programs.cgroups, self._steering.journal, self.problems)
        self._said: set[str] = set()
        self._held, self._readers = ExitStack(), ExitStack()
        self._perf_sources: WeakSet[PerfSource | Pmu] = WeakSet()
        self._busy_clock: BusyClock | None = None
        self._last: Sample | None = None
        self._run_queues: tuple[float, RunQueues | None] = (math.nan, None)  # and when they were sampled
        self._sampled_at = self._looked_at = self._scanned_at = -math.inf

    def open(self) -> None:
        if not discover(self._sysfs, Steering(self._sysfs, Problems(), dry_run=True).domain):
            raise DvfsdError(f"{why_no_cpufreq(self._sysfs)}. To see dvfsd work without it: dvfsd run --simulate")
        with ExitStack() as held:
            if not self.dry_run:
                held.enter_context(host_lock(self._sysfs.root, brief=False))
            held.callback(self._steering.close)
            self._steering.journal.load()
            if self._steering.journal.groups and not self.dry_run:
                log.warning("the last run left its limits behind; restoring the originals first")
                for failure in self._steering.restore().failed:
                    self.problems.report("write", "restore", failure)
            held.enter_context(self._readers)
            held.callback(self.programs.close)
            self._hotplug = Hotplug() if self._sysfs.is_this_host else None
            self._asleep_s = _time_asleep_s()
            self._scan()
            self._held = held.pop_all()

    def close(self) -> None:
        with self._held:
            if self.dry_run:
                return
            outcome = self._steering.restore()
        if outcome.failed:
            raise DvfsdError(
                f"not everything was restored: {outcome.failed[0]}. Run `dvfsd restore` to try again."
            )
        if outcome.owed:
            log.warning("%d offline policies will be restored when they return", len(outcome.owed))

    def claim(self, policies: Array, capping: Array | None = None) -> None:
        if not self.dry_run:
            self._steering.claim(policies, np.zeros_like(policies) if capping is None else capping)
            self._band = self.topology.open_band

    def sample(self, now: float) -> Sample | None:
        self._steering.begin_step(now)
        asleep_s, self._asleep_s = self._asleep_s, _time_asleep_s()
        if self._asleep_s - asleep_s > _SUSPENDED_S:
            log.info("resumed from suspend")
            self._steering.forget_requests()
            self._scan()
        seconds, self._sampled_at = now - self._sampled_at, now
        try:
            busy = self._stat.busy(seconds)
        except KernelFileError as error:
            self.problems.report("sample", "utilisation", f"{error}; the band is open until it can be")
            return None
        self.problems.clear("sample", "utilisation")
        if self._stat.cpus_changed:
            self._scan()
            return None
        khz = self._frequency.khz(
            self._band, now, self.topology.top_khz * 0 if busy is None else self.topology.highest(busy)
        )
        if busy is None:
            return None
        self.programs.add(busy, seconds)
        self._last = Sample(now, seconds, busy, self._busy_clock.corrected(busy, khz) if self._busy_clock else khz)
        return self._last

    def run_queues(self) -> RunQueues | None:
        # The file is long on a large host, so all who ask in one step share a reading.
        if self._run_queues[0] != self._sampled_at:
            totals, cpus = read_schedstat(self._sysfs), self.topology.cpus.tolist()
            queues = RunQueues(*np.array([totals[cpu] for cpu in cpus]).T) if totals.keys() >= set(cpus) else None
            self._run_queues = self._sampled_at, queues
        return self._run_queues[1]

    def apply(self, band: Band, now: float) -> None:
        if not self.dry_run:
            self._band = band
            self._steering.apply(band)

    def apply_uncore(self, ceilings_khz: Mapping[int, float]) -> None:
        if not self.dry_run:
            self._steering.apply_uncore(ceilings_khz)

    def review(self, now: float) -> None:
        self.programs.review(now)
        self.scheduler.clean_up(self.programs.watched)
        self._instruments.review(now)
        due = self._hotplug is not None and self._hotplug.happened()
        if now - self._looked_at >= _POLL_S:
            self._looked_at = now
            due |= self._poll() != self._polled
            if self._cpus_without_policy and now - self._scanned_at >= _MISSING_POLICY_S:
                self._scanned_at, self._steering.scan_due = now, True
        if not due:
            self._steering.review()
        if due or self._steering.scan_due or self._boost.review(self._frequency.instant_khz):
            self._scan(afresh=due or self._steering.driver_replaced)
        elif self._busy_clock:
            try:
                self._busy_clock.review()
            except OSError as error:
                log.info(
                    "the clock's counters cannot be read (%s); cpufreq's own readings are used", reason(error)
                )
                self._busy_clock.close()
                self._busy_clock = None

    def hands_off(self) -> dict[int, str]:
        pairs = zip(self.topology.policies, self._steering.policies, strict=True)
        return {policy.number: each.hands_off for policy, each in pairs if each.mode is not Mode.STEERING}

    def restraints(self) -> dict[int, Restraint]:
        pairs = zip(self.topology.policies, self._steering.policies, strict=True)
        return {policy.number: restraint for policy, each in pairs if (restraint := each.restraint)}

    def why_above_ceiling(self, index: int) -> str:
        domain = self._steering.policies[index].domain
        if self._sysfs.number(f"{domain.folder}/auto_select"):
            return "firmware picks the clock (auto_select), and takes the limits only as a hint"
        if domain.bounds.lift_khz:
            return "intel_pstate's min_perf_pct stands"
        return "a faster CPU shares its clock, or firmware overrides it"

    def uncore_states(self) -> list[UncoreState]:
        states = []
        for package in self.topology.uncore_steps_khz:
            dies = self._steering.uncores(package)
            clocks = list(filter(None, (self._sysfs.number(f"{d.domain.folder}/current_freq_khz") for d in dies)))
            ceiling_khz = max(
                die.domain.ceiling_khz if die.hands_off else die.domain.ceiling.request for die in dies
            )
            hands_off = next(filter(None, (die.hands_off for die in dies)), "")
            states.append(UncoreState(package, ceiling_khz, max(clocks, default=None), hands_off))
        return states

    def sensor_mistakes(self, sensors: Sensors) -> list[str]:
        return self._instruments.mistakes(sensors)

    def use_sensors(self, sensors: Sensors) -> None:
        self._instruments.use(sensors)

    def metered_packages(self) -> frozenset[int]:
        return self._instruments.meter.packages

    def meter_lag_s(self) -> float:
        return self._instruments.meter.lag_s

    def energy_joules(self, now: float) -> Array:
        joules = self._instruments.joules(now, self._last)
        return np.array([joules.get(package, math.nan) for package in self.topology.packages])

    def meters_dram(self) -> bool:
        return self._instruments.platform.has_dram

    def platform_energy(self, now: float) -> PlatformEnergy:
        return self._instruments.platform.energy(now)

    def energy_model(self) -> dict[frozenset[int], PowerTable]:
        return read_energy_model(self._sysfs)

    def temperature_celsius(self) -> float | None:
        return self._instruments.thermometer.celsius()

    def on_battery(self) -> bool:
        return power_supply.on_battery(self._sysfs)

    def present_cpus(self) -> frozenset[int]:
        members = (cpu for policy in self.topology.policies for cpu in policy.members)
        return read_cpus(self._sysfs, f"{CPU}/present").union(members)

    def open_source(self, spec: SourceSpec, cpus: Sequence[int], shares: Shares | None = None) -> Source:
        scheme, _, name = spec.location.partition(":")
        if scheme == "perf":
            source = PerfSource(self._sysfs, name, cpus, spec.poll_s, shares)
            self._perf_sources.add(source)
            return source
        # These bring psutil, http.client and ssl with them, which the default goal has no use for.
        if scheme in DEVICE_COUNTERS:
            from dvfsd.linux.sensors.devices import DeviceSource

            return DeviceSource(self._sysfs, spec)
        return self.open_text_source(spec)

    def open_text_source(self, spec: SourceSpec) -> "TextSource":
        from dvfsd.sources.container_log import ContainerLog
        from dvfsd.sources.log import LogSource
        from dvfsd.sources.opening import open_text_source

        if not spec.location.startswith(CONTAINER_LOG):
            return open_text_source(spec)
        name = spec.location.removeprefix(CONTAINER_LOG)
        return LogSource(spec, ContainerLog(self._sysfs.root, lambda: self.programs.containers.log_of(name)))

    def open_counters(self, spec: SourceSpec | None, cpus: Sequence[int]) -> CpuCounters:
        if spec:
            from dvfsd.sources.cpu_counters import CpuCounterPage

            return CpuCounterPage(spec, cpus)
        self._perf_sources.add(pmu := Pmu(self._sysfs, cpus))
        return pmu

    def _poll(self) -> list[bytes]:
        return [self._sysfs.read_bytes(path) for path in _POLLED]

    def _scan(self, *, afresh: bool = True) -> None:
        """Find the clocks again. With `afresh`, or if they have changed, drop every baseline too."""
        sysfs, steering = self._sysfs, self._steering
        self._polled = self._poll()
        found, uncores = (
            discover(sysfs, steering.domain, self._boost.khz),
            discover_uncores(sysfs, steering.domain),
        )
        policies = tuple(each.policy for each in found)
        uncore_steps = {package: max(dies.values(), key=max) for package, dies in uncores.items()}
        if changed := (policies, uncore_steps) != (self.topology.policies, self.topology.uncore_steps_khz):
            self.topology = Topology(policies, uncore_steps)
        self._cpus_without_policy = not found or len(read_cpus(sysfs, f"{CPU}/online")) > len(self.topology.cpus)
        steering.use({each.domain.folder: each.policy.steps_khz for each in found}, uncores)
        self.scheduler.use([each.domain.folder for each in found], frozenset(self.topology.cpus.tolist()))
        for guess in sorted({guess for each in found for guess in guesses(each.domain)} - self._said):
            self._said.add(guess)
            log.info("%s", guess)
        if not (afresh or changed):
            return
        self._readers.close()
        for source in self._perf_sources:
            source.close()
        self._band, self._last = self.topology.open_band, None
        self._instruments.follow(self.topology)
        self.programs.use(self.topology.cpus)
        self._stat = ProcStat(sysfs, self.topology.cpus)
        self._frequency = FrequencyReader(sysfs, self.problems, found)
        self._boost.follow(sysfs, found)
        counters = find_counters(sysfs, policies[0].cpus[0]) if found else None
        self._busy_clock = BusyClock(counters[1], self.topology) if counters else None
        for reader in (self._stat, self._frequency, self._busy_clock):
            if reader:
                self._readers.callback(reader.close)
