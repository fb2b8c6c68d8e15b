"""The control socket. Anyone may ask for the status. Root may hold any goal, and a tenant one for its command."""

import json
import os
import selectors
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from dvfsd.config import WorkloadConfig, workload_of
from dvfsd.core.errors import DvfsdError
from dvfsd.daemon import Cycle
from dvfsd.origins.callers import Caller, caller_of, groups_of
from dvfsd.origins.commands import Commands
from dvfsd.origins.enabled import Origins
from dvfsd.origins.privacy import shown_to
from dvfsd.origins.stated import delivered_to
from dvfsd.service.client import Connection, check_folder, short_address
from dvfsd.service.holds import Cost, Release
from dvfsd.service.server import Client, Server
from dvfsd.sources.inbox import Inbox


class Controlled(Protocol):
    cycle: Cycle
    origins: Origins

    def status(self) -> dict[str, Any]: ...

    def history(self, names: set[str]) -> list[dict[str, Any]]: ...

    def hold(self, workload: WorkloadConfig) -> Release: ...


class _Held(NamedTuple):
    workload: WorkloadConfig
    inbox: Inbox | None
    release: Release
    drop: Callable[[], object]  # when nobody is left to hear the result


def _is_administrator(caller: Caller) -> bool:
    """A daemon that is not root steers only a simulator or a root folder, and those are its user's own."""
    return caller.uid in (0, os.geteuid())


class ControlSocket:
    """Raises OSError if it cannot listen."""

    def __init__(self, selector: selectors.BaseSelector, path: Path, daemon: Controlled) -> None:
        self._path, self._daemon = path, daemon
        self._held: dict[Client, _Held] = {}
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
            reply = self._dispatch(json.loads(line), client)
        except (ValueError, RecursionError):
            reply = {"error": "the request is not a line of JSON"}
        except DvfsdError as error:
            reply = {"error": str(error)}
        return json.dumps(reply).encode() + b"\n"

    def _dispatch(self, request: object, client: Client) -> dict[str, Any]:
        caller, held = caller_of(client.connection), self._held.get(client)
        match request:
            case {"command": "status"}:
                return self._status(caller)
            case {"command": "history"}:
                return {"points": self._daemon.history({row["name"] for row in self._status(caller)["workloads"]})}
            case {"command": "hold", "workload": dict() as keys, **more} if not held:
                self._hold(keys, more, caller, client)
                return {}
            case {"command": "count", **more} if held and held.inbox:
                source = held.workload.aim.source
                held.inbox.deliver(more, time.monotonic(), histogram=bool(source and source.histogram))
                return {}
            case {"command": "release"} if held:
                client.on_close = None
                return self._held.pop(client).release()
        raise DvfsdError("the request is not one that this dvfsd knows")

    def _status(self, caller: Caller) -> dict[str, Any]:
        status = self._daemon.status()
        return status if _is_administrator(caller) else shown_to(status, caller.uid)

    def _hold(self, keys: dict[str, Any], more: dict[Any, Any], caller: Caller, client: Client) -> None:
        """The goal lasts as long as the connection, so a client that is killed leaves nothing behind."""
        pid, inbox = more.get("pid"), Inbox() if more.get("counts") else None
        if isinstance(pid, int) and more.get("caller") != caller.pid:
            raise DvfsdError("the service is in another PID namespace, and cannot see the command; give --cpus")
        if _is_administrator(caller):
            workload = workload_of(keys, "dvfsd exec", Path("/"), f"exec-{caller.pid}", simulated=bool(inbox))
            aim = delivered_to(workload.aim, inbox) if inbox and workload.aim.source else workload.aim
            workload = replace(workload, aim=aim, pid=pid if isinstance(pid, int) else None)
            release = self._daemon.hold(workload)
            self._held[client] = _Held(workload, inbox, release, release)
        else:
            self._held[client] = self._hold_for_tenant(keys, pid, caller, groups_of(client.connection), inbox)

        def on_close() -> None:
            self._held.pop(client).drop()

        client.on_close = on_close

    def _hold_for_tenant(
        self, keys: dict[str, Any], pid: object, caller: Caller, groups: set[int], inbox: Inbox | None
    ) -> _Held:
        if not isinstance(commands := self._daemon.origins.open.get("exec"), Commands):
            raise DvfsdError("only root may change the goals; use sudo, or have [exec] switched on")
        workload = commands.hold(keys, pid, caller, groups, inbox)
        cost, drop = Cost(self._daemon.cycle, workload.name), partial(commands.release, workload.name)

        def release() -> dict[str, Any]:
            drop()
            return cost.result(self._status(caller), exact=False)

        return _Held(workload, inbox, release, drop)
