"""What someone else sets stands, during the run and after it."""

from contextlib import contextmanager

import pytest

import dvfsd
from dvfsd.linux.knobs.restore import restore
from fake_linux.kernel import UNSET, Kernel
from fake_linux.tree import TOP_KHZ, policy_path
from harness import CAPPED, FLOORED, THROUGHPUT, abandon, config, daemon_on, state

MAX = policy_path(0, "scaling_max_freq")


@pytest.fixture(params=["stop", "kill"])
def running(request):
    """A daemon that ends in each of the two ways."""

    @contextmanager
    def run(kernel, text=""):
        daemon = dvfsd.Daemon(config(kernel.root, text), kernel.root).__enter__()
        yield daemon
        if request.param == "stop":
            daemon.__exit__()
        else:
            abandon(daemon)
            restore(kernel.root)

    return run


@pytest.mark.parametrize("seconds", [0, 3, 100], ids=["unnoticed", "resting", "adopted"])
@pytest.mark.parametrize(
    ("name", "khz"),
    [("scaling_max_freq", 2_600_000), ("scaling_max_freq", 1_000_000), ("scaling_min_freq", 2_200_000)],
)
def test_a_limit_that_is_set_during_the_run_stands(kernel, running, name, khz, seconds, caplog):
    end = int(name == "scaling_max_freq")
    with running(kernel) as daemon:
        kernel.play(daemon.step, 15, 0.3)
        assert 1_000_000 < kernel.limits()[1] < 2_200_000
        kernel.everywhere(name, khz)
        kernel.play(daemon.step, min(seconds, 3), 0.3)
        for second in range(seconds - 3):
            kernel.play(daemon.step, 1, 0.1 if second % 40 < 30 else 1.0)
            low, high = kernel.limits()
            assert high <= khz if end else low >= khz
    assert kernel.requests[0][end] == khz
    assert kernel.requests[0][1 - end] == UNSET[1 - end]
    assert "which dvfsd did not write" in caplog.text or "another program" in caplog.text


@pytest.mark.parametrize("seconds", [3, 60], ids=["resting", "adopted"])
@pytest.mark.parametrize("by", ["cooling", "max_perf_pct"])
@pytest.mark.parametrize(("end", "khz"), [(0, 2_000_000), (1, 2_800_000)], ids=["floor", "ceiling"])
def test_a_limit_that_a_later_cap_hides_stays_the_other_writers(tmp_path, running, end, khz, by, seconds):
    with Kernel(tmp_path, [[0]], driver="intel_cpufreq").installed() as kernel:
        with running(kernel, CAPPED.replace("1.2", "1.6") if end else FLOORED) as daemon:
            kernel.play(daemon.step, 3, 1.0)
            kernel.everywhere(("scaling_min_freq", "scaling_max_freq")[end], khz)
            kernel.play(daemon.step, 3, 1.0)
            kernel.throttle(1_600_000) if by == "cooling" else kernel.set_percent("max", 50)
            kernel.play(daemon.step, seconds, 1.0)
        assert kernel.requests[0][end] == khz


def test_a_floor_that_our_lowest_ceiling_hides_is_found(kernel):
    with daemon_on(kernel, THROUGHPUT.replace("500", "100")) as daemon:
        kernel.play(daemon.step, 30, 1.0)
        assert kernel.limits() == (800_000, 800_000)
        kernel.everywhere("scaling_min_freq", 2_000_000)
        kernel.play(daemon.step, 25, 1.0)
        assert kernel.limits()[0] == 2_000_000


def test_nothing_is_written_back_that_was_not_changed(tmp_path, running):
    with Kernel(tmp_path, driver="intel_pstate", governor="powersave").installed() as kernel:
        written = set()
        kernel.before_write = lambda path, value: written.add(path)
        with running(kernel, f'{CAPPED}cpus = "0"') as daemon:
            kernel.play(daemon.step, 3, 0.5)
            kernel.everywhere("energy_performance_preference", "power")
        assert (written, kernel.word(0, "energy_performance_preference")) == ({MAX}, "power")


@pytest.mark.parametrize("found", ["schedutil", "powersave"])
@pytest.mark.parametrize("theirs", ["performance", "ondemand", "userspace"])
def test_a_governor_that_is_set_during_the_run_stands(tmp_path, running, found, theirs):
    with Kernel(tmp_path, governor=found).installed() as kernel:
        with running(kernel) as daemon:
            kernel.play(daemon.step, 15, 0.2)
            kernel.everywhere("scaling_governor", theirs)
            kernel.play(daemon.step, 100, 0.2)
            # ondemand leaves so little to save that dvfsd stands aside, which is not to keep its hands off.
            assert state(daemon) == ("met" if theirs == "ondemand" else "hands_off")
            assert theirs == "ondemand" or kernel.limits()[1] == TOP_KHZ
        assert (kernel.word(0, "scaling_governor"), kernel.requests[0]) == (theirs, list(UNSET))


def test_a_cap_is_held_through_a_game_and_steering_resumes_after_it(kernel):
    with daemon_on(kernel, f'{CAPPED}cpus = "0"\n[[workload]]\ncpus = "1"') as daemon:
        kernel.play(daemon.step, 15, 0.2)
        kernel.everywhere("scaling_governor", "performance")
        kernel.play(daemon.step, 3, 0.2)
        assert kernel.limits(0)[1] <= 1_200_000 < kernel.limits(1)[1] == TOP_KHZ
        kernel.everywhere("scaling_governor", "schedutil")
        kernel.play(daemon.step, 3, 0.2)
        assert kernel.limits(1)[1] < TOP_KHZ


