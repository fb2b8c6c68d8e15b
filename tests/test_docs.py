"""The manual's examples, run as they are written."""

import re
import shlex
import subprocess
import sys
import textwrap
import tomllib

import pytest
import yaml

from bench import walkthrough
from dvfsd.config.power_table import read_power_table
from dvfsd.goals import GOALS, State
from dvfsd.origins.annotations import pod_goal
from dvfsd.origins.kube_helper import summary
from dvfsd.sources.inbox import Inbox
from dvfsd_sim.scenario import load_scenario
from harness import REPOSITORY, config, daemon_on, needs

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{name}.md"
            for name in ("budgets", "configuration", "first-saving", "goals", "operating", "shared-hosts", "slurm")
        ),
    ],
)
def test_configurations_load(tmp_path, page):
    loaded = [config(tmp_path, text) for text in blocks(page, "toml")]
    assert all(each.workloads or each.slurm or each.exec for each in loaded)


@pytest.mark.parametrize("page", ["README.md", "docs/first-saving.md", "docs/kubernetes.md"])
def test_annotations_give_a_goal(tmp_path, page):
    for text in blocks(page, "yaml"):
        annotations = yaml.safe_load(textwrap.dedent(text[text.rfind("\n", 0, text.index("annotations")) + 1 :]))
        pod = summary({"metadata": {"uid": "1", "namespace": "shop", "name": "web", **annotations}})
        rules = config(tmp_path, "[kubernetes]").kubernetes
        assert pod_goal(pod, rules, Inbox(), allows_loopback=False).workload.aim.goal.target


def test_the_sensors_example_loads(tmp_path):
    assert config(tmp_path, blocks("docs/hardware.md", "toml")[0]).sensors.meters == ("ina219",)


def test_the_scenario_and_the_power_table_load(tmp_path):
    (tmp_path / "power.csv").write_text(blocks("docs/configuration.md", "csv")[0])
    (tmp_path / "monday.toml").write_text(blocks("docs/simulator.md", "toml")[0])
    (tmp_path / "shared.toml").write_text(blocks("docs/simulator.md", "toml")[1])
    assert len(load_scenario(str(tmp_path / "shared.toml")).programs) == 2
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


def test_every_package_is_installed():
    listed = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(path.parent.relative_to(REPOSITORY).parts) for path in REPOSITORY.glob("dvfsd/**/__init__.py")
    }
    assert found <= set(listed)


def test_every_alert_is_explained():
    alerts = re.findall(r"alert: (\w+)", (REPOSITORY / "configs/prometheus/rules.yml").read_text())
    assert [name for name in alerts if f"`{name}`" not in (REPOSITORY / "docs/operating.md").read_text()] == []


def test_the_reading_that_is_followed_has_the_figures_that_the_daemon_gives():
    steps = walkthrough.play()
    step, page = steps[walkthrough.followed(steps)], (REPOSITORY / "docs/how-it-works.md").read_text()
    figures = [*(f" {number:.2f}" for number in step.correction), f"`{step.ceiling_ghz * 1e6:.0f}`"]
    assert [figure for figure in figures if figure not in " ".join(page.split())] == []


def test_every_state_is_explained():
    assert [state for state in State if f"| `{state}` |" not in (REPOSITORY / "docs/goals.md").read_text()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or re.search(
            rf"(?mi)^#+ {anchor.replace('-', '.')}\??$", target.read_text().replace("'", "")
        )


@needs("systemd-analyze")
@pytest.mark.parametrize("page", ["docs/operating.md", "docs/budgets.md"])
def test_the_timers_are_valid(tmp_path, page):
    paths = [tmp_path / f"by-the-clock.{kind}" for kind in ("service", "timer")]
    for path, text in zip(paths, blocks(page, "ini")[-2:], strict=True):
        path.write_text(text)
    done = subprocess.run(["systemd-analyze", "verify", *paths], capture_output=True, text=True)
    assert (done.returncode, "by-the-clock" in done.stderr) == (0, False)
