"""A tree whose kernel has clamps and cpuset partitions, with the rules and the traps of Linux 6.12."""

import errno
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from dvfsd.core.units import parse_cpus, show_cpus
from dvfsd.linux.sysfs import Sysfs
from fake_linux.shared import Program, SharedTree
from fake_linux.tree import STEPS_KHZ, TOP_KHZ

CPUS, EXCLUSIVE, PARTITION = "cpuset.cpus", "cpuset.cpus.exclusive", "cpuset.cpus.partition"
CLAMP, CONTROLLERS = "cpu.uclamp.max", "cgroup.subtree_control"
_CPUSET_FILES = {CPUS: "", EXCLUSIVE: "", PARTITION: "member", "cpuset.cpus.effective": ""}


class CgroupTree(SharedTree):
    """Threads spread evenly over the CPUs that they may use, those of a `crowd` over all of them."""

    def __init__(self, root: Path, cpus: int, *, clamp_gain: float | None = None, **options: Any) -> None:
        self.clamp_gain = clamp_gain  # the clock over the clamp. With None, the kernel has no clamps
        self.writes: list[tuple[str, str]] = []  # dvfsd's, to cgroups
        self.before_write: Callable[[str, str], None] = lambda path, value: None
        self._all_cpus, self._clamps_khz = frozenset(range(cpus)), dict[int, int]()
        self.cgroups = "sys/fs/cgroup"
        super().__init__(root, cpus, **options)
        self.put("proc/sys/kernel/osrelease", "6.12.0")
        self.put(f"{self.cgroups}/cgroup.controllers", "cpuset cpu")
        self.put(f"{self.cgroups}/{CONTROLLERS}", "")
        if clamp_gain:
            self.put("proc/sys/kernel/sched_util_clamp_max", 1024)
            self.set_driver("acpi-cpufreq", "schedutil")

    @contextmanager
    def installed(self) -> Iterator["CgroupTree"]:
        def write_open(_: Sysfs, descriptor: int, path: str, value: object) -> None:
            self.before_write(path, str(value))
            if path.startswith(self.cgroups):
                self.writes.append((path := path.removeprefix(self.cgroups)[1:], str(value)))
                self.write(*path.rpartition("/")[::2], str(value))
            else:
                self.put(path, value)

        with patch.object(Sysfs, "write_open", write_open):
            yield self

    def start(self, path: str, cpus: Sequence[int], **options: Any) -> Program:
        program = super().start(path, cpus, **options)
        self._follow_controllers()
        return program

    def crowd(self, duty: float = 0.06) -> Program:
        """Small services, which wake on every CPU that is not in a partition."""
        return self.start("crowd.service", sorted(self._all_cpus), duty=duty, serves=True)

    def read(self, cgroup: str, name: str) -> str:
        path = self.root / self.cgroups / cgroup / name
        return path.read_text().strip() if path.exists() else ""

    def write(self, cgroup: str, name: str, value: str) -> None:
        """As dvfsd or an administrator would."""
        if name == CONTROLLERS:
            if value == "-cpuset" and any(self.read(child, CONTROLLERS) for child in self._children(cgroup)):
                raise OSError(errno.EBUSY, "")
            self._set(cgroup, name, "cpuset" if value == "+cpuset" else "")
            self._follow_controllers()
        elif name == EXCLUSIVE and any(parse_cpus(value) & self._listed(each) for each in self._siblings(cgroup)):
            raise OSError(errno.EINVAL, "")
        else:
            self._set(cgroup, name, value)
        for each in self._paths():
            # A partition that is refused gives no error, and stays invalid until it is written again.
            if self.read(each, PARTITION) == "root" and (fault := self._fault(each)):
                self._set(each, PARTITION, f"root invalid ({fault})")
        self._migrate()

    def pools(self) -> dict[str, frozenset[int]]:
        """An invalid partition keeps its CPUs from everyone else too."""
        return {
            each: self._listed(each) for each in self._paths() if self.read(each, PARTITION).startswith("root")
        }

    def cgroup_settings(self) -> dict[str, str]:
        names = CPUS, EXCLUSIVE, PARTITION, CLAMP, CONTROLLERS
        found = {f"{each}/{name}": self.read(each, name) for each in ("", *self._paths()) for name in names}
        return {path: value for path, value in found.items() if value not in ("", "member", "max")}

    def ceilings_khz(self) -> list[int]:
        return [min(khz, self._clamps_khz.get(cpu, khz)) for cpu, khz in enumerate(super().ceilings_khz())]

    def choose(self, number: int, wanted_khz: float, low: int, high: int) -> float:
        return max(min(high, self._clamps_khz.get(number, high)), low)

    def _migrate(self) -> None:
        pools, clamps = self.pools(), dict[int, float]()
        shared = self._all_cpus.difference(*pools.values())
        for each in self._paths():
            if (self.root / self.cgroups / each / CPUS).exists():
                self._set(each, "cpuset.cpus.effective", show_cpus(pools.get(each, shared)))
        for name, program in self.programs.items():
            allowed = sorted(pools.get(program.path, shared))
            if name == "crowd.service" or not set(program.cpus) <= set(allowed):
                program.cpus = [allowed[k % len(allowed)] for k in range(len(program.cpus))]
            clamp = float(self.read(program.path, CLAMP).replace("max", "") or 100) / 100
            clamps |= {cpu: max(clamp, clamps.get(cpu, 0.0)) for cpu in program.cpus}
        if crowd := self.programs.get("crowd.service"):
            for job in (each for each in self.programs.values() if not each.serves):
                job.duty = 1 - crowd.duty * max(map(crowd.cpus.count, job.cpus))
        gain = self.clamp_gain or 1.0
        self._clamps_khz = {
            cpu: next((khz for khz in STEPS_KHZ if khz >= gain * clamp * TOP_KHZ), TOP_KHZ)
            for cpu, clamp in clamps.items()
        }

    def _fault(self, cgroup: str) -> str:
        cpus, parts = self._listed(cgroup), cgroup.split("/")
        if not cpus or not all(cpus <= self._listed("/".join(parts[:depth])) for depth in range(1, len(parts))):
            return "Invalid cpu list in cpuset.cpus.exclusive"
        if any(cpus & parse_cpus(self.read(each, CPUS)) for each in self._siblings(cgroup)):
            return "Cpu list in cpuset.cpus not exclusive"
        return "Parent unable to distribute cpu downstream" if cpus == self._all_cpus else ""

    def _follow_controllers(self) -> None:
        for each in self._paths():
            folder, is_on = self.root / self.cgroups / each, self.read(each.rpartition("/")[0], CONTROLLERS)
            files = {
                CONTROLLERS: "",
                **({CLAMP: "max"} if self.clamp_gain else {}),
                **(_CPUSET_FILES if is_on else {}),
            }
            for name, value in files.items():
                if not (folder / name).exists():
                    self._set(each, name, value)
            for name in () if is_on else _CPUSET_FILES:
                (folder / name).unlink(missing_ok=True)
        self._migrate()

    def _set(self, cgroup: str, name: str, value: str) -> None:
        self.put(f"{self.cgroups}/{cgroup}/{name}", value)

    def _listed(self, cgroup: str) -> frozenset[int]:
        return parse_cpus(self.read(cgroup, EXCLUSIVE))

    def _paths(self) -> list[str]:
        """Parents first."""
        paths = self._children("")
        for path in paths:
            paths += self._children(path)
        return paths

    def _children(self, cgroup: str) -> list[str]:
        names = Sysfs(self.root).folders(f"{self.cgroups}/{cgroup}")
        return [f"{cgroup}/{name}".lstrip("/") for name in names]

    def _siblings(self, cgroup: str) -> list[str]:
        return [each for each in self._children(cgroup.rpartition("/")[0]) if each != cgroup]
