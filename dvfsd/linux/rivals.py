"""Other programs that set the frequency."""

import re
from pathlib import PurePath

from dvfsd.linux.sysfs import Sysfs

# The last is where a node without a file of its own keeps the controller's.
_SLURM_CONFIGURATIONS = ("etc/slurm/slurm.conf", "usr/local/etc/slurm.conf", "run/slurm/conf/slurm.conf")
_REMEDIES = {
    "tuned": "use a profile without the [cpu] plugin, or: systemctl disable --now tuned",
    "tlp": "unset CPU_SCALING_* and CPU_ENERGY_PERF_POLICY_* in /etc/tlp.conf",
    "power-profiles-daemon": "systemctl mask --now power-profiles-daemon",
    "auto-cpufreq": "auto-cpufreq --remove",
    "thermald": "keep it, since it protects the hardware; its caps stand, and `dvfsd status` shows them",
    "gamemoded": "keep it; dvfsd stands back while a game has the performance governor",
    **{
        name: f"systemctl disable --now {unit or name}"
        for name, unit in {
            "tccd": "",
            "system76-power": "com.system76.PowerDaemon",
            "asusd": "",
            "nvidia-powerd": "",
            "intel_lpmd": "",
            "throttled.py": "throttled",
            "throttled": "",
            "cpufreqd": "",
            "cpupower-gui-helper": "",
            "geopmd": "geopm",
        }.items()
    },
}


def running_rivals(sysfs: Sysfs) -> dict[str, str]:
    """Each rival's name, with what to do about it."""
    # TLP is no daemon, but leaves a folder once it has run. From a pod, the host's files are under process 1.
    names = {"tlp"} if sysfs.exists("run/tlp") or sysfs.exists("proc/1/root/run/tlp") else set()
    for pid in filter(str.isdecimal, sysfs.names("proc")):
        words = (PurePath(word).name for word in (sysfs.read(f"proc/{pid}/cmdline") or "").split("\0"))
        # A script's name follows its interpreter and the interpreter's flags.
        names.add(next((word for word in words if not word.startswith(("python", "-"))), ""))
    return {name: remedy for name, remedy in _REMEDIES.items() if name in names}


def slurm_conflicts(sysfs: Sysfs) -> list[tuple[str, str]]:
    """Where Slurm's own control of the frequency clashes with dvfsd's: each cause, with its remedy."""
    if not (text := "\n".join(filter(None, map(sysfs.read, _SLURM_CONFIGURATIONS)))):
        return []
    conflicts = [
        (
            "slurmd takes the ceiling that it finds at a start or a reconfigure for the hardware's top step",
            "if jobs use --cpu-freq, stop dvfsd while slurmd starts or `scontrol reconfigure` runs",
        )
    ]
    if default := re.search(r"(?im)^[^#\n]*\bCpuFreqDef\s*=\s*(\w+)", text):
        conflicts.append((f"CpuFreqDef={default[1]} overrules every job's goal", "remove it from slurm.conf"))
    return conflicts