def test_the_userspace_governor_gets_its_speed_back(tmp_path, running):
    with Kernel(tmp_path, governor="userspace").installed() as kernel:
        kernel.everywhere("scaling_setspeed", 1_000_000)
        with running(kernel) as daemon:
            kernel.play(daemon.step, 3, 1.0)
            assert kernel.khz[0] == TOP_KHZ
        assert kernel.word(0, "scaling_setspeed") == "1000000"


def test_a_second_writer_is_reported_and_not_fought(kernel, caplog):
    with daemon_on(kernel, THROUGHPUT.replace("500", "530")) as daemon:
        kernel.play(daemon.step, 5, 1.0)
        ours = []
        kernel.before_write = lambda path, value: ours.append(path) if "policy0" in path else None
        while kernel.now < 30:
            kernel.write(MAX, "2600000")
            kernel.play(daemon.step, 0.1, 1.0)
        assert len(ours) <= 2
        assert kernel.limits(0) == (800_000, 2_600_000)
        assert daemon.status()["contested_policies"] == 1
        assert caplog.text.count("another program") == 1


def test_steering_resumes_within_what_the_other_writer_set(kernel):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 15, 0.2)
        kernel.write(MAX, "2600000")
        kernel.play(daemon.step, 50, 0.2)
        assert kernel.limits()[1] < 2_600_000
        kernel.play(daemon.step, 2, 1.0)
        assert kernel.limits()[1] == 2_600_000


def test_a_power_cap_is_held_beneath_a_ceiling_that_someone_lowered(tmp_path):
    with Kernel(tmp_path, rapl=True).installed() as kernel:
        with daemon_on(kernel, '[[workload]]\ngoal = "power"\ntarget = "30W"') as daemon:
            kernel.play(daemon.step, 5, 1.0)
            kernel.everywhere("scaling_max_freq", 1_200_000)
            kernel.play(daemon.step, 3, 1.0)
            daemon.reload(config(tmp_path, '[[workload]]\ngoal = "power"\ntarget = "14.5W"'))
            kernel.play(daemon.step, 40, 1.0)
            assert kernel.limits()[1] < 1_200_000
        assert kernel.limits()[1] == 1_200_000


def test_a_limit_set_before_our_first_write_is_the_administrators(kernel):
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 3, 0.0)
        kernel.write(MAX, "2000000")
        kernel.play(daemon.step, 20, 0.2)
        assert kernel.limits()[1] < 2_000_000
        assert daemon.status()["errors"]["rival"] == 0
    assert kernel.limits()[1] == 2_000_000


def test_a_mode_switch_is_no_rival_and_nothing_of_the_old_driver_is_forced_on_the_new(tmp_path, running):
    with Kernel(tmp_path, driver="intel_cpufreq", governor="userspace").installed() as kernel:
        kernel.everywhere("scaling_max_freq", 2_000_000)
        with running(kernel, CAPPED) as daemon:
            kernel.play(daemon.step, 2, 0.5)
            kernel.set_driver("intel_pstate", "powersave")
            kernel.play(daemon.step, 5, 0.5)
            assert (kernel.limits()[1], daemon.status()["errors"]["rival"]) == (1_200_000, 0)
        assert (kernel.word(0, "scaling_governor"), kernel.requests[0]) == ("powersave", list(UNSET))


@pytest.mark.parametrize("text", [CAPPED, THROUGHPUT.replace("500", "100")], ids=["cap", "goal"])
@pytest.mark.parametrize("steps", [1, 4, 7, 10, 13, 19, 28])
def test_nor_is_one_that_comes_just_after_a_write(tmp_path, text, steps):
    kernel = Kernel(tmp_path, driver="intel_pstate", governor="powersave")
    with kernel.installed(), daemon_on(kernel, text) as daemon:
        kernel.play(daemon.step, 0.1 * steps, 1.0)
        kernel.set_driver("intel_cpufreq", "schedutil")
        kernel.play(daemon.step, 8, 1.0)
        assert (kernel.limits()[1] < TOP_KHZ, daemon.status()["errors"]["rival"]) == (True, 0)


@pytest.mark.parametrize("late_steps", [1, 4, 8])
def test_a_late_read_back_is_no_rival(kernel, running, late_steps):
    kernel.late_steps = late_steps
    with running(kernel, THROUGHPUT.replace("500", "530")) as daemon:
        kernel.play(daemon.step, 20, 1.0)
        assert kernel.writes > 10
        assert daemon.status()["errors"]["rival"] == 0
    assert kernel.requests[0] == list(UNSET)


def test_a_configurable_tdp_is_no_rival(tmp_path, caplog):
    with caplog.at_level("INFO", "dvfsd"), Kernel(tmp_path, driver="intel_cpufreq").installed() as kernel:
        kernel.raises_above_khz = 2_000_000
        with daemon_on(kernel, CAPPED.replace("1.2", "2.6")) as daemon:
            kernel.play(daemon.step, 20, 1.0)
            assert daemon.status()["errors"]["rival"] == 0
            assert (kernel.limits()[1], caplog.text.count("configurable TDP")) == (2_000_000, 1)
        assert kernel.requests[0] == list(UNSET)


def test_a_boost_toggle_on_cppc_is_no_rival(tmp_path):
    with Kernel(tmp_path, driver="cppc_cpufreq").installed() as kernel, daemon_on(kernel, CAPPED) as daemon:
        for on in (False, True, False):
            kernel.set_turbo(on)
            kernel.play(daemon.step, 3, 1.0)
            assert (kernel.limits()[1], daemon.status()["errors"]["rival"]) == (1_200_000, 0)
