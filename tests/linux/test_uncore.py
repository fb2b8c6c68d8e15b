import numpy as np
import pytest

from dvfsd.linux.backend import LinuxBackend
from dvfsd.linux.knobs.restore import restore
from fake_linux.tree import UNCORE
from harness import cli, daemon_on, render

DIES = {"package_00_die_00": {}, "package_01_die_01": {}}
DOMAINS = DIES | {
    "uncore00": {"package_id": 0, "agent_types": "core cache memory"},
    "uncore01": {"package_id": 0, "agent_types": "io"},
    "uncore02": {"package_id": 1, "agent_types": "core cache memory"},
}


def ceilings(tree, layout):
    return {name: int((tree.root / UNCORE / name / "max_freq_khz").read_text().split()[0]) for name in layout}


def lowered(tree, layout):
    for name, more in layout.items():
        tree.add_uncore(name, **more)
    backend = LinuxBackend(tree.root)
    backend.open()
    backend.claim(np.ones(2, dtype=bool))
    backend.apply_uncore({0: 1_500_000})
    return backend


@pytest.mark.parametrize(("layout", "written"), [(DIES, "package_00_die_00"), (DOMAINS, "uncore00")])
def test_only_the_dies_with_cores_are_written_and_a_kill_is_undone(kernel, layout, written):
    backend = lowered(kernel, layout)
    assert ceilings(kernel, layout) == dict.fromkeys(layout, 2_400_000) | {written: 1_500_000}
    backend._held.close()
    restore(kernel.root)
    assert ceilings(kernel, layout) == dict.fromkeys(layout, 2_400_000)


@pytest.mark.parametrize(
    ("numbers", "compute"),
    [((0, 1, 2, 3, 4), 3), ((0, 1, 3, 4), 2), ((0, 3, 4), 1), ((0, 1, 2), 1), ((0,), 1), ((None, None), 0)],
)
def test_without_agent_types_only_the_first_domains_are_taken_to_have_cores(kernel, numbers, compute):
    layout = {f"uncore0{k}": {"package_id": 0, "domain_id": number} for k, number in enumerate(numbers)}
    backend = lowered(kernel, layout)
    slowed = [khz < 2_400_000 for khz in ceilings(kernel, layout).values()]
    backend.close()
    assert slowed == [k < compute for k in range(len(numbers))]


@pytest.mark.parametrize("khz", [1_200_000, 2_000_000])
def test_another_writers_uncore_limit_stands(kernel, khz):
    backend = lowered(kernel, DIES)
    kernel.put(f"{UNCORE}/package_00_die_00/max_freq_khz", khz)
    backend.sample(20.0)
    backend.apply_uncore({0: 1_000_000})
    assert backend.uncore_states()[0].hands_off
    backend.close()
    assert ceilings(kernel, DIES)["package_00_die_00"] == khz


def test_doctor_and_the_metrics_show_the_uncore(tree):
    tree.add_uncore("package_00_die_00", current_freq_khz=1_800_000)
    assert "0.80-2.40 GHz on package 0" in cli("--root", tree.root, "doctor").stdout
    with daemon_on(tree) as daemon:
        page = render(daemon.status() | {"steps": 0, "step_seconds": 0})
    assert b'dvfsd_uncore_delivered_hertz{package="0"} 1.8e+09' in page
