import pytest

from dvfsd import ConfigError, load_config
from dvfsd.cli._host import find_config
from harness import CAPPED, config, daemon_on

WORKLOAD = '[[workload]]\nunit = "a.service"\n'


def put(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def test_files_add_workloads_in_order_and_later_keys_win(tmp_path):
    files = {"20-b.toml": f'holdback = "5%"\n{WORKLOAD}{WORKLOAD}', "10-a.TOML": f'holdback = "2%"\n{WORKLOAD}'}
    put(tmp_path / "dvfsd.d", files | dict.fromkeys((".#c.toml", "d.toml.dpkg-old", "e.toml~"), "broken"))
    loaded = config(tmp_path, f'interval = "1s"\n{WORKLOAD}')
    assert [workload.name for workload in loaded.workloads] == ["workload1", "10-a", "20-b", "20-b-2"]
    assert (loaded.holdback, loaded.interval_s) == (0.05, 1)


def test_a_path_starts_at_its_own_file_and_the_main_one_may_be_left_out(tmp_path):
    put(tmp_path, {"etc/dvfsd/dvfsd.d/a.toml": '[[workload]]\ngoal = "throughput"\ntarget = 1\nsource = "count"'})
    (workload,) = find_config(tmp_path, None, None).workloads
    assert workload.aim.source.location == str(tmp_path / "etc/dvfsd/dvfsd.d/count")


def test_every_mistake_names_its_file(tmp_path):
    named = '[[workload]]\nname = "shop"\n'
    put(tmp_path, {"dvfsd.toml": named, "dvfsd.d/a.toml": "[[", "dvfsd.d/b.toml": f"{named}gaol = 1"})
    with pytest.raises(ConfigError) as error:
        load_config(tmp_path / "dvfsd.toml")
    broken, twice, unknown = error.value.problems
    assert "a.toml: not valid" in broken
    assert "b.toml: [[workload]] 1: name" in twice and "dvfsd.toml: [[workload]] 1" in twice
    assert "b.toml: [[workload]] 1: gaol" in unknown


def test_one_that_does_not_fit_the_host_is_named_and_changes_nothing(tree):
    with daemon_on(tree, CAPPED) as daemon:
        put(tree.root, {"dvfsd.d/far.toml": '[[workload]]\ncpus = "99"'})
        with pytest.raises(ConfigError, match=r"far\.toml: \[\[workload\]\] 1: cpus"):
            daemon._cycle.reload(load_config(tree.root / "dvfsd.toml"))
        tree.play(daemon.step, 2, 1.0)
        assert (len(daemon.status()["workloads"]), tree.limits()[1]) == (1, 1_200_000)


@pytest.mark.parametrize("name", ["conf.d/a.toml", "dvfsd.toml.d/a.toml", "dvfsd.d/a.conf"])
def test_a_file_in_a_likely_wrong_place_gets_a_hint(tmp_path, caplog, name):
    put(tmp_path, {name: WORKLOAD})
    assert not config(tmp_path).workloads
    assert "not read" in caplog.text
