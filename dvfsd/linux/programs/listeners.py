"""Which unit serves a URL on this host, and which ports a cgroup listens on."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from dvfsd.linux.programs.cgroups import Cgroups
from dvfsd.linux.sysfs import Sysfs

_LISTENING = "0A"
_MOST_PROCESSES = 32
# These hold a port for another program, whose work their unit does not do.
_STAND_INS = ("systemd", "docker-proxy", "conmon", "rootlessport", "rootlesskit", "pasta", "sshd", "ssh")


class Listener(NamedTuple):
    port: int
    address: str  # at which the host can reach it
    is_on_host_network: bool


def listeners_of(sysfs: Sysfs, cgroup: str) -> list[Listener]:
    """The TCP sockets that its own processes hold. Another user's can be seen only by root."""
    cgroups, found, hosts_network = Cgroups(sysfs), set[Listener](), sysfs.link("proc/self/ns/net")
    lists = (sysfs.read_whole(f"{cgroups.root}/{path}/cgroup.procs") for path in cgroups.within(cgroup))
    pids = [pid.decode() for pids in lists for pid in pids.split()][:_MOST_PROCESSES]
    for pid in pids:
        # A network inside its own, as under Docker in Docker, has addresses that mean nothing to the host.
        is_nested = sysfs.link(f"proc/{pid}/ns/net") != sysfs.link(f"proc/{pids[0]}/ns/net")
        if is_nested or sysfs.read(f"proc/{pid}/comm") in _STAND_INS:
            continue
        links = {sysfs.link(f"proc/{pid}/fd/{name}") for name in sysfs.names(f"proc/{pid}/fd")}
        is_on_host = sysfs.link(f"proc/{pid}/ns/net") == hosts_network
        for address, port, inode in _listening(sysfs, f"proc/{pid}/net"):
            if f"socket:[{inode}]" in links and (
                reached := _reached_at(sysfs, pid, address, is_on_host=is_on_host)
            ):
                found.add(Listener(port, reached, is_on_host))
    return sorted(found)


def _reached_at(sysfs: Sysfs, pid: str, address: IPv4Address | IPv6Address, *, is_on_host: bool) -> str:
    """Empty if the host cannot reach it, as with the loopback of another network namespace."""
    if is_on_host:
        return str(address) if not address.is_unspecified else "127.0.0.1" if address.version == 4 else "::1"
    own = _local_addresses(sysfs, f"proc/{pid}/net") if address.is_unspecified else [str(address)]
    # The same address may mean something else to the host: itself, or a machine behind its default route.
    others = (each for each in own if each not in _local_addresses(sysfs, "proc/net") and _has_route(sysfs, each))
    return next(others, "")


def _local_addresses(sysfs: Sysfs, folder: str) -> list[str]:
    return re.findall(
        r"([\d.]+)\s+/32 host LOCAL", sysfs.read_whole(f"{folder}/fib_trie").decode(errors="replace")
    )


def _has_route(sysfs: Sysfs, address: str) -> bool:
    """Whether the host has an IPv4 route to it other than the default one."""
    if (parsed := ip_address(address)).version != 4 or parsed.is_loopback:
        return False
    number = int.from_bytes(parsed.packed, sys.byteorder)
    rows = (line.split() for line in sysfs.read_whole("proc/net/route").splitlines()[1:])
    return any((mask := int(row[7], 16)) and number & mask == int(row[1], 16) for row in rows)


def _listening(sysfs: Sysfs, folder: str) -> Iterator[tuple[IPv4Address | IPv6Address, int, str]]:
    """The address, the port and the inode of each socket that listens in one network namespace."""
    for name in ("tcp", "tcp6"):
        for row in (line.decode().split() for line in sysfs.read_whole(f"{folder}/{name}").splitlines()[1:]):
            if row[3] == _LISTENING:
                yield *_address(row[1]), row[9]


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
        for address, number, inode in _listening(sysfs, "proc/net"):
            if number == port and (address in wanted or (address.is_unspecified and wanted[0].is_loopback)):
                inodes.append(inode)
    return inodes


def _address(text: str) -> tuple[IPv4Address | IPv6Address, int]:
    """The kernel prints each four bytes as a number in the host's own order."""
    host, port = text.split(":")
    words = (int(host[k : k + 8], 16).to_bytes(4, sys.byteorder) for k in range(0, len(host), 8))
    return ip_address(b"".join(words)), int(port, 16)
