"""A budget's keys, and a host under its share."""

import json

import pytest

from dvfsd.budgets import admin
from dvfsd.budgets.link import Link
from dvfsd.budgets.member import Identity, Member
from dvfsd.core.errors import ConfigError
from dvfsd.daemon import Cycle
from dvfsd.linux.backend import LinuxBackend
from dvfsd_sim.memory_store import MemoryStore
from fake_linux.tree import Tree
from harness import cli, config, daemon_on, eventually, free_address, screen

CAP = '[[workload]]\nname = "cap"\ngoal = "power"\nbudget = "r"\nfallback = "20W"\n'
ETCD = '[budgets]\netcd = ["http://127.0.0.1:1"]\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CAP, "needs a store"),
        (CAP.replace('fallback = "20W"', "") + ETCD, "fallback: is missing"),
        (f'{CAP}target = "9W"\n{ETCD}', "target: cannot go with a budget"),
        (f'{CAP}cpus = "0"\n{ETCD}', "whole host"),
        (CAP.replace('"r"', '"Rack 7"') + ETCD, "lower-case"),
        (CAP.replace("budget =", "budget_label =") + ETCD, "needs kubernetes = true"),
        (CAP + CAP.replace('"cap"', '"two"') + ETCD, "only one"),
        ('[[workload]]\nfallback = "9W"', "only for a shared cap"),
        (f"{ETCD}kubernetes = true", "needs one store"),
        ("[budgets]\netcd = []", "needs one store"),
        ('[budgets]\netcd = "http://root:secret@host"', "with no password"),
        (f'{ETCD}ca_file = "ca"', "https"),
        (f'{ETCD}password = "x"', "secrets do not belong"),
    ],
)
def test_a_mistake_names_its_cause(tmp_path, text, words):
    with pytest.raises(ConfigError, match=words):
        config(tmp_path, text)


def test_a_host_keeps_to_its_fallback_while_its_store_is_away_and_says_why(tmp_path):
    tree = Tree(tmp_path, [[0], [1]], rapl=True)
    with daemon_on(tree, f'{CAP}[budgets]\netcd = "http://{free_address()}"') as daemon:
        eventually(lambda: tree.play(daemon.step, 1, 1.0) and daemon.status()["problems"])
        tree.play(daemon.step, 10, 1.0)
        joules = tree.joules
        tree.play(daemon.step, 10, 1.0)
        assert "cannot be reached" in daemon.status()["problems"][0] and "no usable record" in screen(
            daemon.status()
        )
    assert tree.joules - joules == pytest.approx(200, rel=0.05)


def test_a_host_wakes_within_its_share_and_after_a_freeze_drops_to_its_fallback_at_once(tmp_path):
    tree, store = Tree(tmp_path, [[0], [1]], rapl=True, governor="performance"), MemoryStore()
    link = Link(Member(Identity("a", "", ""), 20.0, 0), store, lambda: "r", clock=lambda: tree.now)
    admin.set_total(store, "r", 40.0)

    def watts(seconds, load):
        joules, began = tree.joules, tree.now
        tree.play(lambda now: link.exchange() and cycle.step(now), seconds, load)
        return (tree.joules - joules) / (tree.now - began)

    with Cycle(config(tmp_path, CAP + ETCD), LinuxBackend(tmp_path), join=lambda *_: link) as cycle:
        watts(20, 0.0)
        assert watts(1, 1.0) < 20
        assert max(watts(1, 1.0) for _ in range(20)) < 41 and watts(5, 1.0) > 38
        assert cycle.status()["workloads"][0]["target"] == 40
        assert "budget r: 40 W in all" in screen(cycle.status())
        tree.advance(20, 1.0)
        cycle.step(tree.now)
        joules = tree.joules
        tree.advance(1, 1.0)
        assert tree.joules - joules < 1.1 * 20


def test_the_commands_set_show_and_refuse(tmp_path, monkeypatch):
    store = MemoryStore()
    monkeypatch.setattr("dvfsd.cli.budget.open_store", lambda *_: store)
    (path := tmp_path / "admin.toml").write_text(ETCD)
    assert "no budget yet" in cli("budget", "show", "--config", path).stdout
    assert "12000 W in all" in cli("budget", "set", "--config", path, "r", "12 kW").stdout
    assert (
        json.loads(cli("budget", "show", "--config", path, "--json").stdout)["budgets"][0]["total_watts"] == 12e3
    )
    assert "no such budget" in cli("budget", "show", "--config", path, "other").stderr
    assert "not a member" in cli("budget", "forget", "--config", path, "r", "a").stderr
    assert "names no store" in cli("--root", tmp_path, "budget", "show").stderr


def test_the_simulated_rack_does_more_work_within_its_total(tmp_path):
    (rack,) = json.loads(cli("simulate", "rack", "--json", "--report", tmp_path / "r.html").stdout)["scenarios"]
    assert rack["shared_budget"]["items"] > 1.1 * rack["equal_fixed_caps"]["items"]
    assert rack["shared_budget"]["worst_ratio"] < 1.0
    assert "<img" in (tmp_path / "r.html").read_text()
