import errno

import pytest

from fake_linux.kernel import Kernel
from fake_linux.tree import CPU, TOP_KHZ, policy_path
from harness import CAPPED, THROUGHPUT, TOLERANT, config, daemon_on

MAX = policy_path(0, "scaling_max_freq")


def refuse(part, code=errno.EPERM):
    def before_write(path, value):
        if part in f"{path}={value}":
            raise OSError(code, "")

    return before_write


def test_writes_come_only_on_change(kernel):
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 30, 1.0)
        assert kernel.writes == 2


def test_pins_move_both_ways_on_a_kernel_that_refuses_crossed_limits(kernel):
    kernel.strict_order = True
    with daemon_on(kernel, THROUGHPUT.replace("500", "530")) as daemon:
        kernel.play(daemon.step, 10, 1.0)
        assert kernel.writes > 40
        assert daemon.status()["errors"]["write"] == 0


@pytest.mark.parametrize(
    ("driver", "governor", "chosen"),
    [
        ("acpi-cpufreq", "performance", "performance"),
        ("acpi-cpufreq", "powersave", "schedutil"),
        ("intel_cpufreq", "userspace", "schedutil"),
        ("acpi-cpufreq", "ondemand", "ondemand"),
        ("intel_pstate", "performance", "performance"),
        ("amd-pstate-epp", "powersave", "powersave"),
    ],
)
def test_only_a_governor_that_pins_the_clock_low_is_replaced(tmp_path, driver, governor, chosen):
    with Kernel(tmp_path, driver=driver, governor=governor).installed() as kernel:
        before = kernel.settings()
        with daemon_on(kernel, CAPPED) as daemon:
            kernel.play(daemon.step, 1, 0.5)
            assert kernel.word(0, "scaling_governor") == chosen
        assert kernel.settings() == before


def test_a_governor_that_will_not_load_gives_way_to_the_next(tmp_path):
    with Kernel(tmp_path, governor="powersave").installed() as kernel, daemon_on(kernel, CAPPED) as daemon:
        kernel.before_write = refuse("=schedutil", errno.EINVAL)
        kernel.play(daemon.step, 1, 0.5)
        assert kernel.word(0, "scaling_governor") == "ondemand"


def test_the_limits_that_were_found_are_never_left(kernel):
    kernel.write(MAX, "2000000")
    kernel.write(policy_path(0, "scaling_min_freq"), "1200000")
    with daemon_on(kernel, TOLERANT) as daemon:
        for load, limits in ((0.05, (1_200_000, 1_200_000)), (1.0, (1_200_000, 2_000_000))):
            kernel.play(daemon.step, 20, load)
            assert kernel.limits() == limits
    assert kernel.requests[0] == [1_200_000, 2_000_000]


def test_one_policy_that_refuses_writes_stops_no_other_and_is_retried(kernel, caplog):
    kernel.before_write = refuse("policy0")
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 10, 0.5)
        assert (kernel.limits(0)[1], kernel.limits(1)[1]) == (TOP_KHZ, 1_200_000)
        kernel.before_write = refuse("nothing")
        kernel.play(daemon.step, 2, 0.5)
        assert kernel.limits(0)[1] == 1_200_000
    assert caplog.text.count("Operation not permitted") == 1


def test_an_offline_policy_leaves_the_metrics_and_is_controlled_on_return(kernel):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 15, 0.2)
        kernel.set_online(1, False)
        kernel.play(daemon.step, 15, 0.2)
        assert [row["policy"] for row in daemon.status()["policies"]] == ["0"]
        assert kernel.limits(0)[1] < TOP_KHZ
        kernel.set_online(1, True)
        kernel.play(daemon.step, 1, 1.0)
        assert kernel.limits(1)[1] == TOP_KHZ


def test_the_turbo_switch_is_never_touched(kernel):
    kernel.before_write = refuse("boost")
    kernel.put(f"{CPU}/cpufreq/boost", 1)
    with daemon_on(kernel, THROUGHPUT) as daemon:
        kernel.play(daemon.step, 3, 1.0)
        daemon.reload(config(kernel.root))
        assert daemon.status()["errors"]["write"] == 0


def test_a_static_governor_is_given_back_by_way_of_performance_where_it_would_set_nothing(tmp_path):
    written = []
    with Kernel(tmp_path, [[0]], driver="intel_cpufreq", governor="powersave").installed() as kernel:
        kernel.before_write = lambda path, value: written.extend([value] * path.endswith("governor"))
        with daemon_on(kernel) as daemon:
            kernel.play(daemon.step, 3, 1.0)
    assert written == ["schedutil", "performance", "powersave"]


def test_a_change_to_ondemand_is_a_new_baseline_for_the_tail(kernel):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 30, 0.3)
        under_schedutil_khz = kernel.limits()[1]
        kernel.everywhere("scaling_governor", "ondemand")
        kernel.play(daemon.step, 30, 0.3)
        assert under_schedutil_khz < TOP_KHZ / 1.15 <= kernel.limits()[1]
