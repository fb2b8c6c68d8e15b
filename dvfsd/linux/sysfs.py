"""The one gate to kernel files. Paths are relative to the root folder, and a missing value is None."""

import os
import resource
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from dvfsd.core.errors import KernelFileError, reason

CPU, CGROUP = "sys/devices/system/cpu", "sys/fs/cgroup"
MOST_DESCRIPTORS = 2**16
_PAGE_BYTES, _MOST_BYTES = 4096, 2**18


class Sysfs:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self._prefix = os.path.join(self.root, "")
        # Most descriptors are left for perf counters, sources and clients.
        self.spare_descriptors = (
            max(min(resource.getrlimit(resource.RLIMIT_NOFILE)[0], MOST_DESCRIPTORS) - 256, 0) // 3
        )

    @cached_property
    def is_this_host(self) -> bool:
        """Whether system calls such as perf_event_open describe the same machine as the files do."""
        return self.root.resolve() == Path("/")

    @cached_property
    def has_kernel(self) -> bool:
        """Whether a kernel interprets what is written, as it does not in an unpacked copy."""
        return os.path.ismount(self.root / "sys")

    def open(self, path: str, flags: int = os.O_RDONLY) -> int:
        return os.open(self._prefix + path, flags)

    def read_bytes(self, path: str) -> bytes:
        """Empty after any error: on an optional file they all mean "absent"."""
        try:
            descriptor = self.open(path)
        except OSError:
            return b""
        try:
            data = os.read(descriptor, _PAGE_BYTES)
            # A CPU list on a large machine can be longer than a page.
            return data + os.read(descriptor, _MOST_BYTES) if len(data) == _PAGE_BYTES else data
        except OSError:
            return b""
        finally:
            os.close(descriptor)

    def read_whole(self, path: str) -> bytes:
        """As `read_bytes`, for a list that the kernel hands out in pieces."""
        try:
            with open(self._prefix + path, "rb", buffering=0) as file:
                return file.readall()
        except OSError:
            return b""

    def hold(self, paths: Sequence[str]) -> list[int]:
        """A descriptor for each, if they can all be opened and spared, and else none."""
        descriptors: list[int] = []
        try:
            for path in paths if len(paths) <= self.spare_descriptors else ():
                descriptors.append(self.open(path))
                self.spare_descriptors -= 1
        except OSError:
            self.release(descriptors)
        return descriptors

    def release(self, descriptors: list[int]) -> None:
        """Closes them, and empties the list."""
        self.spare_descriptors += len(descriptors)
        while descriptors:
            os.close(descriptors.pop())

    def read(self, path: str) -> str | None:
        return self.read_bytes(path).decode(errors="replace").strip() or None

    def line(self, path: str) -> str | None:
        """The first, which may be empty. None if the file is not there."""
        data = self.read_bytes(path)
        return data.decode(errors="replace").partition("\n")[0].strip() if data or self.exists(path) else None

    def word(self, path: str) -> str | None:
        words = self.read_bytes(path).split(None, 1)
        return words[0].decode(errors="replace") if words else None

    def number(self, path: str) -> int | None:
        return first_number(self.read_bytes(path))

    def names(self, folder: str) -> list[str]:
        try:
            return sorted(os.listdir(self._prefix + folder))
        except OSError:
            return []

    def folders(self, folder: str) -> list[str]:
        try:
            with os.scandir(self._prefix + folder) as entries:
                return sorted(entry.name for entry in entries if entry.is_dir(follow_symlinks=False))
        except OSError:
            return []

    def exists(self, path: str) -> bool:
        return os.path.exists(self._prefix + path)

    def link(self, path: str) -> str | None:
        try:
            return os.readlink(self._prefix + path)
        except OSError:
            return None

    def inode(self, path: str) -> int | None:
        try:
            return os.stat(self._prefix + path).st_ino
        except OSError:
            return None

    def write(self, path: str, value: object) -> None:
        """One unbuffered write. Never creates a file."""
        try:
            descriptor = self.open(path, os.O_WRONLY)
            try:
                self.write_open(descriptor, path, value)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise KernelFileError(
                f"cannot write {value} to {self._prefix}{path}: {reason(error)}", error.errno
            ) from error

    def write_open(self, descriptor: int, path: str, value: object) -> None:
        """Every write to the kernel goes through here. `path` is that of the open file. Raises OSError."""
        os.write(descriptor, f"{value}\n".encode())


class Gauges:
    """Files that are read again and again, held open while descriptors last."""

    def __init__(self, sysfs: Sysfs, paths: Sequence[str]) -> None:
        self._sysfs, self._paths = sysfs, paths
        self._descriptors: list[int] = []
        for path in paths[: sysfs.spare_descriptors]:
            try:
                self._descriptors.append(sysfs.open(path))
            except OSError:
                break
        sysfs.spare_descriptors -= len(self._descriptors)
        self._unheld = paths[len(self._descriptors) :]

    def read(self, most_bytes: int = 32) -> list[bytes]:
        try:
            pread = os.pread
            held = [pread(descriptor, most_bytes, 0) for descriptor in self._descriptors]
        except OSError:
            return [self._sysfs.read_bytes(path) for path in self._paths]
        return held + [self._sysfs.read_bytes(path) for path in self._unheld] if self._unheld else held

    def close(self) -> None:
        self._sysfs.release(self._descriptors)
        self._unheld = self._paths


def first_number(data: bytes) -> int | None:
    try:
        return int(data.split(None, 1)[0])
    except (ValueError, IndexError):
        return None
