"""Asking Docker and Podman about a container. Either may block.

Only root's containers are known, since any user can give their own any name.
"""

import json
import re
import tomllib
from contextlib import suppress
from typing import Any, NamedTuple

from dvfsd.core.errors import PresenceError, SourceError
from dvfsd.core.readings import Access
from dvfsd.linux.programs.cgroups import Cgroups, Walk, lineage
from dvfsd.linux.sysfs import Sysfs

_DOCKER_SOCKET, _TIMEOUT_S, _MOST_BYTES = "run/docker.sock", 5.0, 4 * 2**20
_PODMAN_STORES = {"graphroot": "/var/lib/containers/storage", "runroot": "/run/containers/storage"}
_PODMAN_CONFIGURATION = ("usr/share/containers", "etc/containers")
# A container that was made with --rm, or in a transient store, is in the second.
_PODMAN_RECORDS = ("containers.json", "volatile-containers.json")
_NO_RUNTIME = "Docker is not running, and Podman has no containers of root's; start one, or name a unit or cgroup"
# As `docker ps` shows it. A shorter one, such as "db", is more likely a name.
_SHORT_ID = re.compile(r"[0-9a-f]{12,64}")


class Container(NamedTuple):
    id: str
    cgroup: str
    log_driver: str
    log_path: str  # if it logs to a file
    name: str = ""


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
    if not sysfs.exists(_DOCKER_SOCKET) or (sysfs.exists("run/systemd/system") and not _docker_runs(sysfs)):
        raise FileNotFoundError
    url, access = f"http://localhost/containers/{name}/json", Access(socket=str(sysfs.root / _DOCKER_SOCKET))
    try:
        answer = json.loads(b"".join(fetch(url, access, _TIMEOUT_S, explains=(404,), most_bytes=_MOST_BYTES)))
    except SourceError as error:
        raise SourceError(f"Docker does not answer at /{_DOCKER_SOCKET} ({error}); check `docker ps`") from error
    if "Id" not in answer or not _is_called(name, answer["Id"], [answer["Name"].removeprefix("/")]):
        return None
    driver, path = answer["HostConfig"]["LogConfig"]["Type"], answer["LogPath"]
    found = _running(sysfs, answer["Id"], answer["State"]["Pid"], driver, path if driver == "json-file" else "")
    return found and found._replace(name=answer["Name"].removeprefix("/"))


def _docker_runs(sysfs: Sysfs) -> bool:
    """Its pid file may be anywhere, so the system's services are searched for it too."""
    if sysfs.exists("run/docker.pid"):
        return True
    cgroups = Cgroups(sysfs)
    services = (path for name, path in Walk(sysfs, cgroups).system_units() if name.endswith(".service"))
    pids = (pid for path in services for pid in sysfs.read_bytes(f"{cgroups.root}/{path}/cgroup.procs").split())
    return any(sysfs.word(f"proc/{pid.decode()}/comm") == "dockerd" for pid in pids)


def _of_podman(sysfs: Sysfs, name: str) -> Container | None:
    """It has no daemon, and its command needs to write where the unit may not, so its own records are read."""
    graph, run = _podman_stores(sysfs)
    files = [(store, folder, file) for store in (graph, run) for folder, file in _podman_records(sysfs, store)]
    if not files:
        raise FileNotFoundError
    for store, folder, file in files:
        records: list[dict[str, Any]] = json.loads((sysfs.root / store / folder / file).read_bytes()) or []
        names_by_id = {each["id"]: each.get("names") or [] for each in records}
        for id_ in (id_ for id_, names in names_by_id.items() if _is_called(name, id_, names)):
            logs = (f"/{each}/{folder}/{id_}/userdata/ctr.log" for each in (graph, run))
            log = next((path for path in logs if sysfs.exists(path[1:])), "")
            pid = sysfs.number(f"{run}/{folder}/{id_}/userdata/pidfile") or 0
            if found := _running(sysfs, id_, pid, "k8s-file" if log else "journald", log):
                return found._replace(name=next(iter(names_by_id[id_]), ""))
    return None


def _podman_stores(sysfs: Sysfs) -> tuple[str, str]:
    """Its lasting one and its passing one. Drop-ins come last, in the order of their names."""
    stores, drop_ins = dict(_PODMAN_STORES), dict[str, str]()
    for folder in (f"{top}/storage{kind}.conf.d" for top in _PODMAN_CONFIGURATION for kind in ("", ".rootful")):
        drop_ins |= {name: f"{folder}/{name}" for name in sysfs.names(folder) if name.endswith(".conf")}
    for path in [f"{top}/storage.conf" for top in _PODMAN_CONFIGURATION] + [drop_ins[n] for n in sorted(drop_ins)]:
        with suppress(ValueError):
            given = tomllib.loads(sysfs.read(path) or "").get("storage", {})
            stores |= {key: given[key] for key in stores if given.get(key)}
    return str(stores["graphroot"]).strip("/"), str(stores["runroot"]).strip("/")


def _podman_records(sysfs: Sysfs, store: str) -> list[tuple[str, str]]:
    """The folder and the name of each file that lists containers."""
    try:
        folders = [path.name for path in (sysfs.root / store).iterdir()]
    except FileNotFoundError:
        return []
    except PermissionError as error:
        raise OSError(f"Podman's records in /{store} cannot be read; run as root") from error
    return [(each, file) for each in folders for file in _PODMAN_RECORDS if sysfs.exists(f"{store}/{each}/{file}")]


def _is_called(name: str, id_: str, names: list[str]) -> bool:
    return name in names or bool(_SHORT_ID.fullmatch(name) and id_.startswith(name))


def _running(sysfs: Sysfs, id_: str, pid: int, log_driver: str, log_path: str) -> Container | None:
    """Its first process may sit deeper than the container's own cgroup, or its pid may be another's by now."""
    own = [path for path in lineage(Cgroups(sysfs).of_process(pid) or "") if id_ in path]
    return Container(id_, own[-1], log_driver, log_path) if own else None
