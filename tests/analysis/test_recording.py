from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd import DvfsdError
from dvfsd.analysis.recording import Recorder, read_recording
from dvfsd.analysis.replay import analyse
from dvfsd.cli._goal_options import workload_from
from dvfsd_sim.compare import play_dvfsd
from dvfsd_sim.what_if import imitate
from harness import FORMATS, scenario, simulated

FROZEN = FORMATS / "recording-v1.jsonl"


def record(path, chosen, seconds, most_bytes=2**26):
    recorder = Recorder(path, most_bytes)
    with simulated(chosen) as (cycle, _, run):
        for _ in range(seconds * 10):
            run(0.1)
            recorder.add(cycle)
        recorder.flush(cycle)


def test_the_frozen_version_1_recording_opens_whole():
    recorded = read_recording(FROZEN)
    assert (recorded.name, recorded.goal.name, recorded.goal.target, recorded.damaged_lines) == (
        "app",
        "throughput",
        30,
        0,
    )
    assert recorded.columns["seconds"].sum() == pytest.approx(12)


def test_a_crash_mid_write_loses_one_line_and_recording_goes_on(tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_bytes(FROZEN.read_bytes()[:-9])
    record(path, scenario("encode"), 1)
    recorded = read_recording(path)
    assert (len(recorded.columns["seconds"]), recorded.damaged_lines) == (119 + 10, 1)


def test_the_size_is_bounded_and_the_latest_steps_are_kept(tmp_path):
    record(tmp_path / "run.jsonl", scenario("capped"), 40, most_bytes=10_000)
    assert 5000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 10_000
    assert 50 < len(read_recording(tmp_path / "run.jsonl").columns["seconds"]) < 400


@pytest.mark.parametrize("name", ["notes", "notes.1"])
def test_another_file_is_never_written_over(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(DvfsdError, match="not a recording"):
        Recorder(tmp_path / "notes", 2**20)


@given(st.integers(0, 3000), st.binary(max_size=4) | st.text('[]{},"-e9\n', max_size=4).map(str.encode))
def test_a_damaged_recording_is_read_or_refused(tmp_path, at, damage):
    data = FROZEN.read_bytes()
    (tmp_path / "bad").write_bytes(data[:at] + damage + data[at + 1 :])
    with suppress(DvfsdError):
        assert np.isfinite(read_recording(tmp_path / "bad").columns["busy"]).all()


def test_hindsight_finds_the_demand(tmp_path):
    record(tmp_path / "run.jsonl", scenario("steady", load={"stalls": (0.0,)}), 20)
    hindsight = analyse(read_recording(tmp_path / "run.jsonl"))
    assert hindsight.columns["demand"] == pytest.approx(0.45, abs=0.06)
    assert hindsight.nis == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys"), [("encode", {"goal": "throughput", "target": 20}), ("web", {"goal": "demand"})]
)
def test_what_if_comes_close_to_really_running_the_other_goal(tmp_path, name, keys):
    record(tmp_path / "run.jsonl", scenario(name, table_is_known=True), 30)
    recorded = read_recording(tmp_path / "run.jsonl")
    guess, _ = play_dvfsd(imitate(recorded, analyse(recorded).stall, workload_from(keys, simulated=True)))
    truth, _ = play_dvfsd(scenario(name, keys=keys, table_is_known=True))
    assert guess.joules / guess.now == pytest.approx(truth.joules / truth.now, rel=0.12)
