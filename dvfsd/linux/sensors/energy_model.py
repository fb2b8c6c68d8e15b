"""The kernel's energy model, from debugfs."""

from dvfsd.core.readings import PowerTable
from dvfsd.linux.cpus import read_cpus
from dvfsd.linux.sysfs import Sysfs

_FOLDER = "sys/kernel/debug/energy_model"
_ARTIFICIAL = 0x4
# Power is in µW since Linux 6.0. Before that it was in mW, in 16 bits.
_MOST_MILLIWATTS = 0xFFFF


def read_energy_model(sysfs: Sysfs) -> dict[frozenset[int], PowerTable]:
    tables = {}
    for domain in sysfs.names(_FOLDER):
        folder = f"{_FOLDER}/{domain}"
        cpus, flags = read_cpus(sysfs, f"{folder}/cpus"), sysfs.word(f"{folder}/flags") or "0"
        states = [f"{folder}/{name}" for name in sysfs.names(folder) if name.startswith(("ps:", "cs:"))]
        rows = {sysfs.number(f"{state}/frequency"): sysfs.number(f"{state}/power") for state in states}
        known = sorted((khz, power) for khz, power in rows.items() if khz and power)
        try:
            usable = cpus and len(known) > 1 and not int(flags, 0) & _ARTIFICIAL
        except ValueError:
            continue
        if usable:
            scale = len(cpus) * (1e-6 if known[-1][1] > _MOST_MILLIWATTS else 1e-3)
            khz, power = zip(*known, strict=True)
            # The model gives one CPU's active power, and nothing for idle.
            tables[cpus] = PowerTable(khz, tuple(value * scale for value in power), (0.0,) * len(khz))
    return tables
