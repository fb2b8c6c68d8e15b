"""The cgroup tree: where a unit is, what lies inside it, and which CPUs it may use."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase

from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.sysfs import CPU, Sysfs

MOUNT = "sys/fs/cgroup"
VERSION_1 = "this host has only cgroup version 1; boot it with systemd.unified_cgroup_hierarchy=1"
_SYSTEM_UNIT_FOLDERS = tuple(f"{top}/systemd/system" for top in ("etc", "run", "lib", "usr/lib", "usr/local/lib"))


class Cgroups:
    """Paths are relative to `root`: the tree of version 2, or systemd's own on a host with only version 1."""

    def __init__(self, sysfs: Sysfs) -> None:
        self._sysfs = sysfs
        unified = sysfs.exists(f"{MOUNT}/cgroup.controllers")
        self.hybrid = not unified and sysfs.exists(f"{MOUNT}/unified")
        self.only_version_1 = not (unified or self.hybrid) and any(
            sysfs.exists(f"{MOUNT}/{name}") for name in ("systemd", "cpuacct")
        )
        self.root = f"{MOUNT}/unified" if self.hybrid else f"{MOUNT}/systemd" if self.only_version_1 else MOUNT

    def units(self, pattern: str, *, glob: bool) -> dict[str, str]:
        """The paths of the running units that match, by their names."""
        if not glob and self._sysfs.exists(f"{self.root}/system.slice/{pattern}"):
            return {pattern: f"system.slice/{pattern}"}
        units, wanted = list(self._units("")), _unescaped(pattern)

        def matches(name: str) -> bool:
            return fnmatchcase(_unescaped(name), wanted) if glob else _unescaped(name) == wanted

        found = {name: path for name, path in units if matches(name)}
        # Any user can make units of any name, so none may stand in for a system unit, or add to a glob.
        if not (glob or found or self._is_system_unit(pattern)):
            managers = [path for name, path in units if re.fullmatch(r"user@\d+\.service", name)]
            theirs = (unit for manager in managers for unit in self._units(manager))
            return next(({name: path} for name, path in theirs if matches(name)), {})
        return found

    def matching(self, pattern: str) -> list[str]:
        """A wildcard stays within one part of the path, as in a shell."""
        paths = [""]
        for part in pattern.split("/"):
            if {"*", "?", "["}.isdisjoint(part):
                paths = [f"{path}/{part}" for path in paths]
            else:
                paths = [f"{p}/{name}" for p in paths for name in self.children(p) if fnmatchcase(name, part)]
        return [path[1:] for path in paths if self._sysfs.exists(f"{self.root}{path}/cgroup.procs")]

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
        for line in (self._sysfs.read(f"proc/{pid}/cgroup") or "").splitlines():
            _, controllers, path = [*line.split(":", 2), "", ""][:3]
            if controller in controllers.split(","):
                return path.strip("/")
        return None

    def cpus(self, path: str) -> frozenset[int]:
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
        return [] if own is None else [f"{MOUNT}/{controller}/{each}" for each in lineage(own)]

    def _is_system_unit(self, unit: str) -> bool:
        files = (unit, re.sub(r"@.*\.", "@.", unit))
        return any(self._sysfs.exists(f"{folder}/{name}") for folder in _SYSTEM_UNIT_FOLDERS for name in files)

    def _units(self, path: str) -> Iterator[tuple[str, str]]:
        """Only slices are entered. Below a service or a scope, its owner could give a cgroup any name."""
        for entry in self.children(path):
            inner = f"{path}/{entry}".lstrip("/")
            if entry.endswith((".service", ".scope", ".slice")):
                # systemd puts "_" before a name that could clash with a controller's files, such as cpu.service.
                yield entry.removeprefix("_"), inner
            if entry.endswith(".slice"):
                yield from self._units(inner)


def lineage(path: str) -> list[str]:
    """It, and each ancestor up to the root."""
    parts = path.split("/") if path else []
    return ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]


def _unescaped(name: str) -> bytes:
    return re.sub(rb"\\x([0-9a-f]{2})", lambda m: bytes([int(m[1], 16)]), name.encode(errors="surrogateescape"))
