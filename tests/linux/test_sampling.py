from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.core.logs import Problems
from dvfsd.core.topology import Band
from dvfsd.linux import backend
from dvfsd.linux.sensors.frequency import FrequencyReader
from dvfsd.linux.sensors.procstat import ProcStat, parse
from dvfsd.linux.sysfs import Gauges, Sysfs
from fake_linux.tree import CPU, TOP_KHZ, Tree, policy_path
from harness import CAPPED, config, daemon_on, found_in, state

OPEN = Band(np.full(2, 8e5), np.full(2, 3.2e6))


def busy_between(tree, cpus, before, after):
    stat = ProcStat(Sysfs(tree.root), np.array(cpus))
    for lines in (before, after):
        tree.put("proc/stat", "\n".join(["cpu  9 9 9 9 9 9 9 9 9 9", *lines, "intr 1 2"]))
        busy = stat.busy(1.0)
    stat.close()
    return busy.tolist()


def test_lines_are_matched_by_cpu_number_and_a_missing_one_counts_as_busy(tree):
    before, after = ["cpu0 0 0 0 0 0", "cpu7 0 0 0 0 0"], ["cpu0 0 0 0 90 0", "cpu7 0 0 0 25 0"]
    assert busy_between(tree, [7, 0, 3], before, after) == pytest.approx([0.75, 0.1, 1.0])


@pytest.mark.parametrize(
    ("after", "busy"),
    [
        ("cpu0 0 0 0 161 99 0 0 100 0 0", 0.4),  # iowait rebooked as idle
        ("cpu0 70 0 0 110 100 0 0 120 70 0", 0.7),  # steal is not work, and guest is not counted twice
        ("cpu0 0 0 0 3 0 0 0 100 0 0", 1.0),  # a counter that was reset
        ("cpu0 0 0 0 99999 100 0 0 100 0 0", 0.0),
    ],
)
def test_odd_counters(tree, after, busy):
    assert busy_between(tree, [0], ["cpu0 0 0 0 100 100 0 0 100 0 0"], [after]) == pytest.approx([busy])


@pytest.mark.parametrize("column", range(10))
@pytest.mark.parametrize(
    "garbage", [(10**9, 10**9 - 4000), (0, 10**12), (2**64 - 5, 2**64 - 900), (-3, -700), ("x", "?")]
)
def test_one_garbage_column_does_not_change_the_utilisation(tree, column, garbage):
    rows = [[500] * 10, [530, 500, 500, 570, 500, 500, 500, 500, 500, 500]]
    for row, cell in zip(rows, garbage, strict=True):
        row[column] = cell
    before, after = ([" ".join(map(str, ["cpu0", *row]))] for row in rows)
    assert busy_between(tree, [0], before, after) == pytest.approx([0.3])


@given(st.text("cpu0129 \n-x", max_size=60))
def test_any_text_is_parsed_or_refused(text):
    with suppress(ValueError):
        table = parse(f"cpu  1\ncpu0 1 2 3 4 5\n{text}".encode())
        assert table[0].tolist() == [0, 1, 2, 3, 4, 5, 0, 0, 0]


def test_an_unreadable_proc_stat_opens_the_band_until_it_returns(tree, caplog):
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 15, 0.2)
        tree.put("proc/stat", "nonsense")
        for _ in range(5):
            tree.now = daemon.step(tree.now)
        assert tree.limits()[1] == TOP_KHZ
        tree.play(daemon.step, 3, 0.2)
        assert tree.limits()[1] < TOP_KHZ
    assert caplog.text.count("cannot read") == 1


def reader(tree, problems=None):
    sysfs = Sysfs(tree.root)
    return FrequencyReader(sysfs, problems or Problems(), found_in(tree))


def test_text_is_a_missing_reading_and_one_above_the_maximum_is_kept(tree):
    tree.put(policy_path(0, "scaling_cur_freq"), "<unknown>")
    tree.put(policy_path(1, "scaling_cur_freq"), 3500000)
    assert reader(tree).khz(OPEN, 0, np.ones(2)).tolist() == [3.2e6, 3.5e6]


@pytest.mark.parametrize(("band", "khz"), [(OPEN, 1.5e6), (Band(np.full(2, 3e6), np.full(2, 3e6)), 3.2e6)])
def test_residency_leads_in_a_wide_band_and_the_instant_reading_on_a_pin(tree, band, khz):
    def residency(ticks):
        for number in (0, 1):
            tree.put(policy_path(number, "scaling_cur_freq"), TOP_KHZ)
            tree.put(policy_path(number, "stats/time_in_state"), f"2000000 {ticks}\n1000000 {ticks}")

    residency(0)
    frequency = reader(tree)
    frequency.khz(band, 0, np.ones(2))
    residency(5)
    assert frequency.khz(band, 0.1, np.ones(2)) == pytest.approx([khz, khz], rel=0.06)


