"""A real command, followed through the real /proc, on cpufreq files in a root folder."""

import json
import os
import shutil
import sys

import pytest

from dvfsd.cli.exec import _worked_elsewhere
from fake_linux.tree import Tree
from harness import process, service

SPIN = "import time\nwhile time.process_time() < 1: pass"


@pytest.fixture
def root(tmp_path):
    Tree(tmp_path, [[cpu] for cpu in sorted(os.sched_getaffinity(0))])
    shutil.rmtree(tmp_path / "proc")
    (tmp_path / "proc").symlink_to("/proc")
    return tmp_path


def result_of(root, *arguments):
    with process(root, "exec", "--json", *arguments) as command:
        command.wait()
        return json.loads(command.log().splitlines()[-1]), command.log()


def test_a_command_and_its_children_are_a_program_with_a_share_of_the_energy(root):
    with service(root):
        result, _ = result_of(root, "--", "sh", "-c", f"{sys.executable} -c '{SPIN}'; exit 3")
    assert (result["exit_status"], result["workload"]["program"]["observed_by"]) == (3, "threads")
    assert 0.6 < result["cpu_seconds"] < 1.4
    assert 0 < result["estimated_joules"] < result["energy_joules"]["modelled"]


def test_with_cpus_it_is_no_program(root):
    assert (
        result_of(root, "--cpus", str(min(os.sched_getaffinity(0))), "--", "true")[0]["workload"]["program"]
        is None
    )


def test_a_client_of_another_program_gets_a_warning(root):
    (root / "docker").symlink_to(shutil.which("true"))
    assert "docker has its work done outside the command" in result_of(root, "--", root / "docker", "run")[1]
    idle = {"seconds": 10.0, "cpu_seconds": 0.1}
    assert [_worked_elsewhere(idle | {"other_cpu_seconds": others_s}) for others_s in (0.5, 9.0)] == [False, True]


def test_the_command_is_not_run_if_its_goal_is_refused(root):
    with process(root, "exec", "--goal", "power", "--target", "9W", "--", "touch", root / "ran") as command:
        assert (command.wait(), "needs a readable RAPL" in command.log()) == (1, True)
    assert not (root / "ran").exists()


def test_the_command_inherits_no_ignored_signal(root):
    assert result_of(root, "--", "sh", "-c", "kill -PIPE $$")[0]["exit_status"] == 141
