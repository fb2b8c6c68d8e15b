import json
import os
from contextlib import ExitStack
from itertools import count

import pytest
from hypothesis import given

from bench.advice import FIRST_UNSEEN_SEED, rank_correlation, trial
from dvfsd.analysis.advice.candidates import Candidate
from dvfsd.analysis.advice.fleet import merge
from dvfsd.analysis.advice.survey import survey
from dvfsd.config import Config
from dvfsd.core.errors import DvfsdError
from dvfsd.core.logs import log
from dvfsd.linux.backend import LinuxBackend
from dvfsd.linux.programs.listeners import Listener, listeners_of
from dvfsd.linux.sysfs import Sysfs
from fake_linux.shared import SharedTree
from harness import FORMATS, cli, config, damaged, http_server

SAMPLE = FORMATS / "advice-v1.json"
UID = "0a1b2c3d-0000-4000-8000-0123456789ab"
POD = f"kubepods.slice/kubepods-pod{UID.replace('-', '_')}.slice"


class TreeClock:
    def __init__(self, tree):
        self._tree = tree

    def now(self):
        return self._tree.now

    def sleep_until(self, moment):
        self._tree.advance(moment - self._tree.now)
        return True


def advice_on(host, **options):
    return survey(LinuxBackend(host.root, dry_run=True), Config(), TreeClock(host), 12, **options)


def listen(host, cgroup, pid, address, port):
    host.put(f"{host.cgroups}/{cgroup}/cgroup.procs", pid)
    rows = (f"0: {address}:{number:04X} 0:0 0A 0 0 0 0 0 {inode}" for number, inode in ((port, 77), (1, 78)))
    host.put(f"proc/{pid}/net/tcp", "\n".join(["sl", *rows]))
    (host.root / f"proc/{pid}/fd").mkdir()
    os.symlink("socket:[77]", host.root / f"proc/{pid}/fd/3")


def test_units_containers_and_pods_are_named_and_nothing_is_written(tmp_path):
    host = SharedTree(tmp_path, 8, rapl=True)
    host.start("big.service", [0, 1, 2])
    host.start(f"docker-{'ab' * 32}.scope", [3])
    host.start(f"{POD}/cri-containerd-{'cd' * 32}.scope", [4])
    host.start("user.slice/session-3.scope", [5])
    host.start("asleep.service", [])
    host.put(f"var/log/pods/shop_web-5d9c7b8f6d-x2k4q_{UID}/0.log", "")
    before = host.settings()
    big, *others = advice_on(host)["programs"]
    assert host.settings() == before and not (tmp_path / "run/dvfsd").exists()
    assert (big["name"], big["steer"]) == ("big.service", "clocks")
    assert 0.25 < big["energy_ratio"] < 0.5 and "needs a `source`" in big["evidence"][1]
    assert {(each["kind"], each["family"]) for each in others} == {("container", "ab" * 6), ("pod", "shop/web")}


def test_among_too_many_programs_the_busiest_are_watched(tmp_path, monkeypatch):
    monkeypatch.setattr("dvfsd.analysis.advice.candidates.MOST_WATCHED", 1)
    host = SharedTree(tmp_path, 4)
    for name, cpus in (("a", [0]), ("b", [1, 2]), ("c", [3])):
        host.start(f"{name}.service", cpus)
    assert [each["name"] for each in advice_on(host)["programs"]] == ["b.service"]


