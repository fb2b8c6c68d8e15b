import resource
import shutil

import pytest

from fake_linux.tree import CPU, TOP_KHZ, Tree, policy_path
from harness import CAPPED, TOLERANT, daemon_on, found_in, state


def policies(tree):
    return [found.policy for found in found_in(tree)]


def test_shared_and_sparse_policies_come_in_numeric_order(tmp_path):
    tree = Tree(tmp_path, [[0, 1], [10, 11], [2, 12]])
    assert [(policy.number, policy.cpus) for policy in policies(tree)] == [
        (0, (0, 1)),
        (2, (2, 12)),
        (10, (10, 11)),
    ]


def test_the_old_layout_lists_a_shared_policy_once(tmp_path):
    tree = Tree(tmp_path, [[0, 1]])
    for cpu in (0, 1):
        shutil.copytree(tmp_path / policy_path(0), tmp_path / CPU / f"cpu{cpu}/cpufreq")
    shutil.rmtree(tmp_path / CPU / "cpufreq")
    (tmp_path / CPU / "cpu2").mkdir()
    (tmp_path / CPU / "cpu2/cpufreq").symlink_to("nowhere")
    assert [policy.cpus for policy in policies(tree)] == [(0, 1)]


def test_steps_are_sorted_include_boost_and_stay_within_the_limits(tree):
    tree.put(policy_path(0, "scaling_available_frequencies"), "2000000 800000 1400000 ")
    tree.put(policy_path(0, "scaling_boost_frequencies"), "3200000 3400000")
    tree.put(policy_path(0, "scaling_min_freq"), 1400000)
    assert policies(tree)[0].steps_khz == (1_400_000, 2_000_000, 3_200_000)


def test_without_a_table_steps_are_made_between_uneven_limits(tmp_path):
    tree = Tree(tmp_path, driver="amd-pstate-epp", governor="powersave")
    tree.put(policy_path(0, "scaling_min_freq"), 1210811)
    tree.put(policy_path(0, "scaling_max_freq"), 1410811)
    assert policies(tree)[0].steps_khz == (1_210_811, 1_300_000, 1_400_000, 1_410_811)


def test_absent_optional_files_are_done_without_and_never_created(tree):
    for name in (
        "scaling_cur_freq",
        "scaling_available_frequencies",
        "scaling_available_governors",
        "affected_cpus",
    ):
        (tree.root / policy_path(0, name)).unlink()
    files = set(tree.root.glob("sys/**/*"))
    with daemon_on(tree, CAPPED) as daemon:
        daemon.step(0.0)
        daemon.step(0.1)
        assert tree.limits()[1] == 1_200_000
    assert set(tree.root.glob("sys/**/*")) == files


def test_pcc_cpufreq_is_left_alone(tmp_path):
    tree = Tree(tmp_path, driver="pcc-cpufreq", governor="performance")
    with daemon_on(tree, CAPPED) as daemon:
        tree.play(daemon.step, 2, 0.2)
        assert (tree.limits()[1], state(daemon)) == (TOP_KHZ, "hands_off")


def test_amds_lowest_nonlinear_frequency_is_the_floor(tmp_path):
    tree = Tree(tmp_path, driver="amd-pstate-epp", governor="powersave")
    tree.put(policy_path(0, "amd_pstate_lowest_nonlinear_freq"), 1800000)
    with daemon_on(tree, TOLERANT) as daemon:
        tree.play(daemon.step, 15, 0.1)
        assert tree.limits(0) == (1_800_000, 1_800_000)


def test_more_policies_than_descriptors(tmp_path):
    tree, usual = Tree(tmp_path, [[cpu] for cpu in range(300)]), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (290, usual[1]))
    try:
        with daemon_on(tree, CAPPED) as daemon:
            tree.play(daemon.step, 1.2, 0.15)
            (group,) = daemon.status()["policies"]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, usual)
    assert (group["policy"], group["delivered_hertz"]) == ("0-299", pytest.approx(0.96e9))


def test_a_cpu_list_longer_than_a_page_is_read_whole(tmp_path):
    tree = Tree(tmp_path, [range(0, 4000, 2)])
    assert len(policies(tree)[0].cpus) == 2000
