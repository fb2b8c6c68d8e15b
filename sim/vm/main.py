"""Loads one machine's drivers, and runs its checks. Runs inside the guest."""

import os
import time
import traceback
from importlib import import_module

from guest import CHECKS, CPU, boot_options, get, put, reset, shell
from machines import MACHINES


def load_drivers(name: str) -> None:
    machine = MACHINES[name]
    shell("udevadm settle")
    # The kernel with clamps has no modules of its own.
    folder = "clamps" if name == "clamps" else "drivers"
    if name != "clamps":
        shell("modprobe -a cpufreq_ondemand cpufreq_conservative cpufreq_powersave")
    modules = [f"lab_board.ko model={machine.model}", machine.module]
    # An Arm server has no RAPL.
    modules += ["lab_meter.ko"] if name == "cppc" else ["lab_rapl_common.ko", "lab_rapl_msr.ko"]
    # The uncore's driver knows no model as old as Haswell.
    if machine.model.startswith(("icelake", "alderlake")) and name != "clamps":
        shell("modprobe intel-uncore-frequency-common")
        modules.append("lab_uncore.ko")
    for module in modules:
        shell(f"insmod /lab/{folder}/{module}")
    assert get("scaling_driver") == machine.driver
    if machine.driver == "cppc_cpufreq":
        put(CPU / "cpufreq/boost", 1)


def main() -> None:
    name, wanted = boot_options()
    print(f"== {name}: Linux {os.uname().release}, {shell('systemctl --version').splitlines()[0]}")
    load_drivers(name)
    # The last of these removes the package.
    pinned = ("check_goals", "check_programs", "check_switches", "check_container", "check_knobs", "check_service")
    for module in (f"check_{name}",) if "shared" in MACHINES[name].model else pinned:
        import_module(module)
    chosen = [
        check
        for check, machines in CHECKS
        if name.startswith(machines) and (not wanted or any(word in check.__name__ for word in wanted))
    ]
    failed = 0
    for check in chosen:
        reset()
        began = time.monotonic()
        try:
            check()
            print(f"ok {check.__name__} ({time.monotonic() - began:.0f} s)")
        except Exception:
            failed += 1
            print(f"FAILED {check.__name__}\n{traceback.format_exc()}{shell('journalctl -u dvfsd -n 12 -o cat')}")
    print(f"lab: {len(chosen) - failed} passed, {failed} failed")


if __name__ == "__main__":
    main()
