"""The cgroup tree: where a unit is, what lies inside it, and which CPUs it may use."""

import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import cache, cached_property

from dvfsd.core.program import Place
from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.sysfs import CGROUP, CPU, Sysfs

# In a place's path, this comes before each process from the first to the program's own. No cgroup's name has it.
PROCESS = "/\0"
VERSION_1 = "this host has only cgroup version 1; boot it with systemd.unified_cgroup_hierarchy=1"
_MOST_LINKS = 8
_ESCAPE = re.compile(rb"\\x([0-9a-f]{2})")
# In systemd's order of precedence.
_SYSTEM_UNIT_FOLDERS = (
    *(f"{top}/systemd/system" for top in ("etc", "run")),
    "run/systemd/generator",
    *(f"{top}/systemd/system" for top in ("usr/local/lib", "usr/lib", "lib")),
)


class Cgroups:
    """Paths are relative to `root`: the tree of version 2, or systemd's own on a host with only version 1."""

    def __init__(self, sysfs: Sysfs) -> None:
        self._sysfs = sysfs
        unified = sysfs.exists(f"{CGROUP}/cgroup.controllers")
        self.hybrid = not unified and sysfs.exists(f"{CGROUP}/unified")
        self.only_version_1 = not (unified or self.hybrid) and any(
            sysfs.exists(f"{CGROUP}/{name}") for name in ("systemd", "cpuacct")
        )
        self.root = f"{CGROUP}/unified" if self.hybrid else f"{CGROUP}/systemd" if self.only_version_1 else CGROUP
        self.pools: dict[str, frozenset[int]] = {}  # dvfsd's own, by path

    def children(self, path: str) -> list[str]:
        return self._sysfs.folders(f"{self.root}/{path}")

    def within(self, path: str) -> Iterator[str]:
        """It, and all beneath it."""
        pending = [path]
        while pending:
            yield (path := pending.pop())
            pending += [f"{path}/{name}" for name in self.children(path)]

    def of_process(self, pid: int, controller: str = "") -> str | None:
        """Its path in the tree of version 2, or in that of a controller of version 1."""
        for line in os.fsdecode(self._sysfs.read_bytes(f"proc/{pid}/cgroup")).split("\n"):
            _, controllers, path = [*line.split(":", 2), "", ""][:3]
            if line and controller in controllers.split(","):
                return path.strip("/")
        return None

    def cpus(self, path: str) -> frozenset[int]:
        """Those that it and all beneath it would have if dvfsd had made no pool."""
        return self._unpooled_cpus(path) | self._cpus_lent_downwards(path)

    def _cpus_lent_downwards(self, path: str) -> frozenset[int]:
        """A partition takes its CPUs out of the effective list of every cgroup above it."""
        lent = read_cpus(self._sysfs, f"{self.root}/{path}/cpuset.cpus.exclusive.effective")
        # Before Linux 6.7 that file is missing, and only a partition can have another beneath it.
        if not lent and path and self._is_others_partition(path):
            return read_cpus(self._sysfs, f"{self.root}/{path}/cpuset.cpus")
        return lent

    def _unpooled_cpus(self, path: str) -> frozenset[int]:
        if not self.pools:
            return self.effective_cpus(path)
        cpus = self.effective_cpus("").union(*self.pools.values())
        for each in lineage(path)[-2::-1]:
            if self._is_others_partition(each):
                return self.effective_cpus(path)
            # A request that has none of its parent's CPUs gets them all.
            cpus = cpus & read_cpus(self._sysfs, f"{self.root}/{each}/cpuset.cpus") or cpus
        return cpus

    def exclusive_cpus(self, path: str) -> frozenset[int]:
        """Those that the kernel keeps for it alone, unless that is dvfsd's doing."""
        return self.effective_cpus(path) if path and self._is_others_partition(path) else frozenset()

    def _is_others_partition(self, path: str) -> bool:
        state = self._sysfs.line(f"{self.root}/{path}/cpuset.cpus.partition")
        return state in ("root", "isolated") and path not in self.pools

    def effective_cpus(self, path: str) -> frozenset[int]:
        """Where the cpuset controller is not enabled, the nearest ancestor's CPUs apply."""
        files = [f"{self.root}/{each}/cpuset.cpus.effective" for each in lineage(path)]
        files += [f"{folder}/cpuset.effective_cpus" for folder in self.version_1_folders(path, "cpuset")]
        found = (read_cpus(self._sysfs, file) for file in (*files, f"{CPU}/online"))
        return next(filter(None, found), frozenset())

    def version_1_folders(self, path: str, controller: str) -> list[str]:
        """Its folder under that controller, and those above. The trees may differ, so a process is asked."""
        if not (self.hybrid or self.only_version_1):
            return []
        pids = (self._sysfs.number(f"{self.root}/{each}/cgroup.procs") for each in self.within(path))
        own = self.of_process(next(filter(None, pids), 0), controller)
        return [] if own is None else [f"{CGROUP}/{controller}/{each}" for each in lineage(own)]


