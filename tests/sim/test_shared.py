import json
from dataclasses import replace

import pytest

from dvfsd import ConfigError
from dvfsd.cli._output import console
from dvfsd.cli._status_view import view
from dvfsd_sim.compare import play_dvfsd, play_rival
from dvfsd_sim.compare_shared import ON_CPUS, promises_of
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.scenario import SHARED, load_scenario
from harness import cli, simulated


@pytest.mark.slow
@pytest.mark.parametrize("way", ["threads", "perf"])
@pytest.mark.parametrize("name", SHARED)
def test_every_program_keeps_its_promise_for_less_power(name, way):
    scenario = load_scenario(name)
    plant = play_dvfsd(scenario, 1, replace(scenario.config(), presence=way))[0]
    host = play_rival(scenario, 1, lambda _: KERNEL_GOVERNORS[scenario.governor]())
    assert [program for program, score in promises_of(plant, host).items() if not score.met] == []
    assert plant.joules < 0.88 * host.joules


@pytest.mark.slow
def test_the_report_shows_the_harm_of_the_same_goal_on_cpus():
    (run,) = json.loads(cli("simulate", "beside", "--json").stdout)["scenarios"]
    met = {
        name: {p: row["met"] for p, row in run["governors"][name]["programs"].items()}
        for name in ("dvfsd", ON_CPUS)
    }
    assert met == {"dvfsd": {"encoder": True, "shop": True}, ON_CPUS: {"encoder": True, "shop": False}}


def test_status_says_where_each_program_runs():
    with simulated(load_scenario("shared")) as (cycle, _, run):
        run(21)
        with (terminal := console()).capture() as screen:
            terminal.print(view(cycle.status()))
    assert [screen.get().count(words) for words in ("% for batch.service", "runs on", "an estimate")] == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[program]]\n[[program]]", "give threads to all programs but one"),
        ("[[program]]\nload.threads = 5", "more threads than CPUs"),
        ('[[program]]\nworkload = { goal = "slowdown", target = "5%" }', "always-busy job"),
        ("[load]\n[[program]]", "cannot go with"),
    ],
)
def test_a_shared_host_that_makes_no_sense_is_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text("freq_mhz,busy_watts,idle_watts\n1000,4,1\n2000,12,1\n")
    (tmp_path / "s.toml").write_text(f'[[cluster]]\ntable = "t.csv"\nshared = false\n{text}')
    with pytest.raises(ConfigError, match=cause):
        load_scenario(str(tmp_path / "s.toml"))
