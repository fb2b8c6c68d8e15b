"""The settings of a cgroup that dvfsd may write. It writes one only while that is at the kernel's default."""

import errno
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dvfsd.core.errors import KernelFileError, reason
from dvfsd.core.units import parse_cpus, show_cpus
from dvfsd.linux.knobs.group import Group
from dvfsd.linux.knobs.knob import Knob, State
from dvfsd.linux.sysfs import CGROUP, Sysfs

CLAMP = "cpu.uclamp.max"
PARTITION = "cpuset.cpus.partition"
EXCLUSIVE = "cpuset.cpus.exclusive"
CONTROLLERS = "cgroup.subtree_control"
CPUSET_ON = "+cpuset"
# In the order in which they are given back.
DEFAULTS = {CLAMP: "max", PARTITION: "member", EXCLUSIVE: "", CONTROLLERS: "-cpuset"}
_CPUSET_LISTS = "cpus", "cpus.exclusive", "mems"
_MOST_BYTES = 2**16


class CgroupFile:
    """Once its cgroup has been removed it is gone, even if another cgroup has taken that name."""

    def __init__(self, sysfs: Sysfs, folder: str, inode: int, name: str) -> None:
        self._sysfs, self._folder, self._inode, self._name = sysfs, folder, inode, name

    def read(self) -> str | None:
        """In the form in which dvfsd would write it."""
        if (line := self.line()) is None:
            return None
        if self._name == CONTROLLERS:
            if "cpuset" not in line.replace("+", "").split():
                return DEFAULTS[CONTROLLERS]
            return "cpuset, with others using it" if self._others_use_cpusets() else CPUSET_ON
        if self._name == EXCLUSIVE and re.fullmatch(r"[\d,-]+", line):
            return show_cpus(parse_cpus(line))
        # A partition that has become invalid says so after its first word, and is still ours to dissolve.
        return line.partition(" ")[0]

    def line(self) -> str | None:
        """None if it is gone. Any other failure raises KernelFileError, since it may still need restoring."""
        try:
            with self._opened(os.O_RDONLY) as descriptor:
                return os.read(descriptor, _MOST_BYTES).decode(errors="replace").partition("\n")[0].strip()
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENODEV):
                return None
            path = self._sysfs.root / self._folder / self._name
            raise KernelFileError(f"cannot read {path}: {reason(error)}", error.errno) from error

    def write(self, value: str) -> None:
        try:
            with self._opened(os.O_WRONLY) as descriptor:
                self._sysfs.write_open(descriptor, f"{self._folder}/{self._name}", value)
        except OSError as error:
            path = self._sysfs.root / self._folder / self._name
            raise KernelFileError(f"cannot write {value!r} to {path}: {reason(error)}", error.errno) from error

    @contextmanager
    def _opened(self, flags: int) -> Iterator[int]:
        """Through the folder's descriptor, so that a restart cannot come between the check and the write."""
        folder = self._sysfs.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if os.fstat(folder).st_ino != self._inode:
                raise FileNotFoundError(errno.ENOENT, "the cgroup has been replaced")
            descriptor = os.open(self._name, flags, dir_fd=folder)
        finally:
            os.close(folder)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def _others_use_cpusets(self) -> bool:
        """Switching the controller off would then erase their settings."""
        for child in self._sysfs.folders(self._folder):
            lists = (self._sysfs.line(f"{self._folder}/{child}/cpuset.{kind}") for kind in _CPUSET_LISTS)
            if any(lists) or "cpuset" in (self._sysfs.line(f"{self._folder}/{child}/{CONTROLLERS}") or "").split():
                return True
        return False


class CgroupSettings(Group):
    """Its identity is the cgroup's inode number, which the kernel does not use again until it reboots."""

    journal_version = 3

    def __init__(self, sysfs: Sysfs, folder: str, inode: int, saved: Mapping[str, State]) -> None:
        super().__init__(folder, str(inode), saved)
        self.files = {name: CgroupFile(sysfs, folder, inode, name) for name in DEFAULTS}
        for name, file in self.files.items():
            self.add(name, file, DEFAULTS[name])

    @property
    def restore_order(self) -> tuple[int, int]:
        """After the clocks, so that nobody is let on to a slow CPU, and then from the leaves up."""
        return 1, -self.folder.count("/")

    def _knobs_to_check(self) -> Iterable[Knob[Any]]:
        return [knob for knob in self.knobs.values() if knob.owed]


def load_cgroup(sysfs: Sysfs, folder: str, saved: Mapping[str, State], identity: str) -> CgroupSettings:
    """From a journal's entry. Root will write what it holds, so anything unexpected raises."""
    if not {"", ".", ".."}.isdisjoint(folder.removeprefix(CGROUP).split("/")[1:]) or "\0" in folder:
        raise ValueError("it names a folder outside the cgroup tree")
    if any(state.found != DEFAULTS[name] for name, state in saved.items()):
        raise ValueError("a cgroup's setting is not one that dvfsd would have replaced")
    if not all(isinstance(request, str) for state in saved.values() for request in state.requests):
        raise ValueError("a setting has the wrong type")
    return CgroupSettings(sysfs, folder, int(identity), saved)
