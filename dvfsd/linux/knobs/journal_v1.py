"""Version 1 of the journal, which held each policy's original settings but not what was written."""

from typing import Any

from dvfsd.linux.bounds import NO_CEILING


def migrate(policies: dict[str, Any], *, has_kernel: bool) -> dict[str, Any]:
    """With no request on record, a knob is taken to be ours whatever it shows."""
    return {folder: _entry(folder, has_kernel, **settings) for folder, settings in policies.items()}


def _entry(
    folder: str,
    has_kernel: bool,
    driver: str,
    governor: str | None,
    min_khz: int,
    max_khz: int,
    max_was_open: bool,
    epp: str | None = None,
    setspeed_khz: int | None = None,
    tunables: dict[str, str] | None = None,
) -> dict[str, Any]:
    # These were only ever changed by the kernel, when the governor was.
    companions = {"energy_performance_preference": epp, "scaling_setspeed": setspeed_khz}
    return {
        "driver": driver,
        "with_governor": (tunables or {}) | {f"{folder}/{k}": str(v) for k, v in companions.items() if v},
        "knobs": {
            "scaling_min_freq": ["dvfsd", min_khz],
            "scaling_max_freq": ["dvfsd", NO_CEILING if max_was_open and has_kernel else max_khz],
            "scaling_governor": ["dvfsd", governor] if governor else ["host", "", ""],
        },
    }
