"""One dvfsd for each host. The kernel drops the lock however its holder dies."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dvfsd.core.errors import DvfsdError, reason
from dvfsd.linux.knobs.journal import RUN


class AlreadyRunningError(DvfsdError):
    pass


@contextmanager
def host_lock(root: Path, *, brief: bool) -> Iterator[None]:
    """Brief holders are waited for, so that restores queue up. A daemon is not: that is an error."""
    folder = root / RUN
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Mode 0600, or any user could take a lock and keep the daemon from starting or restoring.
            queue, lock = (_open(held, folder / name) for name in ("queue.lock", "daemon.lock"))
            fcntl.flock(queue, fcntl.LOCK_EX)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise AlreadyRunningError(
                    "another dvfsd is steering this host. Stop it (systemctl stop dvfsd), which also restores."
                ) from None
            if not brief:
                fcntl.flock(queue, fcntl.LOCK_UN)
        except OSError as error:
            remedy = (
                "Run as root, or try --dry-run or --simulate." if os.geteuid() else "Make that folder writable."
            )
            raise DvfsdError(f"cannot take the lock in {folder}: {reason(error)}. {remedy}") from error
        yield


def _open(held: ExitStack, path: Path) -> int:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    held.callback(os.close, descriptor)
    return descriptor
