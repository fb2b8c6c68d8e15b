"""The kernel's own limits are not overridden, not taken for an administrator's, and not left behind."""

import pytest

from dvfsd.linux.knobs.restore import restore
from fake_linux.kernel import UNSET, Kernel
from fake_linux.tree import BASE_KHZ, TOP_KHZ, policy_path
from harness import CAPPED, FLOORED, TOLERANT, cli, daemon_on, state

COOLING_STATE = "sys/class/thermal/cooling_device0/cur_state"


@pytest.fixture(params=["intel_pstate", "intel_cpufreq"])
def intel(request, tmp_path):
    governor = "powersave" if request.param == "intel_pstate" else "schedutil"
    with Kernel(tmp_path, driver=request.param, governor=governor).installed() as kernel:
        yield kernel


@pytest.mark.parametrize("at_start", [True, False])
def test_no_floor_drives_the_clock_through_max_perf_pct(intel, at_start):
    intel.set_percent("max", 50 if at_start else 100)
    with daemon_on(intel, FLOORED) as daemon:
        intel.play(daemon.step, 3, 1.0)
        intel.set_percent("max", 50)
        intel.play(daemon.step, 0.1, 1.0)
        assert intel.khz[0] == 1_600_000
        intel.play(daemon.step, 3, 1.0)
        (row,) = daemon.status()["workloads"]
        assert (row["state"], row["effective_ceiling_hertz"]) == ("capped", 1.6e9)
        assert "max_perf_pct" in row["reason"]
        intel.set_percent("max", 100)
        intel.play(daemon.step, 2, 0.2)
        assert (intel.khz[0], daemon.status()["errors"]["rival"]) == (2_800_000, 0)
    assert intel.requests[0] == list(UNSET)


@pytest.mark.parametrize("at_start", [True, False])
def test_no_ceiling_undercuts_min_perf_pct(intel, at_start):
    intel.set_percent("min", 50 if at_start else 25)
    with daemon_on(intel) as daemon:
        intel.play(daemon.step, 15, 0.1)
        intel.set_percent("min", 50)
        intel.play(daemon.step, 2, 0.1)
        assert (intel.khz[0], daemon.status()["errors"]["rival"]) == (1_600_000, 0)
    assert intel.requests[0] == list(UNSET)


def test_a_ceiling_beside_max_perf_pct_is_the_administrators(intel):
    khz = 2_800_000 if intel.self_scaling else 1_400_000
    intel.set_percent("max", 50)
    intel.everywhere("scaling_max_freq", khz)
    with daemon_on(intel, CAPPED) as daemon:
        intel.play(daemon.step, 3, 1.0)
    assert intel.requests[0][1] == khz


def test_no_turbo_leaves_no_trace_and_what_it_hides_is_said(intel, caplog):
    intel.set_turbo(False)
    assert "hides any higher ceiling" in " ".join(cli("--root", intel.root, "doctor").stdout.split())
    with caplog.at_level("INFO", "dvfsd"), daemon_on(intel) as daemon:
        for on in (False, True, False):
            intel.set_turbo(on)
            intel.play(daemon.step, 12, 0.2)
            intel.play(daemon.step, 3, 1.0)
            assert (intel.limits()[1], daemon.status()["errors"]["rival"]) == (TOP_KHZ if on else BASE_KHZ, 0)
    assert intel.requests[0] == list(UNSET)
    assert "no_turbo hides" in caplog.text


@pytest.mark.parametrize(
    ("release", "floor_khz", "held_khz"), [("6.14.0", 0, 1_200_000), ("6.12.9", 1_800_000, 1_800_000)]
)
def test_amds_default_floor_is_no_request_where_the_kernel_has_one(tmp_path, release, floor_khz, held_khz):
    with Kernel(tmp_path, [[0]], driver="amd-pstate-epp", governor="powersave").installed() as kernel:
        kernel.put("proc/sys/kernel/osrelease", release)
        kernel.put(policy_path(0, "amd_pstate_lowest_nonlinear_freq"), 1_800_000)
        kernel.default_floor_khz = 1_800_000 - floor_khz
        kernel.everywhere("scaling_min_freq", floor_khz)
        with daemon_on(kernel, CAPPED.replace("1.2", f"{held_khz / 1e6}")) as daemon:
            kernel.play(daemon.step, 15, 1.0)
            assert (kernel.khz[0], daemon.status()["errors"]["rival"]) == (held_khz, 0)
        assert kernel.requests[0] == [floor_khz, UNSET[1]]


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("load", [0.1, 1.0])
def test_a_thermal_cap_that_comes_and_goes_leaves_no_trace(kernel, announced, load):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 15, 0.4)
        kernel.throttle(1_000_000, announced=announced)
        kernel.play(daemon.step, 100, load)
        assert daemon.status()["contested_policies"] == (0 if announced else 2)
        kernel.throttle(TOP_KHZ)
        kernel.play(daemon.step, 3, 1.0)
        assert kernel.limits()[1] == TOP_KHZ
    assert kernel.requests[0] == list(UNSET)


