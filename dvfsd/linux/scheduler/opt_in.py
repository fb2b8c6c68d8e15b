"""Whether the administrator has let the service write to cgroups, as its unit files say."""

import re

from dvfsd.linux.sysfs import Sysfs

OPT_IN = "run `systemctl edit dvfsd`, add ProtectControlGroups=no under [Service], and restart dvfsd"
# A file in an earlier folder hides one of the same name in a later one.
_FOLDERS = tuple(f"{top}/systemd/system" for top in ("etc", "run", "usr/local/lib", "usr/lib", "lib"))
_UNIT = "dvfsd.service"
_SETTING = re.compile(rb"(?m)^\s*ProtectControlGroups\s*=\s*(\w+)")
_WRITABLE = (b"no", b"n", b"false", b"f", b"off", b"0")


def protects_cgroups(sysfs: Sysfs) -> bool | None:
    """None if the unit is not installed."""
    if not (units := [path for folder in _FOLDERS if sysfs.exists(path := f"{folder}/{_UNIT}")]):
        return None
    drop_ins = {
        name: f"{folder}/{_UNIT}.d/{name}"
        for folder in reversed(_FOLDERS)
        for name in sysfs.names(f"{folder}/{_UNIT}.d")
        if name.endswith(".conf")
    }
    paths = [units[0], *(drop_ins[name] for name in sorted(drop_ins))]
    values = [value for path in paths for value in _SETTING.findall(sysfs.read_whole(path))]
    return bool(values) and values[-1].lower() not in _WRITABLE
