"""The manual's examples, run as they are written."""

import re
import shlex
import subprocess
import sys

import pytest

from dvfsd.config.power_table import read_power_table
from dvfsd.goals import GOALS, State
from dvfsd_sim.scenario import load_scenario
from harness import REPOSITORY, config, daemon_on

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("page", ["README.md", "docs/configuration.md", "docs/goals.md", "docs/recipes.md"])
def test_configurations_load(tmp_path, page):
    assert all(config(tmp_path, text).workloads for text in blocks(page, "toml"))


def test_the_scenario_and_the_power_table_load(tmp_path):
    (tmp_path / "power.csv").write_text(blocks("docs/configuration.md", "csv")[0])
    (tmp_path / "monday.toml").write_text(blocks("docs/simulator.md", "toml")[0])
    assert load_scenario(str(tmp_path / "monday.toml")).clusters[0].table == read_power_table(
        tmp_path / "power.csv"
    )


@pytest.mark.parametrize("page", ["docs/commands.md", "docs/simulator.md"])
def test_commands_run(tmp_path, page):
    for line in "".join(blocks(page, "sh")).splitlines():
        argv = [sys.executable, "-m", "dvfsd", "--root", tmp_path, *shlex.split(line)[1:]]
        done = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def test_library_examples_run(tree):
    names = {}
    for code in blocks("docs/library.md", "python"):
        exec(code, names)
    tree.put("empty.toml", "")
    assert names["steer"](tree.root / "empty.toml", tree.root, 0.2)["workloads"][0]["goal"] == "demand"


def test_a_new_goal_is_one_file(tree):
    exec(blocks("docs/contributing.md", "python")[0], {})
    try:
        with daemon_on(tree, '[[workload]]\ngoal = "headroom"\ntarget = "20%"') as daemon:
            tree.play(daemon.step, 5, 0.28)
            assert (tree.limits()[1], daemon.status()["workloads"][0]["unit"]) == (1_600_000, "ratio")
    finally:
        del GOALS["headroom"]


def test_every_state_is_explained():
    assert [state for state in State if f"| `{state}` |" not in (REPOSITORY / "docs/goals.md").read_text()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or re.search(rf"(?mi)^#+ {anchor.replace('-', '.')}$", target.read_text())
