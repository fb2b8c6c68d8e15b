import os
import subprocess
import sys

import pytest

from dvfsd.cli._dashboard import Dashboard
from fake_linux.shared import SharedTree
from fake_linux.tree import Tree
from harness import THROUGHPUT, daemon_on, eventually, needs, service
from tenancy import ROOT, serving


def screen(tmp_path, cpus, text, size, seconds=3):
    tree, dashboard = Tree(tmp_path, [[cpu] for cpu in range(cpus)]), Dashboard()
    with daemon_on(tree, text) as daemon:
        for second in range(seconds):
            tree.play(daemon.step, 1, [1.0 if second < 40 else 0.2] * (cpus - 1) + [0.0])
            dashboard.add(daemon.status(), tree.now)
    lines = [line.plain for line in dashboard.lines(*size)]
    assert len(lines) <= size[1] and max(map(len, lines)) <= size[0]
    return lines


def test_it_keeps_a_minute_of_history(tmp_path):
    lines = screen(tmp_path, 2, THROUGHPUT, (80, 24), seconds=65)
    achieved = next(line for line in lines if line.startswith("achieved"))[20:]
    assert (len(achieved), achieved[0] > achieved[-1], " " in achieved) == (60, True, False)


@pytest.mark.parametrize(("size", "mark"), [((80, 24), "the highest of 2 CPUs"), ((200, 50), "one CPU")])
def test_512_cpus_fit_and_it_says_how(tmp_path, size, mark):
    text = "\n".join(screen(tmp_path, 512, "", size))
    assert f"Each mark is {mark}" in text and "-511 " in text


@pytest.mark.parametrize("size", [(80, 24), (60, 12)])
def test_it_says_what_it_has_left_out(tmp_path, size):
    assert "workloads" in screen(tmp_path, 4, "[[workload]]\n" * 30, size)[-1]


def test_rows_are_not_left_blank_while_an_explanation_is_left_out(tmp_path):
    lines = screen(tmp_path, 4, "[[workload]]\n" * 6 + THROUGHPUT.replace("app.prom", "absent.prom"), (80, 24))
    assert len(lines) >= 23 and "reasons" in lines[-1] and not any(line.endswith("…") for line in lines[:-1])
    assert any(line.startswith("  The band is open for want of measurements") for line in lines)


def test_its_first_frame_has_the_daemons_last_minute(tmp_path):
    tree, dashboard = SharedTree(tmp_path, 2), Dashboard()
    tree.start("app.service", [1])
    with serving(tree, THROUGHPUT.replace("500", "300")) as host:
        host.run(70)
        dashboard.recall(host.connect(ROOT)("history")["points"], 0.0)
        dashboard.add(host.status(), 0.0)
    charts = [line.plain[20:] for line in dashboard.lines(80, 24) if line.plain.startswith(("clock", "achieved"))]
    assert [len(chart.strip()) >= 58 for chart in charts] == [True, True]


@needs("tmux")
def test_it_draws_in_a_real_terminal_and_q_quits(tmp_path):
    def tmux(*arguments):
        argv = ["tmux", "-u", "-S", tmp_path / "tmux", "-f", os.devnull, *arguments]
        return subprocess.run(argv, capture_output=True, text=True, env=os.environ | {"LC_ALL": "C.UTF-8"}).stdout

    with service(tmp_path, "--simulate", "encode"):
        tmux(
            "new",
            "-d",
            "-x",
            "80",
            "-y",
            "24",
            f"{sys.executable} -m dvfsd --root {tmp_path} top; echo ended $?; sleep 60",
        )
        try:
            shown = eventually(lambda: "MET" in (text := tmux("capture-pane", "-p")) and text)
            assert shown.startswith("dvfsd") and "Each mark is one CPU" in shown and "q quits" in shown
            tmux("send-keys", "q")
            assert eventually(lambda: "ended 0" in tmux("capture-pane", "-p"))
        finally:
            tmux("kill-server")
