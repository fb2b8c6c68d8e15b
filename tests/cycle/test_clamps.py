"""Clamps, on a tree whose governor obeys them with the gain of some kernel, or not at all."""

import errno
import os
from contextlib import contextmanager
from itertools import pairwise
from unittest.mock import patch

import pytest

import dvfsd
from dvfsd.linux.knobs.restore import restore
from dvfsd.linux.sysfs import Sysfs
from fake_linux.cgroups import CLAMP, CgroupTree
from fake_linux.tree import TOP_KHZ
from harness import abandon, config, daemon_on, program_goal, screen

APP = "system.slice/app.service"
CLAMPED = program_goal("app.service", more='steer = "auto"')


@contextmanager
def host_with(root, gain=1.0):
    with CgroupTree(root, 8, clamp_gain=gain, rapl=True).installed() as host:
        host.start("app.service", [0, 1])
        host.start("other.service", [4, 5], duty=0.2, serves=True)
        yield host


def program(daemon):
    return daemon.status()["workloads"][0]["program"]


@pytest.mark.parametrize("gain", [1.0, 1.25])
def test_a_clamp_holds_the_goal_whatever_the_kernels_gain_and_no_limit_is_lowered(tmp_path, gain):
    with host_with(tmp_path, gain) as host, daemon_on(host, CLAMPED) as daemon:
        host.play(daemon.step, 25, 0.0)
        app = host.programs["app.service"]
        items, began = app.items, host.now
        host.play(daemon.step, 15, 0.0)
        assert (app.items - items) / (host.now - began) == pytest.approx(500, rel=0.04)
        assert {host.limits(cpu)[1] for cpu in range(8)} == {TOP_KHZ}
        status = daemon.status()
    (row,) = status["workloads"]
    assert row["program"]["clamp_ratio"] == pytest.approx(0.5, abs=0.07)
    assert row["ceiling_hertz"] == pytest.approx(1.6e9, rel=0.15)
    assert "steered by  a clamp at" in screen(status)
    assert not host.cgroup_settings()


def test_a_clamp_that_is_not_obeyed_gives_way_to_a_pool(tmp_path):
    with host_with(tmp_path, 100.0) as host, daemon_on(host, CLAMPED) as daemon:
        app, counts = host.programs["app.service"], []
        for _ in range(16):
            host.play(daemon.step, 2, 0.0)
            counts.append((host.now, app.items))
        # What was learned under the ignored clamp would make the job seem no slower at a low clock.
        assert min((more - items) / (later - now) for (now, items), (later, more) in pairwise(counts)) > 450
        assert program(daemon)["unavailable"] == {"uclamp": "the delivered clock did not follow the clamp"}
        assert (program(daemon)["means"], host.read(APP, CLAMP)) == ("pool", "max")


def test_a_thread_that_was_running_at_the_first_write_since_boot_is_clamped_at_the_second_try(tmp_path):
    with host_with(tmp_path, 100.0) as host, daemon_on(host, CLAMPED) as daemon:
        host.play(daemon.step, 9, 0.0)
        assert "uclamp" in program(daemon)["unavailable"]
        host.clamp_gain = 1.0
        host.play(daemon.step, 20, 0.0)
        assert (program(daemon)["means"], host.pools()) == ("uclamp", {})


def test_only_schedutil_is_given_a_clamp(tmp_path):
    with host_with(tmp_path) as host:
        host.set_driver("intel_pstate", "powersave")
        with daemon_on(host, program_goal("app.service", more='steer = "uclamp"')) as daemon:
            host.play(daemon.step, 4, 0.0)
            assert "only schedutil" in program(daemon)["unavailable"]["uclamp"]
    assert not host.writes


@pytest.mark.parametrize("after_s", [0, 5])
def test_someone_elses_clamp_stands(tmp_path, after_s):
    with host_with(tmp_path) as host:
        with daemon_on(host, program_goal("app.service", more='steer = "uclamp"')) as daemon:
            host.play(daemon.step, after_s, 0.0)
            host.write(APP, CLAMP, "90.00")
            host.play(daemon.step, 15, 0.0)
            assert "someone else" in program(daemon)["unavailable"]["uclamp"]
        assert host.read(APP, CLAMP) == "90.00"


def test_a_clamp_is_lifted_after_sigkill(tmp_path):
    with host_with(tmp_path) as host:
        daemon = dvfsd.Daemon(config(tmp_path, CLAMPED), tmp_path).__enter__()
        host.play(daemon.step, 5, 0.0)
        abandon(daemon)
        assert float(host.read(APP, CLAMP)) < 70
        restore(tmp_path)
        assert not host.cgroup_settings()


def test_a_clamp_would_hold_a_program_inside_it_so_none_is_set(tmp_path):
    with host_with(tmp_path) as host:
        text = f'steer = "auto"\n[[workload]]\nunit = "system.slice"\n{program_goal("app.service")}'
        with daemon_on(host, text) as daemon:
            host.play(daemon.step, 5, 0.0)
            assert set(program(daemon)["unavailable"].values()) == {"another workload lies inside it"}
            assert list(host.cgroup_settings()) == [f"{APP}/{CLAMP}"]


def test_a_clamped_workload_can_be_removed_while_another_stays(tmp_path):
    with host_with(tmp_path) as host:
        host.start("job.service", [2, 3])
        with daemon_on(host, CLAMPED + program_goal("job.service", more='steer = "auto"')) as daemon:
            host.play(daemon.step, 5, 0.0)
            assert len(host.cgroup_settings()) == 2
            daemon.reload(config(tmp_path, CLAMPED))
            host.play(daemon.step, 1, 0.0)
            assert list(host.cgroup_settings()) == [f"{APP}/{CLAMP}"]


def test_a_clamp_that_cannot_be_read_for_a_while_is_still_lifted(tmp_path):
    opened = Sysfs.open

    def short_of_descriptors(sysfs, path, flags=os.O_RDONLY):
        if flags & os.O_DIRECTORY and path.endswith(APP):
            raise OSError(errno.EMFILE, "Too many open files")
        return opened(sysfs, path, flags)

    with host_with(tmp_path) as host:
        with daemon_on(host, CLAMPED) as daemon:
            host.play(daemon.step, 5, 0.0)
            with patch.object(Sysfs, "open", short_of_descriptors):
                host.play(daemon.step, 2, 0.0)
            assert host.cgroup_settings()
        assert not host.cgroup_settings()
