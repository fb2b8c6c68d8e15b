from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd import ConfigError
from dvfsd.core.readings import PowerTable
from dvfsd.inputs.surface import read_surface
from dvfsd_sim.compare import compare, play_dvfsd, play_rival
from dvfsd_sim.hardware import Domain
from dvfsd_sim.kernel import Conservative, Fixed, Ondemand, Schedutil
from dvfsd_sim.plant import Plant
from dvfsd_sim.scenario import Cluster, load_scenario
from dvfsd_sim.settings import lower_hull
from harness import cli, scenario

KHZ = tuple(range(800_000, 3_200_001, 200_000))
CLUSTER = Cluster(PowerTable(KHZ, (10.0,) * len(KHZ), (2.0,) * len(KHZ)), cpus=1, switch_s=0.0)


def test_ondemand_follows_the_kernels_rule():
    domain = Domain(CLUSTER, range(1))
    assert [KHZ[Ondemand().level(domain, load)] // 1000 for load in (0, 30, 50, 80, 95, 96)] == [
        800,
        1600,
        2000,
        2800,
        3000,
        3200,
    ]


def test_conservative_follows_the_kernels_rule():
    domain, governor, seen = Domain(CLUSTER, range(1)), Conservative(), []
    domain.level = 0
    for _ in range(15):
        domain.level = governor.level(domain, 100)
        seen.append(KHZ[domain.level] // 100_000)
    assert seen == [8, 10, 12, 14, 16, 16, 18, 20, 22, 24, 24, 26, 28, 30, 32]


@pytest.mark.parametrize(("invariant", "ramp_s"), [(True, 0.136), (False, 0.076)])
def test_schedutil_ramps_as_pelt_does(invariant, ramp_s):
    plant, governor = Plant(scenario("encode", clusters=(CLUSTER,)), 0), Schedutil(invariant=invariant)
    plant.set_levels([0])
    while plant.domains[0].level < len(KHZ) - 1:
        plant.play(governor, plant.now + governor.period_s)
    assert plant.now == pytest.approx(ramp_s, abs=0.009)


def test_the_queue_obeys_pollaczek_khinchine_and_energy_follows_utilisation():
    chosen = scenario("steady", seconds=300, clusters=(CLUSTER,), load={"peak": 0.6, "stalls": (0.0,)})
    plant = play_rival(chosen, 0, lambda _: Fixed(1.0))
    assert np.mean(plant.app.latencies_s) == pytest.approx(0.004 * (1 + 0.6 * np.exp(0.25) / (2 * 0.4)), rel=0.05)
    assert plant.joules / 300 == pytest.approx(2 + 8 * 0.6, rel=0.01)


def test_switching_costs_time():
    class Flicker:
        period_s = 0.01

        def __call__(self, plant):
            return [11 + (plant.domains[0].level == 11)]

    free, slow = (
        play_rival(
            scenario("encode", seconds=10, clusters=(replace(CLUSTER, switch_s=s),)), 0, lambda _: Flicker()
        ).app.done
        for s in (0.0, 0.001)
    )
    assert slow / free == pytest.approx(0.9, abs=0.005)


def test_a_seed_decides_everything():
    first, again, other = (play_dvfsd(scenario("phone", seconds=10), seed)[0].joules for seed in (1, 1, 2))
    assert first == again != other


def test_the_daemon_is_charged_for_its_own_steps():
    chosen = scenario("encode", seconds=10, keys={"min_frequency": "4GHz"})
    assert play_dvfsd(chosen)[0].joules > play_rival(chosen, 0, lambda _: Fixed(1.0)).joules + 0.3


@pytest.mark.slow
def test_published_rivals_save_energy_and_the_oracle_keeps_the_goal():
    for name, rival, baseline in (("encode", "POET", "schedutil"), ("web", "PEGASUS", "performance")):
        scores = compare(scenario(name)).scores
        assert scores[rival].cost < scores[baseline].cost
        assert scores["oracle"].met
        assert scores["oracle"].cost <= scores["dvfsd"].cost


def test_a_scenario_takes_its_own_table_and_trace(tmp_path):
    (tmp_path / "t.csv").write_text("freq_mhz;busy_watts;idle_watts\n1000;4,5;1\n2000;12;1\n")
    (tmp_path / "l.csv").write_text("time_s,value\n0,0\n30,8\n45,4\n60,4\n")
    (tmp_path / "s.toml").write_text('duration = "10 s"\n[[cluster]]\ntable = "t.csv"\n[load]\ntrace = "l.csv"\n')
    work = Plant(load_scenario(str(tmp_path / "s.toml")), 0).work
    assert [work.second(second).levels[0] for second in (0, 3, 4, 6, 9)] == [0, 0, 1, 0.5, 0.5]


def test_a_misspelt_scenario_gets_a_suggestion():
    with pytest.raises(ConfigError, match="did you mean 'encode'"):
        load_scenario("encod")


@given(st.lists(st.tuples(st.integers(1, 30), st.integers(1, 100)), min_size=1, max_size=12))
def test_no_setting_beats_the_hull(points):
    speeds, watts = (np.array(column, dtype=float) for column in zip(*points, strict=True))
    hull = lower_hull(speeds.tolist(), watts.tolist())
    assert (np.diff(speeds[hull]) > 0).all()
    assert speeds[hull[-1]] == speeds.max()
    assert (np.interp(speeds, speeds[hull], watts[hull]) <= watts + 1e-9).all()


def test_a_measured_surface_is_replayed_as_it_was_measured(tmp_path):
    (tmp_path / "s.csv").write_text(
        "Core (GHz);Uncore (MHz);time_s;Package W\n1,0;2400;150;70\n2,0;2400;100;100\n2,0;1200;110;80\n"
    )
    (tmp_path / "s.toml").write_text('surface = "s.csv"\nduration = "20s"\n')
    plant = Plant(load_scenario(str(tmp_path / "s.toml")), 0)
    plant.set_uncore(0)
    plant.play(Fixed(0.0), 20)
    assert (plant.joules / 20, plant.app.progress_s[0] / 20) == pytest.approx((56, 100 / 160))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("freq_mhz,watts\n1000,5\n2000,6", "one of rate_per_s and time_s"),
        ("freq_mhz,rate,watts\n1000,5,5\n1000,6,6", "line 3: this setting is listed twice"),
        ("freq_mhz,rate,watts\n1000,0,5\n2000,6,6", "line 2: .* above 0"),
        ("freq_khz,rate,watts\n1000,4,5\n2000,6,6", "check the header's unit"),
        ("freq_ghz,uncore_ghz,rate,watts\n1,1,4,5\n2,2,6,6", "no row for 1 GHz with the uncore at 2 GHz"),
    ],
)
def test_a_surface_that_makes_no_sense_is_refused(tmp_path, rows, cause):
    (tmp_path / "s.csv").write_text(rows)
    with pytest.raises(ConfigError, match=cause):
        read_surface(tmp_path / "s.csv")


def test_calibrate_measures_the_surface_that_the_simulator_has(tmp_path):
    done = cli("calibrate", "--simulate", "--uncore", "--steps", 4, "-o", tmp_path / "s.csv", "--", "sleep", "60")
    assert done.exit_code == 0, done.stderr
    surface, (domain, *_) = read_surface(tmp_path / "s.csv"), Plant(load_scenario("uncore"), 0).domains
    for row, uncore_khz in zip(surface.speeds, surface.uncore_khz, strict=True):
        true = domain.curves(uncore_khz / 2.4e6)[0]
        assert row == pytest.approx([true[domain.closest(khz)] for khz in surface.khz], rel=0.04)


def test_calibrate_says_so_when_the_command_ends_too_soon(tmp_path, monkeypatch):
    monkeypatch.setattr("subprocess.Popen.poll", lambda child: child.wait())
    done = cli("calibrate", "--simulate", "-o", tmp_path / "s.csv", "--", "true")
    assert (done.exit_code, "ended before the sweep" in done.stderr) == (1, True)
    assert not list(tmp_path.iterdir())