@pytest.mark.parametrize("looks", [True, False])
def test_a_page_on_the_programs_own_port_gives_a_latency_goal(tmp_path, looks):
    host, reads = SharedTree(tmp_path, 2, rapl=True), count(1)

    def answer(handler):
        n = 1000 * next(reads)
        counts = {"0.01": n // 2, "0.02": n, "0.05": n, "+Inf": n}
        lines = (f'request_seconds_bucket{{le="{bound}"}} {each}\n' for bound, each in counts.items())
        handler.wfile.write(f"HTTP/1.0 200 OK\r\n\r\n{''.join(lines)}request_seconds_count {n}\n".encode())

    host.start("shop.service", [0], duty=0.3, serves=True)
    with http_server(answer) as url:
        listen(host, "system.slice/shop.service", 7, "0100007F", int(url.split(":")[2].partition("/")[0]))
        (shop,) = advice_on(host, looks_for_pages=looks)["programs"]
    (workload,) = config(tmp_path, shop["snippet"]).workloads
    if looks:
        assert (workload.aim.goal.target, workload.aim.source.location) == (0.05, url)
        assert shop["forecast"]["watts"]["value"] > 0
    else:
        assert (workload.aim.goal.name, next(reads)) == ("demand", 1)


@pytest.mark.parametrize(
    ("address", "found"), [("00000000", [Listener(80, "172.17.0.2", False)]), ("0100007F", []), ("6402000A", [])]
)
def test_a_containers_port_is_looked_for_only_where_the_host_surely_reaches_it(tmp_path, address, found):
    host = SharedTree(tmp_path, 2)
    listen(host, "docker/a", 7, address, 80)
    host.put("proc/7/net/fib_trie", "|-- 127.0.0.1\n  /32 host LOCAL\n|-- 172.17.0.2\n  /32 host LOCAL")
    host.put(
        "proc/net/route", "Iface\neth0 00000000 0100000A 3 0 0 0 00000000\ndocker0 000011AC 0 1 0 0 0 0000FFFF"
    )
    (tmp_path / "proc/7/ns").mkdir()
    os.symlink("net:[2]", tmp_path / "proc/7/ns/net")
    assert listeners_of(Sysfs(tmp_path), "docker/a") == found


def test_a_redirect_is_not_followed(tmp_path):
    host, asked = SharedTree(tmp_path, 2), []

    def answer(handler):
        asked.append(handler.path)
        handler.wfile.write(b"HTTP/1.0 302 Found\r\nLocation: /elsewhere\r\n\r\n")

    host.start("shop.service", [0])
    with http_server(answer) as url:
        listen(host, "system.slice/shop.service", 7, "0100007F", int(url.split(":")[2].partition("/")[0]))
        advice_on(host, looks_for_pages=True)
    assert asked == ["/metrics", "/actuator/prometheus"]


@pytest.mark.parametrize(
    ("pod", "family"),
    [("a/node-exporter-x7k2p", "a/node-exporter"), ("a/db-0", "a/db"), ("a/web-5d9c7b8f6d-x2k4q", "a/web")],
)
def test_replicas_are_one_family(pod, family):
    assert Candidate("pod", pod, None).family == family


def test_what_is_printed_for_a_crowded_host_is_ready_to_use(tmp_path):
    printed = cli("advise", "--simulate", "crowded", "--duration", "12s").stdout
    assert "a model's estimates" in " ".join(printed.split())
    goals = {
        w.unit: (w.aim.goal.name, w.steer) for w in config(tmp_path, printed[printed.index("# /etc") :]).workloads
    }
    assert goals["batch.service"] == ("slowdown", "pool") and goals["api.service"][0] == "demand"


def test_hosts_are_merged_into_one_ranking(tmp_path):
    other = json.loads(SAMPLE.read_text())
    unmetered = other | {"host": "c", "forecast": {"watts": None}, "programs": []}
    (tmp_path / "two.json").write_text(json.dumps(other | {"host": "b"}) + json.dumps(unmetered), "utf-16")
    fleet = merge([SAMPLE, tmp_path / "two.json"])
    assert fleet["watts"] == {"low": 4.0, "value": 10.0, "high": 18.0}
    assert [(each["name"], each["hosts"]) for each in fleet["programs"]] == [("shop/web", 2), ("batch.service", 2)]
    assert "2 of 3 hosts" in cli("advise", "--merge", SAMPLE, tmp_path / "two.json").stdout


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not the whole"),
        (SAMPLE.read_text()[:99], "not the whole"),
        ('{"version": 2}', "newer"),
        (SAMPLE.read_text(), "twice"),
    ],
)
def test_a_file_that_cannot_be_merged_is_explained(tmp_path, text, words):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(DvfsdError, match=words):
        merge([SAMPLE, tmp_path / "a.json"])


@given(damaged(SAMPLE.read_bytes()))
def test_damaged_advice_is_refused_or_merged(tmp_path, data):
    (tmp_path / "a.json").write_bytes(data)
    try:
        assert len(merge([tmp_path / "a.json"])["hosts"]) == 1
    except DvfsdError as error:
        assert "a.json" in str(error)


@pytest.mark.slow
def test_forecasts_hold_and_rank_on_hosts_that_they_were_not_shaped_on():
    with ExitStack() as stack:
        stack.callback(setattr, log, "disabled", False)
        trials = [trial(FIRST_UNSEEN_SEED + number) for number in range(20)]
    assert sum(each.is_held for each in trials) >= 16
    assert rank_correlation([t.forecast["watts"]["value"] for t in trials], [t.saved_watts for t in trials]) >= 0.8
