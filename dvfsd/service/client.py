"""The control socket's address, and its client. One line of JSON goes each way. Standard library only."""

import json
import os
import socket
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from dvfsd.core.errors import DvfsdError, reason
from dvfsd.linux.knobs.journal import RUN

_TIMEOUT_S = 10.0


class NotRunningError(DvfsdError):
    pass


def socket_path(root: Path, *, harmless: bool) -> Path:
    """A `harmless` daemon, simulated or in a dry run, has a socket of its own and needs no root."""
    if not harmless:
        return root / RUN / "control.sock"
    if root != Path("/"):
        return root / RUN / "harmless.sock"
    folder = Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()) / f"dvfsd-{os.geteuid()}"
    return folder / "harmless.sock"


def check_folder(folder: Path) -> None:
    """In a shared temporary folder, another user could have made ours first."""
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid not in (0, os.geteuid()) or status.st_mode & stat.S_IWOTH:
        raise OSError(f"{folder} belongs to someone else, or anyone may write to it")


@contextmanager
def short_address(path: Path) -> Iterator[str]:
    """A socket's address holds only 107 bytes, which a root folder can use up."""
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield str(path) if len(os.fsencode(path)) < 100 else f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class Connection:
    def __init__(self, path: Path) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(_TIMEOUT_S)
        try:
            check_folder(path.parent)
            with short_address(path) as address:
                self._socket.connect(address)
        except OSError as error:
            self._socket.close()
            if isinstance(error, FileNotFoundError | ConnectionRefusedError):
                raise NotRunningError(
                    "dvfsd is not running. Start it with `systemctl start dvfsd`, or try `dvfsd run --simulate`."
                ) from error
            raise DvfsdError(f"cannot connect to {path}: {reason(error)}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def ask(self, command: str, **arguments: object) -> dict[str, Any]:
        try:
            self._socket.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with self._socket.makefile("rb") as replies:
                reply: dict[str, Any] = json.loads(replies.readline())
        except (OSError, ValueError) as error:
            raise DvfsdError("the daemon did not answer; see `journalctl -u dvfsd`") from error
        if "error" in reply:
            raise DvfsdError(reply["error"])
        return reply


def fetch_status(root: Path, *, simulated: bool) -> dict[str, Any]:
    return ask(root, "status", simulated=simulated)


def ask(root: Path, command: str, *, simulated: bool) -> dict[str, Any]:
    """The real daemon if there is one, and else a simulated one or a dry run."""
    try:
        with Connection(socket_path(root, harmless=simulated)) as connection:
            return connection.ask(command)
    except NotRunningError:
        if simulated:
            raise
        return ask(root, command, simulated=True)
