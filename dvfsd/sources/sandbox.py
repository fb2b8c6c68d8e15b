"""What a source would meet under the shipped unit, although it can be read from a root shell."""

import grp
import os
import stat

from dvfsd.core.readings import SourceSpec
from dvfsd.sources.spec import FOLLOWED

_PRIVATE = ("/tmp/", "/var/tmp/")


def sandbox_warnings(spec: SourceSpec) -> list[str]:
    """Each with its remedy."""
    scheme, _, rest = spec.location.partition(":")
    path = rest if scheme in FOLLOWED else spec.location
    hidden = [
        f"dvfsd.service has a /tmp of its own, and will not see {each}; move that under /run"
        for each in (path, spec.access.socket or "")
        if each.startswith(_PRIVATE)
    ]
    return hidden + list(filter(None, [spec.access.socket and socket_remedy(spec.access.socket)]))


def socket_remedy(path: str) -> str:
    """To connect is to write, and the unit's root has only the rights that a file's mode gives it."""
    try:
        status = os.stat(path)
    except OSError:
        return ""
    if status.st_mode & (stat.S_IWUSR if not status.st_uid else stat.S_IWOTH if status.st_gid else stat.S_IWGRP):
        return ""
    try:
        group = grp.getgrgid(status.st_gid).gr_name
    except KeyError:
        group = str(status.st_gid)
    steps = [] if status.st_mode & stat.S_IWGRP else ["give the socket the mode 0660"]
    if status.st_gid:
        steps.append(f"add SupplementaryGroups={group} with `systemctl edit dvfsd`")
    return f"dvfsd.service may not write to another user's socket, such as {path}; {', and '.join(steps)}"
