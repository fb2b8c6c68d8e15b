"""Each CPU's run time and run-queue delay, from /proc/schedstat."""

import re

from dvfsd.linux.sysfs import Sysfs

# A CPU's seventh and eighth numbers, in nanoseconds.
_CPU_LINE = re.compile(rb"(?m)^cpu(\d+)(?: \d+){6} (\d+) (\d+)")


def read_schedstat(sysfs: Sysfs) -> dict[int, tuple[float, float]]:
    """By CPU, the seconds for which tasks have run there, and have waited to. Empty without the file."""
    lines = _CPU_LINE.findall(sysfs.read_whole("proc/schedstat"))
    return {int(cpu): (int(ran_ns) * 1e-9, int(waited_ns) * 1e-9) for cpu, ran_ns, waited_ns in lines}