def test_reads_that_block_are_dropped(tree, monkeypatch, stopwatch):
    reads, read = [], Gauges.read

    def blocking(gauges):
        stopwatch.now_s += 0.03
        reads.append(stopwatch.now_s)
        return read(gauges)

    monkeypatch.setattr(Gauges, "read", blocking)
    frequency = reader(tree, problems := Problems())
    for step in range(100):
        frequency.khz(OPEN, step / 10, np.ones(2))
    assert (len(reads), problems.counts["sensor"]) == (3, 1)


def test_a_resume_drops_the_baselines_and_writes_the_band_again(kernel, monkeypatch):
    monkeypatch.setattr(backend, "_time_asleep_s", lambda: 0.0)
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 3, 0.5)
        monkeypatch.setattr(backend, "_time_asleep_s", lambda: 3600.0)
        kernel.write(policy_path(0, "scaling_max_freq"), TOP_KHZ)
        kernel.play(daemon.step, 0.1, 0.5)
        assert daemon._cycle.seen is None
        kernel.play(daemon.step, 2, 0.5)
        assert (kernel.limits()[1], daemon.status()["contested_policies"]) == (1_200_000, 0)


def test_a_cpu_with_no_tick_is_not_taken_to_run_at_its_floor(tmp_path):
    tree = Tree(tmp_path, driver="intel_pstate", governor="powersave")
    tree.put(policy_path(0, "scaling_cur_freq"), 800000)
    tree.put(policy_path(1, "scaling_cur_freq"), 800123)
    assert reader(tree).khz(OPEN, 0, np.ones(2)).tolist() == [3.2e6, 800123]


@pytest.mark.parametrize("announced", [True, False])
def test_max_frequency_goes_by_the_clock_that_the_top_entry_boosts_to(kernel, announced):
    kernel.deliver = lambda number, khz: 4e6 if khz == TOP_KHZ else khz
    kernel.put(f"{CPU}/cpufreq/boost", 1)
    for number in kernel.policies:
        kernel.put(policy_path(number, "cpuinfo_max_freq"), 4_000_000 if announced else TOP_KHZ)
    with daemon_on(kernel) as daemon:
        daemon.reload(config(kernel.root, '[[workload]]\nmax_frequency = "3.5GHz"'))
        kernel.play(daemon.step, 6, 2.0)
        assert (kernel.khz[0], daemon.status()["policies"][0]["top_hertz"]) == (3_000_000, 4e9)
        kernel.put(f"{CPU}/cpufreq/boost", 0)
        kernel.deliver = lambda number, khz: khz
        kernel.play(daemon.step, 3, 2.0)
        assert kernel.khz[0] == TOP_KHZ


def test_time_in_state_books_the_top_entry_at_its_boost_clock(tree):
    tree.put(policy_path(0, "cpuinfo_max_freq"), 4_000_000)
    tree.put(policy_path(1, "cpuinfo_max_freq"), 4_000_000)
    frequency = None
    for ticks in (0, 10):
        for number in tree.policies:
            tree.put(policy_path(number, "scaling_cur_freq"), "<unknown>")
            tree.put(policy_path(number, "stats/time_in_state"), f"{TOP_KHZ} {ticks}\n1000000 {ticks}")
        khz = (frequency := frequency or reader(tree)).khz(OPEN, ticks, np.ones(2))
    assert khz.tolist() == [2.5e6, 2.5e6]


def test_a_ceiling_that_firmware_ignores_is_found_by_the_feedback_counters(tmp_path):
    tree = Tree(tmp_path, [[0]], driver="cppc_cpufreq")
    tree.put(policy_path(0, "auto_select"), 1)
    for name, value in {
        "nominal_freq": 3200,
        "nominal_perf": 160,
        "reference_perf": 50,
        "feedback_ctrs": "",
    }.items():
        tree.put(f"{CPU}/cpu0/acpi_cppc/{name}", value)
    with daemon_on(tree, CAPPED) as daemon:
        for second in range(1, 200):
            tree.put(f"{CPU}/cpu0/acpi_cppc/feedback_ctrs", f"ref:{50 * second} del:{160 * second}")
            tree.play(daemon.step, 0.1, 1.0)
        status = daemon.status()
        assert status["policies"][0]["delivered_hertz"] == pytest.approx(3.2e9, rel=0.01)
        assert (state(daemon), status["policies"][0]["ceiling_ignored"]) == ("missed", 1)
        assert "auto_select" in status["problems"][0]


def test_a_floor_that_is_shown_through_much_light_work_is_believed_unless_the_cpu_is_tickless(tmp_path):
    tree = Tree(tmp_path, driver="intel_pstate", governor="powersave")
    tree.put("sys/devices/system/cpu/nohz_full", "1")
    frequency = reader(tree)
    readings = [frequency.khz(OPEN, step / 10, np.full(2, 0.3)).tolist() for step in range(10)]
    assert (readings[0], readings[-1]) == ([3.2e6, 3.2e6], [8e5, 3.2e6])
