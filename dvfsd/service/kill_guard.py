"""A restore after SIGKILL, for commands that have no systemd to do it."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def restore_if_killed(root: Path) -> Iterator[None]:
    """A shell waits on a pipe. If that closes without a word, this process is gone and it runs `restore`."""
    restore = [sys.executable, "-P", "-m", "dvfsd", "--root", str(root.absolute()), "restore", "--if-stopped"]
    command = ["/bin/sh", "-c", 'read word || exec "$@"', "dvfsd-guardian", *restore]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    ) as shell:
        try:
            yield
        finally:
            shell.communicate(b"done\n")
