"""What each driver does. No other module tests a driver's name."""

from typing import NamedTuple

UNCORE = "intel_uncore_frequency"


class Driver(NamedTuple):
    floor_file: str = "scaling_min_freq"
    ceiling_file: str = "scaling_max_freq"
    # A written limit is one request among several, and its file shows their joint result.
    merges_requests: bool = True
    # It picks the clock itself: "powersave" follows load, and with no tick scaling_cur_freq reads as the floor.
    self_scaling: bool = False
    # It obeys intel_pstate/{min,max}_perf_pct and no_turbo.
    intel_switches: bool = False
    # Those percentages show in the limit files. Where they do not, a policy's own limits beat them.
    shows_percentages: bool = False
    # Without HWP, under a configurable TDP, it raises any ceiling in the turbo range to the maximum.
    raises_turbo_ceilings: bool = False
    # Since Linux 6.13, this file gives the floor when none is requested.
    default_floor_file: str = ""
    # With boost on, the table's top entry stands for the whole boost range.
    top_entry_boosts: bool = False
    # schedutil drives it past the policy's record of the clock, so a static governor that follows may set nothing.
    bypasses_record: bool = False
    # Its first request for a floor may be CPPC's lowest nonlinear frequency, as on newer cppc_cpufreq.
    may_start_with_a_floor: bool = False
    refusal: str = ""


_INTEL = Driver(intel_switches=True, raises_turbo_ceilings=True)
_AMD = Driver(default_floor_file="amd_pstate_lowest_nonlinear_freq")
_DRIVERS = {
    "intel_pstate": _INTEL._replace(self_scaling=True),
    "intel_cpufreq": _INTEL._replace(shows_percentages=True, bypasses_record=True),
    "amd-pstate-epp": _AMD._replace(self_scaling=True),
    "amd-pstate": _AMD,
    "acpi-cpufreq": Driver(top_entry_boosts=True),
    "pcc-cpufreq": Driver(refusal="pcc-cpufreq leaves the clock to firmware"),
    UNCORE: Driver("min_freq_khz", "max_freq_khz", merges_requests=False),
}
# cppc_cpufreq and the Arm SoC drivers.
_PLAIN = Driver(may_start_with_a_floor=True)


def driver_named(name: str) -> Driver:
    return _DRIVERS.get(name, _PLAIN)
