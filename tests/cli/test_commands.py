import json
import re
import signal
import sys

import pytest

from dvfsd.cli import main
from dvfsd.config.power_table import read_power_table
from dvfsd_sim.scenario import load_scenario
from fake_linux.tree import TOP_KHZ, Tree
from harness import FORMATS, REPOSITORY, THROUGHPUT, cli, eventually, process, service


def fits(text, lines=24):
    return max(map(len, text.splitlines())) <= 80 and len(text.splitlines()) <= lines


@pytest.mark.parametrize("name", main.list_commands(None))
def test_help_has_examples(name):
    assert re.search(rf"Examples:\n.*dvfsd {name}", cli(name, "--help").stdout)


@pytest.mark.slow
def test_simulate_prints_one_table_and_a_self_contained_report(tmp_path):
    source = (
        (REPOSITORY / "sim/dvfsd_sim/scenarios/encode.toml")
        .read_text()
        .replace("..", str(REPOSITORY / "sim/dvfsd_sim"))
    )
    (tmp_path / "<i>$x$.toml").write_text('duration = "10s"\n' + source.replace("A video", "<script>"))
    result = cli("simulate", tmp_path / "<i>$x$.toml", "capped", "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert fits(result.stdout)
    assert "Simulated" in result.stdout
    assert page.count('src="data:image/svg+xml') == page.count("src=") == 4
    assert not re.search('<script|<i>|href="[^#]', page)
    assert page.index("Summary") < page.index("Contents") < page.index("<img")
    assert "2 of 2, capped" in result.stderr


def test_simulate_takes_another_target_and_gives_json():
    (run,) = json.loads(cli("simulate", "encode", "--target", "20", "--json").stdout)["scenarios"]
    assert (run["target"], run["governors"]["dvfsd"]["met"]) == (20, True)


def test_doctor_groups_512_policies_onto_a_screen_and_changes_nothing(tmp_path):
    Tree(tmp_path, [[cpu] for cpu in range(512)], driver="intel_pstate", governor="performance", rapl=True)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    result = cli("--root", tmp_path, "doctor")
    assert (result.exit_code, fits(result.stdout)) == (0, True)
    assert "512 policies" in result.stdout
    assert "under this governor" in result.stdout
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_doctor_gives_a_remedy_for_each_gap(tmp_path):
    result = cli("--root", tmp_path, "doctor", "--json")
    assert result.exit_code == 1
    assert all(check["remedy"] for check in json.loads(result.stdout)["checks"] if not check["ok"])
    goals = json.loads(cli("doctor", "--simulate", "phone", "--json").stdout)["goals"]
    assert [goal["name"] for goal in goals if not goal["ok"]] == ["power"]


def test_errors_go_to_standard_error_without_a_traceback(tmp_path):
    result = cli("--root", tmp_path, "run")
    assert (result.exit_code, result.stdout, len(result.stderr.splitlines())) == (1, "", 1)
    assert "--simulate" in result.stderr


def test_probe_reads_each_source_and_lists_near_matches(tree):
    tree.put("good.toml", THROUGHPUT)
    tree.put("bad.toml", THROUGHPUT.replace("items_", "item_") + 'cpus = "5"')
    assert "counter, 0/s" in cli("--root", tree.root, "check-config", "--probe", tree.root / "good.toml").stdout
    result = cli("--root", tree.root, "check-config", "--probe", "--json", tree.root / "bad.toml")
    source, cpus = json.loads(result.stdout)["problems"]
    assert result.exit_code == 1
    assert source.endswith("near matches: items_total")
    assert "no CPU 5" in cpus


@pytest.mark.parametrize(
    ("arguments", "verdict"),
    [(["encode"], "% less power"), (["memory"], "no energy meter"), (["bursty", "--placebo"], "not significant")],
)
def test_trial_says_what_it_can_and_cannot_claim(tmp_path, arguments, verdict):
    result = cli("trial", "--pairs", 4, "--block", "4s", "--report", tmp_path / "r.html", "--simulate", *arguments)
    assert fits(result.stdout)
    assert verdict in " ".join(result.stdout.split())
    assert verdict in (tmp_path / "r.html").read_text()


def test_calibrate_recovers_the_machines_table_and_overwrites_nothing(tmp_path):
    arguments = ("calibrate", "--simulate", "phased", "-o", tmp_path / "power.csv")
    assert cli(*arguments).exit_code == 0
    measured, true = read_power_table(tmp_path / "power.csv"), load_scenario("phased").clusters[0].table
    assert all(a == pytest.approx(b, rel=0.04) for a, b in zip(measured, true, strict=True))
    assert "exists" in cli(*arguments).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_calibrate_restores_however_it_is_ended(tmp_path, number):
    tree = Tree(tmp_path, rapl=True)
    with process(tmp_path, "calibrate", "--dwell", "25s", "-o", tmp_path / "power.csv") as sweep:
        eventually(lambda: tree.limits()[1] == 800_000)
        sweep.send_signal(number)
        assert sweep.wait() != 0
    assert eventually(lambda: tree.limits()[1] == TOP_KHZ)


@pytest.mark.slow
def test_replay_fits_noise_and_tries_another_target(tmp_path):
    arguments = ("replay", FORMATS / "recording-v1.jsonl", "--target", "15")
    assert fits(cli(*arguments, "--report", tmp_path / "r.html").stdout, 26)
    result = json.loads(cli(*arguments, "--json").stdout)
    assert result["fit"]["R"] > 0
    assert result["what_if"]["target"] == 15
    assert (tmp_path / "r.html").read_text().count("<img") == 4


def test_replay_shows_a_steady_half_load_as_one_figure_and_half_a_bar():
    text = cli("replay", FORMATS / "recording-v2.jsonl").stdout
    assert "demand  49 % of the top step" in text
    assert "▄" * 50 in text


WAIT = "import pathlib, sys, time; pathlib.Path(sys.argv[1]).touch(); time.sleep(60)"


def test_exec_passes_on_the_exit_status_and_prints_time_and_energy(tree):
    with process(tree.root, "exec", "--json", "--", "sh", "-c", "sleep 0.3; exit 7") as command:
        assert command.wait() == 7
    result = json.loads(command.log())
    assert result["seconds"] >= 0.3
    assert list(result["energy_joules"]) == ["modelled"]
    with process(tree.root, "exec", "--", "/no/such/program") as command:
        assert command.wait() == 127


def test_exec_holds_its_goal_in_a_running_service_and_passes_on_signals(tree):
    def goals():
        return [
            row["goal"] for row in json.loads(cli("--root", tree.root, "status", "--json").stdout)["workloads"]
        ]

    options = ("--goal", "slowdown", "--target", "5%", "--", sys.executable, "-c", WAIT, tree.root / "started")
    with service(tree.root), process(tree.root, "exec", *options) as command:
        eventually((tree.root / "started").exists)
        assert goals() == ["slowdown"]
        command.terminate()
        assert command.wait() == 128 + signal.SIGTERM
        assert goals() == ["demand"]


def test_a_headline_compares_equal_work_or_says_that_it_does_not():
    (run,) = json.loads(cli("simulate", "encode", "--duration", "20s", "--json").stdout)["scenarios"]
    each, work, power = (float(number) / 100 for number in re.findall(r"([\d.]+) %", run["summary"]))
    assert "for each item" in run["summary"]
    assert (work < 0.7, 1 - each) == (True, pytest.approx(power / work, abs=0.02))


@pytest.mark.parametrize(("length_s", "options", "said"), [(12, (), False), (9000, ("--duration", "12s"), True)])
def test_a_trace_is_played_at_its_own_pace_or_the_other_is_named(tmp_path, length_s, options, said):
    (path := tmp_path / "trace.csv").write_text(f"time_s,value\n0,1\n{length_s / 2},2\n")
    assert ("are played in 12 s" in cli("simulate", "web", "--trace", path, *options).stdout) == said
