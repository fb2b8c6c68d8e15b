"""Which unit serves a URL on this host."""

import re
import sys
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import urlsplit

from dvfsd.linux.programs.cgroups import Cgroups
from dvfsd.linux.sysfs import Sysfs

_LISTENING = "0A"
# These hold a port for another program, whose work their unit does not do.
_STAND_INS = ("systemd", "docker-proxy", "conmon", "rootlessport", "rootlesskit", "pasta", "sshd", "ssh")


def serving_unit(sysfs: Sysfs, url: str, socket_path: str | None) -> str | None:
    """None if it is not a service's, or if the process cannot be seen, as another user's cannot without root."""
    sockets = {f"socket:[{inode}]" for inode in (_unix(sysfs, socket_path) if socket_path else _tcp(sysfs, url))}
    units, cgroups = set[str](), Cgroups(sysfs)
    for pid in filter(str.isdigit, sysfs.names("proc") if sockets else ()):
        links = (sysfs.link(f"proc/{pid}/fd/{name}") for name in sysfs.names(f"proc/{pid}/fd"))
        if not sockets.isdisjoint(links) and sysfs.read(f"proc/{pid}/comm") not in _STAND_INS:
            units.update(re.findall(r"[^/]+\.service(?=/|$)", cgroups.of_process(int(pid)) or "")[-1:] or [""])
    unit = units.pop() if len(units) == 1 else ""
    return unit if unit and not unit.startswith("user@") else None


def _unix(sysfs: Sysfs, path: str) -> list[str]:
    rows = (
        line.split(None, 7) for line in sysfs.read_whole("proc/net/unix").decode(errors="replace").splitlines()
    )
    return [row[6] for row in rows if row[7:] == [path]]


def _tcp(sysfs: Sysfs, url: str) -> list[str]:
    parts, inodes = urlsplit(url), list[str]()
    with suppress(ValueError):
        hosts = ("127.0.0.1", "::1") if parts.hostname == "localhost" else (parts.hostname or "",)
        wanted, port = [ip_address(host) for host in hosts], parts.port or (443 if parts.scheme == "https" else 80)
        lines = [
            line for name in ("tcp", "tcp6") for line in sysfs.read_whole(f"proc/net/{name}").splitlines()[1:]
        ]
        for row in (line.decode().split() for line in lines):
            address, number = _address(row[1])
            local = address in wanted or (address.is_unspecified and wanted[0].is_loopback)
            inodes += [row[9]] * (local and number == port and row[3] == _LISTENING)
    return inodes


def _address(text: str) -> tuple[IPv4Address | IPv6Address, int]:
    """The kernel prints each four bytes as a number in the host's own order."""
    host, port = text.split(":")
    words = (int(host[k : k + 8], 16).to_bytes(4, sys.byteorder) for k in range(0, len(host), 8))
    return ip_address(b"".join(words)), int(port, 16)
