import json
import re
import subprocess

import pytest

from dvfsd.analysis.recording import read_recording
from harness import FORMATS, cli, needs

COMMANDS = {
    "simulate": ("simulate", "encode", "--target", "24"),
    "trial": ("trial", "--simulate", "encode", "--pairs", "4", "--block", "8s"),
    "replay-v1": ("replay", FORMATS / "recording-v1.jsonl"),
    "replay-v2": ("replay", FORMATS / "recording-v2.jsonl"),
}
# Runs in the browser, once the images have been decoded and laid out.
INSPECT = """<script>onload = () => {
  const [lead, chart] = [".lead", "img"].map(name => document.querySelector(name));
  document.title = JSON.stringify([lead.innerText, [...document.images].every(image => image.naturalWidth > 0),
    lead.getBoundingClientRect().bottom <= chart.getBoundingClientRect().top,
    chart.getBoundingClientRect().bottom < innerHeight, document.documentElement.scrollWidth <= innerWidth]);
}</script>"""


@pytest.mark.slow
@needs("chromium")
@pytest.mark.parametrize("name", COMMANDS)
def test_a_browser_shows_the_goal_and_its_chart_first(tmp_path, name):
    page = tmp_path / "report.html"
    assert cli(*COMMANDS[name], "--report", page).exit_code == 0
    page.write_text(page.read_text() + INSPECT)
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-background-networking --window-size=1200,900 --dump-dom"
    )
    argv = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(argv, capture_output=True, text=True, timeout=120).stdout
    lead, *facts = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    # Those recordings had no power model but the prior.
    saving = "a recording cannot show the saving" if "replay" in name else r".*dvfsd (used|drew) [\d.]+ % less .*"
    assert re.fullmatch(rf"The goal, .*, was met, and {saving}\.", lead)
    assert facts == [True] * 4
    assert name != "simulate" or not re.search(r"30(/s| frames)", dom)


def test_a_throughput_that_is_held_does_not_read_as_lost_work():
    row = next(line for line in cli(*COMMANDS["trial"]).stdout.splitlines() if "work (/s)" in line)
    assert ("target 30/s" in row, "%" in row) == (True, False)


def test_version_2_of_a_recording_holds_the_outcome():
    achieved = read_recording(FORMATS / "recording-v2.jsonl").columns["achieved"]
    assert 0.005 < achieved[achieved > 0][-1] < 0.05


@pytest.mark.parametrize("model", ["prior", "learned"])
def test_replay_leads_with_a_saving_only_from_a_measured_power_model(tmp_path, model):
    (path := tmp_path / "r.jsonl").write_text(
        COMMANDS["replay-v2"][1].read_text().replace('"prior"', f'"{model}"')
    )
    assert ("dvfsd used" in json.loads(cli("replay", path, "--json").stdout)["summary"]) == (model != "prior")
