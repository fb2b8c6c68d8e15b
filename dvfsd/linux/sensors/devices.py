"""Network and disk counters, through psutil."""

from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from dvfsd.core.errors import SourceError, reason
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.inputs.document import suggestion
from dvfsd.linux.sysfs import Sysfs
from dvfsd.sources.counters import Differ


@contextmanager
def _under_root(sysfs: Sysfs) -> Iterator[None]:
    usual, psutil.PROCFS_PATH = psutil.PROCFS_PATH, str(sysfs.root / "proc")
    try:
        yield
    finally:
        psutil.PROCFS_PATH = usual


class DeviceSource:
    """A network interface's or a disk's counter."""

    def __init__(self, sysfs: Sysfs, spec: SourceSpec) -> None:
        self._sysfs, self._differ = sysfs, Differ[str]()
        self._kind, _, self._device = spec.location.partition(":")
        self._counter = (spec.metric or "").lower()

    def poll(self, now: float) -> Reading | None:
        read = psutil.net_io_counters if self._kind == "net" else psutil.disk_io_counters
        try:
            with _under_root(self._sysfs):
                devices = read(True, nowrap=False)
        except (OSError, ValueError, NotImplementedError, AssertionError) as error:
            raise SourceError(reason(error)) from error
        if self._device not in devices:
            raise SourceError(f"there is no such device; {suggestion(self._device, devices)}")
        return self._differ.reading({self._device: float(getattr(devices[self._device], self._counter))}, now)

    def close(self) -> None:
        """Nothing is held between polls."""