class Walk:
    """One look at the tree. However many names are asked for, it lists each folder only once."""

    def __init__(self, sysfs: Sysfs, cgroups: Cgroups) -> None:
        self._sysfs, self._root, self._children = sysfs, cgroups.root, cache(cgroups.children)

    def units(self, pattern: str, *, glob: bool) -> dict[str, str]:
        """The paths of the running units that match, by their names."""
        if not glob and self._sysfs.exists(f"{self._root}/system.slice/{pattern}"):
            return {pattern: f"system.slice/{pattern}"}
        wanted = _unescaped(pattern)
        if glob:
            return dict(unit for name, unit in self._system_units.items() if fnmatchcase(name, wanted))
        found = self._system_units.get(wanted) or self._system_units.get(_unescaped(self._real_name(pattern)))
        # Any user can make units of any name, so none may stand in for a system unit, or add to a glob.
        if not found and wanted in self._users_units and not self._is_system_unit(pattern):
            found = self._users_units[wanted]
        return dict([found]) if found else {}

    def system_units(self) -> list[tuple[str, str]]:
        """The name and the path of each that is running."""
        return list(self._system_units.values())

    def outermost(self, wanted: re.Pattern[str], most_depth: int, path: str = "") -> Iterator[str]:
        """The cgroups whose names fit, among the slices and plain folders that only root can have made."""
        for name in self._children(path) if most_depth else ():
            inner = f"{path}/{name}".lstrip("/")
            if wanted.fullmatch(name):
                yield inner
            elif not name.endswith((".service", ".scope")) and name != "user.slice":
                yield from self.outermost(wanted, most_depth - 1, inner)

    def matching(self, pattern: str) -> list[str]:
        """A wildcard stays within one part of the path, as in a shell."""
        paths = [""]
        for part in pattern.split("/"):
            if {"*", "?", "["}.isdisjoint(part):
                paths = [f"{path}/{part}" for path in paths]
            else:
                paths = [f"{p}/{name}" for p in paths for name in self._children(p) if fnmatchcase(name, part)]
        return [path[1:] for path in paths if self._sysfs.exists(f"{self._root}{path}/cgroup.procs")]

    @cached_property
    def _system_units(self) -> dict[bytes, tuple[str, str]]:
        """Each one's name and path, by its name without escapes."""
        return {_unescaped(name): (name, path) for name, path in self._units("")}

    @cached_property
    def _users_units(self) -> dict[bytes, tuple[str, str]]:
        managers = [path for name, path in self._system_units.values() if re.fullmatch(r"user@\d+\.service", name)]
        units = [unit for manager in managers for unit in self._units(manager)]
        return {_unescaped(name): (name, path) for name, path in reversed(units)}

    def _real_name(self, unit: str) -> str:
        """An alias is a link among the unit files. An instance may also be named by its template's alias."""
        instance = "".join(re.findall(r"@(.*)\.", unit))
        for _ in range(_MOST_LINKS):
            paths = (f"{folder}/{name}" for name in (unit, _template(unit)) for folder in _SYSTEM_UNIT_FOLDERS)
            first = next((path for path in paths if self._sysfs.link(path) or self._sysfs.exists(path)), None)
            target = os.path.basename((first and self._sysfs.link(first)) or "").replace("@.", f"@{instance}.")
            if target == unit or os.path.splitext(target)[1] != os.path.splitext(unit)[1]:
                break
            unit = target
        return unit

    def _is_system_unit(self, unit: str) -> bool:
        files = (unit, _template(unit))
        return any(self._sysfs.exists(f"{folder}/{name}") for folder in _SYSTEM_UNIT_FOLDERS for name in files)

    def _units(self, path: str) -> Iterator[tuple[str, str]]:
        """Only slices are entered. Below a service or a scope, its owner could give a cgroup any name."""
        for entry in self._children(path):
            inner = f"{path}/{entry}".lstrip("/")
            if entry.endswith((".service", ".scope", ".slice")):
                # systemd puts "_" before a name that could clash with a controller's files, such as cpu.service.
                yield entry.removeprefix("_"), inner
            if entry.endswith(".slice"):
                yield from self._units(inner)


def is_process_tree(place: Place) -> bool:
    """Whether it is a process with its descendants, and no cgroup."""
    return PROCESS in place.path


def lineage(path: str) -> list[str]:
    """It, and each ancestor up to the root."""
    parts = path.split("/") if path else []
    return ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]


def _template(unit: str) -> str:
    return re.sub(r"@.*\.", "@.", unit)


def _unescaped(name: str) -> bytes:
    return _ESCAPE.sub(lambda escape: bytes([int(escape[1], 16)]), os.fsencode(name))
