import shutil

import pytest

from fake_linux.tree import Tree
from harness import FORMATS, TOLERANT, daemon_on

MODEL = "var/lib/dvfsd/power-model.json"


@pytest.fixture
def metered(tmp_path):
    return Tree(tmp_path, rapl=True)


def origin(daemon):
    return daemon.status()["policies"][0]["power_model"]


def test_energy_is_labelled_by_where_it_came_from(tmp_path):
    for rapl, label in ((True, "measured"), (False, "modelled")):
        tree = Tree(tmp_path / label, rapl=rapl)
        with daemon_on(tree) as daemon:
            tree.play(daemon.step, 30.2, 1.0)
            assert list(daemon.status()["energy_joules"]) == [label]
            if rapl:
                assert daemon.status()["energy_joules"][label] == pytest.approx(1500, rel=0.01)


def test_nothing_derived_from_the_meter_moves_more_than_every_ten_seconds(metered):
    seen = []
    with daemon_on(metered, '[[workload]]\ngoal = "power"\ntarget = "900W"') as daemon:
        for step in range(300):
            metered.play(daemon.step, 0.1, 0.2 + step / 400)
            status = daemon.status()
            seen.append(
                (str(status["energy_joules"]), str(status["power_watts"]), status["workloads"][0]["value"])
            )
    assert all(len(set(column)) <= 4 for column in zip(*seen, strict=True))


def test_what_was_learned_is_used_by_the_next_run(metered):
    with daemon_on(metered, TOLERANT) as daemon:
        assert origin(daemon) == "prior"
        for load in (0.03, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1.0):
            metered.play(daemon.step, 24, load)
    with daemon_on(metered) as daemon:
        assert origin(daemon) == "learned"


def test_the_frozen_version_1_model_opens(metered):
    metered.put(MODEL, "")
    shutil.copy(FORMATS / "power-model-v1.json", metered.root / MODEL)
    with daemon_on(metered) as daemon:
        assert origin(daemon) == "learned"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"unknown"', '"Other CPU"', "another CPU"),
        ("}}}", "", "Expecting"),
        ('"version": 1', '"version": 9', "version 9"),
        ("[[", "[[NaN, ", ""),
    ],
)
def test_a_damaged_or_foreign_model_is_ignored_with_a_message_and_kept(metered, caplog, old, new, cause):
    text = (FORMATS / "power-model-v1.json").read_text().replace(old, new)
    metered.put(MODEL, text)
    with daemon_on(metered) as daemon:
        assert origin(daemon) == "prior"
        metered.play(daemon.step, 2, 0.5)
    assert "ignoring" in caplog.text
    assert cause in caplog.text
    assert (metered.root / MODEL).with_suffix(".set-aside").read_text().strip() == text.strip()


def test_a_state_folder_that_cannot_be_written_stops_nothing(metered, caplog):
    metered.put("var/lib", "a file in the way")
    with daemon_on(metered) as daemon:
        metered.play(daemon.step, 15, 0.2)
        assert metered.limits()[1] < 3_200_000
    assert caplog.text.count("kept in memory only") == 1
