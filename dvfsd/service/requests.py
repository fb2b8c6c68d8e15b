"""The control socket. Anyone may ask for the status; only root may change anything."""

import json
import os
import selectors
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from dvfsd.config import WorkloadConfig, read_workload
from dvfsd.errors import DvfsdError
from dvfsd.inputs.document import Section
from dvfsd.service.client import Connection, check_folder, short_address
from dvfsd.service.server import Client, Server

Release = Callable[[], dict[str, Any]]


class Controlled(Protocol):
    def status(self) -> dict[str, Any]: ...

    def hold(self, workload: WorkloadConfig) -> Release: ...


class ControlSocket:
    """Raises OSError if it cannot listen."""

    def __init__(self, selector: selectors.BaseSelector, path: Path, daemon: Controlled) -> None:
        self._path, self._daemon = path, daemon
        self._releases: dict[Client, Release] = {}
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o755)
        check_folder(path.parent)
        with suppress(DvfsdError), Connection(path):
            raise OSError("another dvfsd answers there")
        path.unlink(missing_ok=True)
        with short_address(path) as address:
            self.server = Server(
                selector, socket.create_server(address, family=socket.AF_UNIX), b"\n", self._answer
            )
        path.chmod(0o666)

    def close(self) -> None:
        self.server.close()
        with suppress(OSError):
            self._path.unlink()

    def _answer(self, line: bytes, client: Client) -> bytes:
        try:
            reply = self._obey(json.loads(line), client)
        except (ValueError, RecursionError):
            reply = {"error": "the request is not a line of JSON"}
        except DvfsdError as error:
            reply = {"error": str(error)}
        return json.dumps(reply).encode() + b"\n"

    def _obey(self, request: object, client: Client) -> dict[str, Any]:
        match request:
            case {"command": "status"}:
                return self._daemon.status()
            case {"command": "hold", "workload": dict() as keys} if client not in self._releases:
                self._hold(keys, client)
                return {}
            case {"command": "release"} if client in self._releases:
                client.on_close = None
                return self._releases.pop(client)()
        raise DvfsdError("the request is not one that this dvfsd knows")

    def _hold(self, keys: dict[str, Any], client: Client) -> None:
        """The goal lasts as long as the connection, so a client that is killed leaves nothing behind."""
        pid, uid, _ = struct.unpack("iII", client.connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        # A daemon that is not root steers only a simulator or a root folder, and those are its user's own.
        if uid not in (0, os.geteuid()):
            raise DvfsdError("only root may change the goals; use sudo")
        section = Section(keys, "dvfsd exec", Path("/"))
        workload = read_workload(section, f"exec-{pid}")
        section.finish()
        self._releases[client] = self._daemon.hold(workload)

        def on_close() -> None:
            self._releases.pop(client)()

        client.on_close = on_close
