"""Limits that look like another program's, and are not."""

import shutil

import pytest

from dvfsd.linux.bounds import NO_CEILING, NO_FLOOR
from dvfsd.linux.knobs.displaced import FILE
from dvfsd.linux.knobs.restore import restore
from dvfsd.linux.sysfs import CPU
from fake_linux.kernel import Kernel
from fake_linux.tree import TOP_KHZ, policy_path
from harness import CAPPED, FLOORED, FORMATS, abandon, config, daemon_on, found_in

OPEN = [NO_FLOOR, NO_CEILING]


@pytest.mark.parametrize("theirs_khz", [TOP_KHZ, 2_000_000, 1_000_000])
@pytest.mark.parametrize("away_s", [5, 100, 1000])
def test_a_ceiling_that_is_saved_and_written_back_is_ours_again(kernel, theirs_khz, away_s):
    with daemon_on(kernel, 'interval = "1s"\n[[workload]]\ntolerance = "100%"') as daemon:
        kernel.play(daemon.step, 30, 0.1)
        saved_khz = kernel.limits()[1]
        assert 1_000_000 < saved_khz < 2_000_000
        kernel.everywhere("scaling_max_freq", theirs_khz)
        kernel.play(daemon.step, away_s, 1.0)
        kernel.everywhere("scaling_max_freq", saved_khz)
        kernel.play(daemon.step, 20, 1.0)
        assert (kernel.limits()[1], daemon.status()["problems"]) == (TOP_KHZ, [])
    assert (kernel.requests[0], (kernel.root / FILE).exists()) == (OPEN, False)


def test_so_is_a_floor_that_dvfsd_had_lifted_meanwhile(kernel):
    with daemon_on(kernel, FLOORED) as daemon:
        kernel.play(daemon.step, 5, 0.5)
        saved = kernel.limits()
        kernel.everywhere("scaling_max_freq", 2_000_000)
        kernel.play(daemon.step, 8, 0.5)
        kernel.everywhere("scaling_max_freq", TOP_KHZ)
        kernel.everywhere("scaling_min_freq", saved[0])
        kernel.play(daemon.step, 80, 0.5)
    assert kernel.requests[0][0] == NO_FLOOR


def test_another_value_is_the_administrators(kernel):
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 5, 1.0)
        for khz in (TOP_KHZ, 1_400_000):
            kernel.everywhere("scaling_max_freq", khz)
            kernel.play(daemon.step, 100, 1.0)
    assert kernel.requests[0][1] == 1_400_000


@pytest.mark.parametrize("then", ["restart", "restore", "reboot"])
@pytest.mark.parametrize("killed", [False, True])
def test_a_value_that_returns_after_dvfsd_has_gone_is_still_known(kernel, then, killed):
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 5, 1.0)
        kernel.everywhere("scaling_max_freq", 2_000_000)
        kernel.play(daemon.step, 5, 1.0)
        if killed:
            abandon(daemon)
            restore(kernel.root)
    kernel.everywhere("scaling_max_freq", 1_200_000)
    if then == "reboot":
        kernel.put("proc/sys/kernel/random/boot_id", "second-boot")
    if then == "restart":
        with daemon_on(kernel) as daemon:
            kernel.play(daemon.step, 5, 1.0)
            assert kernel.limits()[1] == TOP_KHZ
    restore(kernel.root)
    assert kernel.requests[0][1] == (1_200_000 if then == "reboot" else NO_CEILING)


def test_the_frozen_sample_opens(kernel):
    (kernel.root / FILE).parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(FORMATS / "displaced-v1.json", kernel.root / FILE)
    kernel.everywhere("scaling_max_freq", 1_200_000)
    restore(kernel.root)
    assert [kernel.requests[number][1] for number in (0, 1)] == [NO_CEILING, 3_000_000]


@pytest.mark.parametrize("rewrites", [True, False])
@pytest.mark.parametrize("switch", [f"{CPU}/cpufreq/boost", policy_path(0, "boost")])
def test_a_boost_switch_on_an_arm_board_is_no_rival(tmp_path, rewrites, switch):
    """The hardware's highest clock goes on reading as the boosted one."""
    with Kernel(tmp_path, [[0, 1]], driver="cpufreq-dt").installed() as kernel:
        kernel.put(policy_path(0, "scaling_available_frequencies"), "800000 1200000 2000000")
        kernel.put(policy_path(0, "scaling_boost_frequencies"), TOP_KHZ)
        kernel.put(switch, 1)
        with daemon_on(kernel, CAPPED) as daemon:
            for on in (0, 1, 0):
                kernel.play(daemon.step, 5, 1.0)
                kernel.put(switch, on)
                if rewrites:
                    kernel.everywhere("scaling_max_freq", TOP_KHZ if on else 2_000_000)
                kernel.play(daemon.step, 3, 1.0)
                assert (kernel.limits()[1], daemon.status()["errors"]["rival"]) == (1_200_000, 0)


@pytest.mark.parametrize(("floor_khz", "is_default"), [(2_000_000, True), (1_800_000, False)])
def test_only_a_cap_goes_beneath_the_floor_that_cppc_starts_with(tmp_path, floor_khz, is_default):
    with Kernel(tmp_path, driver="cppc_cpufreq").installed() as kernel:
        perfs = {"lowest_perf": 20, "lowest_nonlinear_perf": 50, "nominal_perf": 80}
        for name, value in (perfs | {"lowest_freq": 800, "nominal_freq": 3200}).items():
            for cpu in (0, 1):
                kernel.put(f"{CPU}/cpu{cpu}/acpi_cppc/{name}", value)
        kernel.everywhere("scaling_min_freq", floor_khz)
        with daemon_on(kernel, '[[workload]]\ntolerance = "200%"') as daemon:
            kernel.play(daemon.step, 20, 0.1)
            assert kernel.limits() == (floor_khz, floor_khz)
        if is_default:
            with daemon_on(kernel, CAPPED) as daemon:
                kernel.play(daemon.step, 20, 1.0)
                assert (kernel.limits()[1], daemon.status()["problems"]) == (1_200_000, [])
        assert found_in(kernel)[0].policy.steps_khz[0] == (800_000 if is_default else floor_khz)
        assert kernel.requests[0] == [floor_khz, NO_CEILING]


@pytest.mark.parametrize("steps_later", [1, 3, 8])
def test_a_value_that_dvfsd_itself_has_just_left_is_still_the_other_writers(kernel, steps_later):
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 5.15, 1.0)
        daemon.reload(config(kernel.root, CAPPED.replace("1.2", "2.0")))
        kernel.play(daemon.step, 0.1, 1.0)
        kernel.everywhere("scaling_max_freq", 1_200_000)
        kernel.play(daemon.step, 0.1 * steps_later, 1.0)
        daemon.reload(config(kernel.root, CAPPED.replace("1.2", "2.4")))
        kernel.play(daemon.step, 60, 1.0)
    assert kernel.requests[0][1] == 1_200_000
