"""Asking Docker and Podman about a container. Either may block.

Only root's containers are known, since any user can give their own any name.
"""

import json
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dvfsd.core.errors import PresenceError, SourceError
from dvfsd.core.readings import Access
from dvfsd.linux.programs.cgroups import Cgroups, lineage
from dvfsd.linux.sysfs import Sysfs

_DOCKER_SOCKET, _TIMEOUT_S, _MOST_BYTES = "run/docker.sock", 5.0, 4 * 2**20
_PODMAN_STORES = {"graphroot": "/var/lib/containers/storage", "runroot": "/run/containers/storage"}
_NO_RUNTIME = "Docker is not running, and Podman has no containers of root's; start one, or name a unit or cgroup"
# As `docker ps` shows it. A shorter one, such as "db", is more likely a name.
_SHORT_ID = re.compile(r"[0-9a-f]{12,64}")


class Container(NamedTuple):
    id: str
    cgroup: str
    log_driver: str
    log_path: str  # if it logs to a file


def running_container(sysfs: Sysfs, name: str) -> Container | None:
    """Raises PresenceError if no runtime has it, and one that might cannot be asked."""
    faults, asked = [], False
    for runtime, ask in (("Podman", _of_podman), ("Docker", _of_docker)):
        try:
            if found := ask(sysfs, name):
                return found
            asked = True
        except FileNotFoundError:
            continue
        except (OSError, SourceError) as error:
            faults.append(str(error))
        except (ValueError, LookupError, TypeError, AttributeError):
            faults.append(f"{runtime}'s answer is not understood")
    if faults or not asked:
        raise PresenceError("; ".join(faults) or _NO_RUNTIME)
    return None


def _of_docker(sysfs: Sysfs, name: str) -> Container | None:
    # Imported here, since it brings http.client and ssl with it.
    from dvfsd.sources.fetch import fetch

    # Under systemd, a question would start a Docker that someone has stopped.
    stopped = sysfs.exists("run/systemd/system") and not sysfs.exists("run/docker.pid")
    if stopped or not sysfs.exists(_DOCKER_SOCKET):
        raise FileNotFoundError
    url, access = f"http://localhost/containers/{name}/json", Access(socket=str(sysfs.root / _DOCKER_SOCKET))
    try:
        answer = json.loads(b"".join(fetch(url, access, _TIMEOUT_S, explains=(404,), most_bytes=_MOST_BYTES)))
    except SourceError as error:
        raise SourceError(f"Docker does not answer at /{_DOCKER_SOCKET} ({error}); check `docker ps`") from error
    if "Id" not in answer or not _is_called(name, answer["Id"], [answer["Name"].removeprefix("/")]):
        return None
    driver, path = answer["HostConfig"]["LogConfig"]["Type"], answer["LogPath"]
    return _running(sysfs, answer["Id"], answer["State"]["Pid"], driver, path if driver == "json-file" else "")


def _of_podman(sysfs: Sysfs, name: str) -> Container | None:
    """It has no daemon, and its command needs to write where the unit may not, so its own records are read."""
    stores = dict(_PODMAN_STORES)
    for path in ("usr/share/containers/storage.conf", "etc/containers/storage.conf"):
        with suppress(ValueError):
            given = tomllib.loads(sysfs.read(path) or "").get("storage", {})
            stores |= {key: given[key] for key in stores if given.get(key)}
    graph, run = (str(store).strip("/") for store in stores.values())
    folders = [path.parent.name for path in _records(sysfs, graph)]
    if not folders:
        raise FileNotFoundError
    for folder in folders:
        records: list[dict[str, Any]] = json.loads((sysfs.root / graph / folder / "containers.json").read_bytes())
        for id_ in (each["id"] for each in records if _is_called(name, each["id"], each.get("names") or [])):
            log, pid = f"/{graph}/{folder}/{id_}/userdata/ctr.log", f"{run}/{folder}/{id_}/userdata/pidfile"
            driver = ("k8s-file", log) if sysfs.exists(log[1:]) else ("journald", "")
            return _running(sysfs, id_, sysfs.number(pid) or 0, *driver)
    return None


def _records(sysfs: Sysfs, graph: str) -> list[Path]:
    try:
        folders = list((sysfs.root / graph).iterdir())
    except PermissionError as error:
        raise OSError(f"Podman's records in /{graph} cannot be read; run as root") from error
    return [path for folder in folders if (path := folder / "containers.json").exists()]


def _is_called(name: str, id_: str, names: list[str]) -> bool:
    return name in names or bool(_SHORT_ID.fullmatch(name) and id_.startswith(name))


def _running(sysfs: Sysfs, id_: str, pid: int, log_driver: str, log_path: str) -> Container | None:
    """Its first process may sit deeper than the container's own cgroup, or its pid may be another's by now."""
    own = [path for path in lineage(Cgroups(sysfs).of_process(pid) or "") if id_ in path]
    return Container(id_, own[-1], log_driver, log_path) if own else None