def test_a_thermal_cap_that_returns_at_the_same_depth_is_still_no_rival(kernel):
    with daemon_on(kernel, CAPPED.replace("1.2", "2.4")) as daemon:
        for khz in (TOP_KHZ, 1_400_000, TOP_KHZ, 1_400_000):
            kernel.throttle(khz)
            kernel.play(daemon.step, 5, 1.0)
        assert daemon.status()["errors"]["rival"] == 0
    assert kernel.requests[0] == list(UNSET)


def test_a_deeper_thermal_cap_that_shows_late_is_no_rival(kernel):
    with daemon_on(kernel, CAPPED.replace("1.2", "2.4")) as daemon:
        kernel.play(daemon.step, 3, 1.0)
        for khz in range(2_200_000, 800_000, -200_000):
            kernel.put(COOLING_STATE, (TOP_KHZ - khz) // 200_000)
            kernel.play(daemon.step, 0.5, 1.0)
            kernel.throttle(khz)
            kernel.play(daemon.step, 2.2, 1.0)
        assert daemon.status()["errors"]["rival"] == 0
    assert kernel.requests[0] == list(UNSET)


def test_a_saturated_workload_names_the_thermal_cap(kernel):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 15, 0.4)
        kernel.throttle(800_000)
        kernel.play(daemon.step, 5, 1.0)
        (row,) = daemon.status()["workloads"]
        assert (row["state"], row["reason"]) == ("capped", "It is held to 800 MHz by a thermal cap.")
    assert kernel.requests[0] == list(UNSET)


def test_a_limit_set_beneath_a_thermal_cap_is_not_taken_for_it(kernel):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 15, 0.4)
        kernel.throttle(1_400_000)
        kernel.play(daemon.step, 5, 1.0)
        kernel.everywhere("scaling_max_freq", 1_000_000)
        kernel.play(daemon.step, 20, 0.05)
    assert kernel.requests[0][1] == 1_000_000


def test_throttling_that_no_file_shows_is_reported(kernel):
    kernel.deliver = lambda number, khz: min(khz, 900_000)
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 8, 1.0)
        assert "900 MHz by throttling" in daemon.status()["workloads"][0]["reason"]


def test_a_dry_run_under_a_static_powersave_does_not_call_the_goal_met(tmp_path):
    with Kernel(tmp_path, governor="powersave").installed() as kernel, daemon_on(kernel, dry_run=True) as daemon:
        kernel.play(daemon.step, 3, 1.0)
        assert daemon.status()["workloads"][0]["reason"] == "It is held to 800 MHz by the powersave governor."
        assert kernel.writes == 0


def test_a_request_beneath_an_unexplained_cap_stays_owed(kernel, caplog):
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 3, 1.0)
        kernel.throttle(800_000, announced=False)
    assert "run `dvfsd restore` once it has lifted" in caplog.text
    kernel.throttle(TOP_KHZ)
    restore(kernel.root)
    assert kernel.requests[0] == list(UNSET)


def test_a_thermal_cap_at_start_up_hides_no_limit_from_us(kernel):
    kernel.everywhere("scaling_max_freq", 2_400_000)
    kernel.throttle(1_600_000)
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 5, 0.5)
        assert (kernel.writes, state(daemon)) == (0, "hands_off")
        kernel.throttle(TOP_KHZ)
        kernel.play(daemon.step, 3, 0.5)
        assert kernel.limits()[1] == 1_200_000
    assert kernel.limits()[1] == 2_400_000


def test_a_firmware_limit_at_start_up_is_not_written_back_once_lifted(kernel):
    def firmware(khz):
        for number in kernel.policies:
            kernel.put(policy_path(number, "bios_limit"), khz)
        kernel.throttle(khz, announced=False)

    firmware(2_000_000)
    with daemon_on(kernel, TOLERANT) as daemon:
        kernel.play(daemon.step, 15, 0.2)
        assert kernel.limits()[1] < 2_000_000
        firmware(TOP_KHZ)
        kernel.play(daemon.step, 3, 1.0)
        assert kernel.limits()[1] == TOP_KHZ
    assert kernel.requests[0] == list(UNSET)
