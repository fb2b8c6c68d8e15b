import numpy as np
import pytest

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import SourceSpec
from dvfsd.sources.cpu_counters import CpuCounterPage
from fake_linux.shared import SharedTree
from harness import daemon_on, state

SLOWDOWN = '[counters]\nsource = "perf.prom"\n[[workload]]\ngoal = "slowdown"\ntarget = "20%"\n'


def test_counters_from_a_page_steer_and_their_loss_opens_the_band(tree):
    tree.exports_counters = True
    with daemon_on(tree, SLOWDOWN) as daemon:
        ceilings = [tree.play(daemon.step, 0.5, 1.0) and tree.limits()[1] for _ in range(40)]
        assert 2_600_000 <= np.median(ceilings) <= 2_800_000
        tree.exports_counters = False
        tree.put("perf.prom", "node_load1 3")
        tree.play(daemon.step, 3, 1.0)
        assert (state(daemon), tree.limits()[1]) == ("no_data", 3_200_000)
        assert "--collector.perf" in daemon.status()["problems"][0]


def test_an_idle_cpu_beside_a_probed_one_is_not_written_to(tree):
    tree.exports_counters = True
    with daemon_on(tree, SLOWDOWN) as daemon:
        tree.play(daemon.step, 5, [1.0, 0.0])
        limits = [tree.play(daemon.step, 0.1, [1.0, 0.0]) and (tree.limits(0), tree.limits(1)) for _ in range(300)]
    busy, idle = map(set, zip(*limits, strict=True))
    assert (len(busy) > 1, len(idle)) == (True, 1)


@pytest.mark.parametrize(("duty", "neighbours_duty"), [(0.15, 0.0), (0.4, 0.3)])
@pytest.mark.parametrize(("target", "most_khz"), [("25%", 2_600_000), ("1%", 3_200_000)])
def test_a_program_that_the_counters_cannot_tell_apart_gets_a_safe_clock_and_says_so(
    tmp_path, duty, neighbours_duty, target, most_khz
):
    host = SharedTree(tmp_path, 2, rapl=True)
    host.exports_counters = True
    host.start("app.service", [0], duty=duty, serves=True)
    host.start("other.service", [0], duty=neighbours_duty, serves=True)
    keys = f'[[workload]]\nunit = "*.service"\ngoal = "slowdown"\ntarget = "{target}"'
    with daemon_on(host, f'[counters]\nsource = "perf.prom"\n{keys}') as daemon:
        host.play(daemon.step, 8, 0.0)
        assert (state(daemon), host.ceilings_khz()[0]) == ("met", most_khz)
        assert "too light or too mixed" in daemon.status()["workloads"][0]["reason"]


def test_a_value_that_is_no_number_is_refused(tmp_path):
    (tmp_path / "p").write_text('node_perf_instructions_total{cpu="0"} 1.2.3\n')
    with pytest.raises(SourceError, match="not a number"):
        CpuCounterPage(SourceSpec(str(tmp_path / "p")), [0]).poll(0.0, np.ones(1, dtype=bool))


def test_a_reading_that_knows_no_program_does_not_send_the_state_back_to_starting(tree):
    tree.exports_counters = True
    with daemon_on(tree, SLOWDOWN) as daemon:
        tree.play(daemon.step, 10, [1.0, 0.0])
        # A thread that spends a moment on several CPUs leaves none of them busy enough to be read.
        known = []
        for load in [[0.04, 0.04]] * 6 + [[0.0, 1.0]] * 6:
            tree.play(daemon.step, 0.1, load)
            known.append(bool(daemon._cycle.planner._rows[0].goal._speeds.running))
            assert state(daemon) == "met"
        assert not all(known)


def test_cycles_from_a_time_in_which_nobody_asked_are_not_taken_for_idle_ones(tree):
    tree.exports_counters = True
    tree.advance(0.0, 0.0)
    with daemon_on(
        tree, '[counters]\nsource = "perf.prom"\n[[workload]]\ngoal = "slowdown"\ntarget = "5%"'
    ) as daemon:
        tree.play(daemon.step, 10, 0.4)
        tree.play(daemon.step, 600, 0.005)
        tree.play(daemon.step, 10, 0.4)
        assert daemon.status()["errors"]["source"] == 0
