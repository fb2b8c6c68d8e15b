"""Who is at the other end of the control socket, and whether a command is theirs."""

import grp
import socket
import struct
from typing import NamedTuple

from dvfsd.config import Tenancy, Tenant
from dvfsd.core.errors import DvfsdError
from dvfsd.core.program import Name
from dvfsd.linux.programs.threads import PARENT, STARTED, stat_fields
from dvfsd.linux.sysfs import Sysfs

# Python has no name for it, and lets an option be no longer than the second.
_SO_PEERGROUPS, _MOST_OPTION_BYTES = 59, 1024


class Caller(NamedTuple):
    """As the kernel noted it when the connection was made."""

    pid: int
    uid: int
    gid: int


def caller_of(connection: socket.socket) -> Caller:
    return Caller(*struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)))


def groups_of(connection: socket.socket) -> set[int]:
    """Its supplementary ones."""
    try:
        data = connection.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, _MOST_OPTION_BYTES)
    except OSError as error:
        raise DvfsdError("your groups cannot be read; you may be in more than 256") from error
    return set(memoryview(data).cast("I"))


def group_id(rules: Tenancy) -> int | None:
    """May block, where groups are in a directory."""
    try:
        return int(rules.group) if rules.group.isdecimal() else grp.getgrnam(rules.group).gr_gid
    except KeyError:
        return None


def tenant_of(sysfs: Sysfs, caller: Caller, pid: object) -> Tenant:
    """The command must be the caller's child, and run as the caller. Raises DvfsdError."""
    if type(pid) is not int:
        raise DvfsdError("without root, a goal is for your own command only; leave out --cpus")
    before = stat_fields(sysfs.read_bytes(f"proc/{pid}/stat"))
    lines = (line.split() for line in sysfs.read_bytes(f"proc/{pid}/status").split(b"\n"))
    uids = next((words[1:] for words in lines if words[:1] == [b"Uid:"]), [])
    after = stat_fields(sysfs.read_bytes(f"proc/{pid}/stat"))
    # Read on both sides of the uids, in case the pid changed hands in between.
    same = len(before) > STARTED and before[STARTED : STARTED + 1] == after[STARTED : STARTED + 1]
    if not (same and int(before[PARENT]) == caller.pid and set(map(int, uids)) == {caller.uid}):
        raise DvfsdError("without root, a goal is for your own command only, and that process is not it")
    return Tenant("exec", Name("process", str(pid), int(before[STARTED])), caller.uid)
