"""The limits that hardware, firmware and the kernel put on a clock, whatever is written to its files."""

import re
from bisect import bisect_left, bisect_right
from functools import lru_cache
from typing import NamedTuple

from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.drivers import Driver
from dvfsd.linux.sysfs import CPU, Sysfs

# FREQ_QOS_MIN_DEFAULT_VALUE and FREQ_QOS_MAX_DEFAULT_VALUE: the requests that a policy starts with.
NO_FLOOR, NO_CEILING = 0, 2**31 - 1
P_STATE_KHZ = 100_000
PSTATE = f"{CPU}/intel_pstate"
# Host-wide files that move the bounds.
SWITCHES = (f"{PSTATE}/max_perf_pct", f"{PSTATE}/min_perf_pct", f"{PSTATE}/no_turbo", f"{CPU}/cpufreq/boost")
_THERMAL = "sys/class/thermal"


class Bounds(NamedTuple):
    lowest_khz: int = 0
    highest_khz: int = NO_CEILING  # with turbo or boost as it is now
    table_khz: tuple[int, ...] = ()
    base_khz: int = 0  # the highest clock without turbo; 0 if unknown
    cap_khz: int = NO_CEILING  # from firmware or max_perf_pct
    cap_cause: str = ""
    lift_khz: int = 0  # from min_perf_pct
    shown: bool = True  # whether the limit files show that cap and that lift
    default_floor_khz: int = 0
    turbo_off: bool = False
    boost: int | None = None  # the switch of the drivers that are not Intel's. Turning it may rewrite the ceiling
    # Unlike the default floor this is a request, so it does not come back once it is unset.
    first_floor_khz: int = 0

    def is_first_floor(self, khz: int) -> bool:
        first_khz = self.first_floor_khz
        return first_khz > self.lowest_khz and abs(khz - first_khz) <= first_khz // 100

    @property
    def open_ceiling_khz(self) -> int:
        """What the ceiling's file shows when nobody has asked for one."""
        return self.ceiling_shown(NO_CEILING)

    def ceiling_shown(self, request_khz: int) -> int:
        khz = max(min(request_khz, self.highest_khz, self.cap_khz if self.shown else NO_CEILING), self.lowest_khz)
        return self.table_khz[max(bisect_right(self.table_khz, khz) - 1, 0)] if self.table_khz else khz

    def floor_shown(self, request_khz: int) -> int:
        """Before the ceiling, which wins, is applied to it."""
        khz = max(request_khz or self.default_floor_khz, self.lift_khz if self.shown else 0, self.lowest_khz)
        table = self.table_khz
        return table[min(bisect_left(table, khz), len(table) - 1)] if table else khz

    def same(self, shown_khz: int, expected_khz: int) -> bool:
        """A driver without a table may round a limit to a step of its own."""
        return abs(shown_khz - expected_khz) <= (0 if self.table_khz else P_STATE_KHZ // 2)


def read_bounds(sysfs: Sysfs, folder: str, driver: Driver) -> Bounds:
    if not driver.merges_requests:
        return Bounds()
    plain, boosted = (sysfs.read(f"{folder}/scaling_{kind}_frequencies") or "" for kind in ("available", "boost"))
    lowest_khz, top_khz = (sysfs.number(f"{folder}/cpuinfo_{end}_freq") or 0 for end in ("min", "max"))
    switches = () if driver.intel_switches else map(sysfs.number, (f"{folder}/boost", SWITCHES[3]))
    boost = min((switch for switch in switches if switch is not None), default=None)
    if boost and plain and not driver.top_entry_boosts and top_khz > max(_table(plain), default=0):
        boosted += f" {top_khz}"
    # With boost off, some kernels go on showing the boosted clock as the hardware's highest.
    table = _table(plain if boost == 0 else f"{plain} {boosted}")
    highest_khz = min(top_khz or NO_CEILING, table[-1] if table else NO_CEILING)
    bounds = Bounds(lowest_khz, highest_khz, table, boost=boost)
    if driver.intel_switches:
        return _with_intel_switches(sysfs, folder, driver, bounds)
    if driver.may_start_with_a_floor:
        bounds = bounds._replace(first_floor_khz=_lowest_nonlinear_khz(sysfs, folder, lowest_khz))
    if 0 < (bios_khz := sysfs.number(f"{folder}/bios_limit") or 0) < highest_khz:
        bounds = bounds._replace(cap_khz=bios_khz, cap_cause="firmware (bios_limit)")
    if driver.default_floor_file and _has_default_floor(sysfs):
        bounds = bounds._replace(default_floor_khz=sysfs.number(f"{folder}/{driver.default_floor_file}") or 0)
    return bounds


def _with_intel_switches(sysfs: Sysfs, folder: str, driver: Driver, bounds: Bounds) -> Bounds:
    most, least, no_turbo = (sysfs.number(path) for path in SWITCHES[:3])
    turbo_khz, base_khz = bounds.highest_khz, sysfs.number(f"{folder}/base_frequency") or 0
    if (no_turbo or not base_khz) and (states := sysfs.number(f"{PSTATE}/num_pstates")):
        # The percentages are of the turbo clock, which cpuinfo_max_freq no longer gives under no_turbo.
        if no_turbo:
            turbo_khz = max(turbo_khz, bounds.lowest_khz + (states - 1) * P_STATE_KHZ)
        plain_states = round(states * (1 - (sysfs.number(f"{PSTATE}/turbo_pct") or 0) / 100))
        base_khz = base_khz or bounds.lowest_khz + (plain_states - 1) * P_STATE_KHZ
    bounds = bounds._replace(base_khz=base_khz, shown=driver.shows_percentages, turbo_off=bool(no_turbo))
    if no_turbo and base_khz:
        bounds = bounds._replace(highest_khz=min(bounds.highest_khz, base_khz))
    if most and (cap_khz := -(-turbo_khz * most // 100)) < bounds.highest_khz:
        bounds = bounds._replace(cap_khz=cap_khz, cap_cause=f"intel_pstate's max_perf_pct of {most}")
    if least and (lift_khz := -(-turbo_khz * least // 100)) > bounds.lowest_khz:
        bounds = bounds._replace(lift_khz=min(lift_khz, bounds.highest_khz))
    return bounds


def _lowest_nonlinear_khz(sysfs: Sysfs, folder: str, lowest_khz: int) -> int:
    """As the kernel converts CPPC's scale: through its lowest and its nominal point, or else in proportion."""
    cppc = f"{CPU}/cpu{min(read_cpus(sysfs, f'{folder}/related_cpus'), default=0)}/acpi_cppc"
    if not (perf := sysfs.number(f"{cppc}/lowest_nonlinear_perf")):
        return 0
    lowest, nominal, nominal_mhz, lowest_mhz = (
        sysfs.number(f"{cppc}/{name}") or 0
        for name in ("lowest_perf", "nominal_perf", "nominal_freq", "lowest_freq")
    )
    if nominal_mhz and lowest_mhz and nominal > lowest:
        return lowest_khz + (1000 * nominal_mhz - lowest_khz) * (perf - lowest) // (nominal - lowest)
    return lowest_khz * perf // lowest if lowest else 0


def _has_default_floor(sysfs: Sysfs) -> bool:
    """No file tells it from the same floor set by hand, as TLP does. Before Linux 6.13 it must be the latter."""
    release = re.match(r"(\d+)\.(\d+)", sysfs.read("proc/sys/kernel/osrelease") or "")
    return not release or (int(release[1]), int(release[2])) >= (6, 13)


@lru_cache(maxsize=64)
def _table(text: str) -> tuple[int, ...]:
    """Cached, so that thousands of like policies share one tuple."""
    return tuple(sorted({int(word) for word in text.split() if word.isdecimal()} - {0}))


class Cooling:
    """The CPUs' cooling devices. They cap a policy by an amount that no file gives."""

    def __init__(self, sysfs: Sysfs) -> None:
        self._sysfs = sysfs
        self._active: list[tuple[str, int]] | None = None

    def forget(self) -> None:
        self._active = None

    def states(self, folder: str) -> tuple[int, ...]:
        """Those of the active devices that may act on this policy. Read once, until `forget`."""
        sysfs = self._sysfs
        if self._active is None:
            devices = (f"{_THERMAL}/{name}" for name in sysfs.names(_THERMAL) if name.startswith("cooling"))
            states = ((device, sysfs.number(f"{device}/cur_state") or 0) for device in devices)
            kinds = ((sysfs.read(f"{device}/type") or "", state) for device, state in states if state > 0)
            self._active = [(kind, state) for kind, state in kinds if re.search("cpufreq|^Processor", kind)]
        cpus = read_cpus(sysfs, f"{folder}/related_cpus") if self._active else frozenset()
        return tuple(
            state
            for kind, state in self._active
            if not (own := re.fullmatch(r"cpufreq-cpu(\d+)", kind)) or int(own[1]) in cpus
        )
