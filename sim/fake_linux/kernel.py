"""A tree whose writes are interpreted as the real drivers interpret them, and which can be made to fail."""

import errno
import os
import shutil
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from dvfsd.core.errors import KernelFileError
from dvfsd.linux.sysfs import Sysfs
from fake_linux.tree import BASE_KHZ, CPU, STEPS_KHZ, TOP_KHZ, Tree, policy_path

TUNABLE = f"{CPU}/cpufreq/ondemand/up_threshold"
UNSET = (0, 2**31 - 1)
_COOLING = "sys/class/thermal/cooling_device0"
_LIMIT_FILES = ("scaling_min_freq", "scaling_max_freq")


class Kernel(Tree):
    """Limits are requests, and the files show them as merged with the kernel's own."""

    def __init__(self, root: Path, *layout: Sequence[Sequence[int]], **options: Any) -> None:
        self.cap_khz = self.top_khz = self.raises_above_khz = TOP_KHZ  # the last, under a configurable TDP
        self.default_floor_khz = self.writes = self.late_steps = 0
        self.percent = {"min": 0, "max": 100}
        self.strict_order = False  # as before Linux 5.4
        self.before_write: Callable[[str, str], None] = lambda path, value: None
        self._unshown: deque[list[tuple[int, tuple[int, int]]]] = deque()
        super().__init__(root, *layout, **options)
        self._follow_governors()

    @contextmanager
    def installed(self) -> Iterator["Kernel"]:
        def write(_: Sysfs, path: str, value: object) -> None:
            self.writes += 1
            try:
                self.before_write(path, str(value))
                self.write(path, str(value))
            except OSError as error:
                raise KernelFileError(
                    f"cannot write {value} to {path}: {os.strerror(error.errno or 0)}", error.errno
                ) from error

        with patch.object(Sysfs, "write", write), patch.object(Sysfs, "has_kernel", True):
            yield self

    def set_driver(self, driver: str, governor: str) -> None:
        """Registering a driver drops every request."""
        super().set_driver(driver, governor)
        self.driver, self.requests = driver, {number: list(UNSET) for number in self.policies}
        if driver.startswith("intel_"):
            self.put(f"{CPU}/intel_pstate/status", "active" if self.self_scaling else "passive")
            self.set_percent("max", 100)
            self.set_percent("min", 25)
            self.put(f"{CPU}/intel_pstate/no_turbo", 0)
        self.show()

    def write(self, path: str, value: object) -> None:
        folder, _, name = path.rpartition("/")
        if not (self.root / path).exists():
            raise OSError(errno.ENOENT, "")
        if not (number_text := folder.rpartition("/policy")[2]).isdigit():
            self.put(path, value)
        elif (number := int(number_text)) in self.offline:
            raise OSError(errno.EBUSY, "")
        elif name in _LIMIT_FILES:
            request = list(self.requests[number])
            request[name == "scaling_max_freq"] = int(str(value))
            if self.strict_order and request[0] > request[1]:
                raise OSError(errno.EINVAL, "")
            self.requests[number] = request
            if not self.late_steps:
                self._put_limits(number, self._merged(number))
        elif name == "scaling_governor":
            self._set_governor(number, str(value))
        elif name == "energy_performance_preference" and self.word(number, "scaling_governor") == "performance":
            raise OSError(errno.EBUSY, "")
        else:
            self.put(path, value)

    def everywhere(self, name: str, value: object) -> None:
        """As another program would."""
        for number in self.policies:
            self.write(policy_path(number, name), value)

    def throttle(self, cap_khz: int, *, announced: bool = True) -> None:
        self.cap_khz = cap_khz
        self.put(f"{_COOLING}/type", "Processor")
        self.put(f"{_COOLING}/cur_state", announced * (TOP_KHZ - cap_khz) // 200_000)
        self.show()

    def set_percent(self, end: str, percent: int) -> None:
        self.percent[end] = percent
        self.put(f"{CPU}/intel_pstate/{end}_perf_pct", percent)
        self.show()

    def set_turbo(self, on: bool) -> None:
        """On cppc_cpufreq, this also replaces the user's ceiling."""
        self.top_khz = TOP_KHZ if on else BASE_KHZ
        intel = self.driver.startswith("intel_")
        self.put(f"{CPU}/intel_pstate/no_turbo" if intel else f"{CPU}/cpufreq/boost", int(on != intel))
        for number, request in self.requests.items():
            self.put(policy_path(number, "cpuinfo_max_freq"), self.top_khz)
            request[1] = self.top_khz if self.driver == "cppc_cpufreq" else request[1]
        self.show()

    def set_online(self, number: int, online: bool) -> None:
        (self.offline.discard if online else self.offline.add)(number)
        self.put(policy_path(number, "affected_cpus"), " ".join(map(str, self.policies[number])) * online)
        self.put(
            f"{CPU}/online",
            ",".join(str(cpu) for n, cpus in self.policies.items() if n not in self.offline for cpu in cpus),
        )
        self.show()
        self.advance(0.0, 0.0)

    def asked_range(self, number: int) -> tuple[int, int]:
        """The limits as they would be without the kernel's own."""
        low, high = (min(max(khz, STEPS_KHZ[0]), TOP_KHZ) for khz in self.requests[number])
        return min(low, high), high

    def show(self) -> None:
        for number in self.policies:
            self._put_limits(number, self._merged(number))

    def choose(self, number: int, wanted_khz: float, low: int, high: int) -> float:
        governor = self.word(number, "scaling_governor")
        if governor == "performance":
            wanted_khz = high
        elif governor == "userspace" or (governor == "powersave" and not self.self_scaling):
            wanted_khz = low
        if self.driver == "intel_pstate":
            # In active mode, a policy's own limits beat the percentages.
            least, most = (TOP_KHZ * self.percent[end] // 100 for end in ("min", "max"))
            low, high = min(max(low, least), high), max(min(high, most), low)
        return min(max(wanted_khz, low), high)

    def advance(self, seconds: float, load: float | Sequence[float]) -> None:
        if self.late_steps:
            self._unshown.append([(number, self._merged(number)) for number in self.policies])
            for number, limits in self._unshown.popleft() if len(self._unshown) > self.late_steps else ():
                self._put_limits(number, limits)
        super().advance(seconds, load)

    def _merged(self, number: int) -> tuple[int, int]:
        low, high = self.requests[number]
        low, high = low or self.default_floor_khz, min(high, self.cap_khz, self.top_khz)
        if self.driver == "intel_cpufreq":
            least, most = (TOP_KHZ * self.percent[end] // 100 for end in ("min", "max"))
            low, high = max(low, least), min(high, most)
        high = self.top_khz if high > self.raises_above_khz else max(high, STEPS_KHZ[0])
        low = min(max(low, STEPS_KHZ[0]), high)
        if self.driver == "acpi-cpufreq":
            high = max(khz for khz in STEPS_KHZ if khz <= high)
            low = min(min(khz for khz in STEPS_KHZ if khz >= low), high)
        return low, high

    def _put_limits(self, number: int, limits: tuple[int, int]) -> None:
        for name, khz in zip(_LIMIT_FILES, limits, strict=True):
            self.put(policy_path(number, name), "" if number in self.offline else khz)

    def _set_governor(self, number: int, name: str) -> None:
        if name not in (self.root / policy_path(number, "scaling_available_governors")).read_text().split():
            raise OSError(errno.EINVAL, "")
        self.put(policy_path(number, "scaling_governor"), name)
        self.put(policy_path(number, "scaling_setspeed"), TOP_KHZ if name == "userspace" else "<unsupported>")
        # Leaving "performance", Intel returns to its earlier EPP, and AMD keeps 0.
        if self.self_scaling and (name == "performance" or self.driver == "intel_pstate"):
            epp = "performance" if name == "performance" else "balance_performance"
            self.put(policy_path(number, "energy_performance_preference"), epp)
        self._follow_governors()

    def _follow_governors(self) -> None:
        if all(self.word(number, "scaling_governor") != "ondemand" for number in self.policies):
            shutil.rmtree((self.root / TUNABLE).parent, ignore_errors=True)
        elif not (self.root / TUNABLE).exists():
            self.put(TUNABLE, 95)
