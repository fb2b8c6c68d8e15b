"""The machines that the board can be. Run alone, it lists their names."""

from typing import NamedTuple


class Machine(NamedTuple):
    model: str  # of the board, with its other parameters
    module: str  # the wrapped driver, with its boot parameter
    driver: str  # as scaling_driver names it
    governor: str  # as a distribution would leave it


MACHINES = {
    "intel-hwp": Machine("icelake", "lab_intel_pstate.ko", "intel_pstate", "powersave"),
    "amd-epp": Machine("zen4", "lab_amd_pstate.ko amd_pstate=active", "amd-pstate-epp", "performance"),
    "intel-passive": Machine("icelake", "lab_intel_pstate.ko intel_pstate=passive", "intel_cpufreq", "schedutil"),
    "intel-hybrid": Machine("alderlake", "lab_intel_pstate.ko", "intel_pstate", "powersave"),
    "intel-no-hwp": Machine("haswell", "lab_intel_pstate.ko intel_pstate=active", "intel_pstate", "powersave"),
    "amd-passive": Machine("zen4", "lab_amd_pstate.ko amd_pstate=passive", "amd-pstate", "schedutil"),
    "acpi-boost": Machine("zen4", "lab_acpi_cpufreq.ko", "acpi-cpufreq", "schedutil"),
    "cppc": Machine("zen4", "lab_cppc_cpufreq.ko", "cppc_cpufreq", "schedutil"),
    "shared": Machine("icelake shared=1", "lab_intel_pstate.ko", "intel_pstate", "powersave"),
    "clamps": Machine(
        "icelake shared=1", "lab_intel_pstate.ko intel_pstate=passive", "intel_cpufreq", "schedutil"
    ),
}
MACHINES["crowded"] = MACHINES["tenants"] = MACHINES["kubelet"] = MACHINES["tickless"] = MACHINES["shared"]

if __name__ == "__main__":
    # One of those needs programs that Debian lacks, and the other a kernel.
    print(*(name for name in MACHINES if name not in ("kubelet", "clamps")))
