"""Against the real Prometheus tools, and a service instrumented with prometheus-client."""

import json
import re
import subprocess
import threading
import urllib.request
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urlencode, urlsplit

import pytest
import yaml
from prometheus_client import CollectorRegistry, Histogram, generate_latest

from dvfsd.budgets.record import decode
from dvfsd.budgets.summary import summary
from dvfsd.core.errors import SourceError
from dvfsd.service.client import fetch_status
from dvfsd_sim.scenario import BUILT_IN
from fake_linux.tree import Tree
from harness import (
    FORMATS,
    LATENCY,
    REPOSITORY,
    daemon_on,
    eventually,
    free_address,
    http_server,
    needs,
    render,
    running,
    scenario,
    service,
    simulated,
    source_of,
)

SHIPPED = REPOSITORY / "configs/prometheus"
OK = b"HTTP/1.0 200 OK\r\n\r\n"
LOOP = {"steps": 1, "step_seconds": 0.001}
BUDGET = {
    "platform_watts": {"dram": 9},
    "forecast": {"watts": {"value": 1}, "ratio": {"value": 0.1}},
    "budget": {"name": "r", "store_up": True, "is_member": True, "share_watts": 90, "fallback_watts": 75}
    | {"record": summary(decode((FORMATS / "budget-v1.json").read_text()))},
}
needs_prometheus = needs("promtool")


def saving_status():
    chosen = scenario("encode", governor="performance")
    with simulated(chosen, replace(chosen.config(), holdback=0.3)) as (cycle, _, run):
        run(400)
        return cycle.status()


def page_of(name):
    if name == "holdback":
        return render(saving_status() | LOOP | BUDGET)
    with simulated(scenario(name)) as (cycle, _, run):
        run(11)
        return render(cycle.status() | LOOP)


@needs_prometheus
@pytest.mark.parametrize("name", ["web", "encode", "phased", "capped", "holdback"])
def test_promtool_accepts_the_metrics(name):
    done = subprocess.run(["promtool", "check", "metrics"], input=page_of(name), capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_every_metric_is_documented():
    names = {
        name
        for each in (*BUILT_IN, "shared", "holdback")
        for name in re.findall(r"# TYPE dvfsd_(\w+)", page_of(each).decode())
    }
    manual = (REPOSITORY / "docs/metrics.md").read_text()
    stems = {
        re.sub(
            r"(?<=^workload_target_).*|(?<=^workload_achieved_).*|(?<=^estimate_stddev_).*|(?<=^process_).*", "", n
        )
        for n in names
    }
    assert {stem for stem in stems if f"`dvfsd_{stem}" not in manual} == set()


def test_the_series_count_is_modest_at_512_policies(tmp_path):
    tree = Tree(tmp_path, [[cpu] for cpu in range(512)])
    with daemon_on(tree) as daemon:
        tree.play(daemon.step, 0.3, 0.5)
        assert len(re.findall(rb"(?m)^dvfsd_", render(daemon.status() | LOOP))) < 100


@needs_prometheus
@pytest.mark.parametrize("arguments", ["test rules rules.test.yml", "check config prometheus.yml"])
def test_the_shipped_files_pass_promtool(arguments):
    assert subprocess.run(["promtool", *arguments.split()], cwd=SHIPPED).returncode == 0


@needs_prometheus
def test_every_dashboard_query_has_an_answer_in_a_real_prometheus(tmp_path):
    address = free_address()

    def answered(query):
        query = query.replace("$instance", ".+").replace("$__rate_interval", "1m")
        with (
            suppress(OSError),
            urllib.request.urlopen(f"http://{address}/api/v1/query?{urlencode({'query': query})}") as reply,
        ):
            return json.load(reply)["data"]["result"]

    # A saving takes minutes to be known, so a second host that knows its own is played from a page.
    status = saving_status()
    pod = {"name": "pod/shop/web", "state": "missed", "tenant": {"namespace": "shop", "pod": "web"}}
    idle = {
        "busy_cpus": 0,
        "held_up_by": [],
        "means": "clocks",
        "unavailable": {},
        "pool": None,
        "clamp_ratio": None,
    }
    pod["program"] = idle
    known = render(
        status
        | LOOP
        | BUDGET
        | {"simulated": False, "workloads": [*status["workloads"], status["workloads"][0] | pod]}
    )
    with service(tmp_path, "--simulate") as daemon, http_server(lambda h: h.wfile.write(OK + known)) as other:
        settings = yaml.safe_load((SHIPPED / "prometheus.yml").read_text())
        settings |= {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(SHIPPED / "rules.yml")],
        }
        settings["scrape_configs"][0]["static_configs"][0]["targets"] = [
            urlsplit(url).netloc for url in (daemon.url, other)
        ]
        (tmp_path / "prometheus.yml").write_text(yaml.dump(settings))
        argv = [
            "prometheus",
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={address}",
        ]
        with subprocess.Popen(argv, cwd=tmp_path, stderr=subprocess.DEVNULL) as prometheus:
            try:
                panels = json.loads((SHIPPED / "grafana-dashboard.json").read_text())["panels"]
                alerted = set(re.findall(r"(?<![:\w])dvfsd_\w+", (SHIPPED / "rules.yml").read_text()))
                for query in [target["expr"] for panel in panels for target in panel.get("targets", ())] + sorted(
                    alerted
                ):
                    assert eventually(lambda query=query: answered(query), 60)
            finally:
                prometheus.kill()


def test_a_real_instrumented_service_drives_the_latency_goal(tree):
    registry = CollectorRegistry()
    histogram = Histogram("request_seconds", "Latency.", ["path"], registry=registry)

    def answer(handler):
        with histogram.labels(handler.path).time():
            threading.Event().wait(0.03 * (handler.path == "/slow"))
        handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + generate_latest(registry))

    def workload():
        urllib.request.urlopen(url.replace("/metrics", "/slow")).close()
        return fetch_status(tree.root, simulated=False)["workloads"][0]

    with http_server(answer) as url:
        keys = f'goal = "latency"\ntarget = "10ms"\nquantile = 0.9\nsource = "{url}"\npoll = "0.2s"\n'
        tree.put("etc/dvfsd/dvfsd.toml", f"[[workload]]\n{keys}metric = 'request_seconds{{path=\"/slow\"}}'")
        with service(tree.root):
            seen = eventually(lambda: (row := workload())["value"] and row["floor_hertz"] > 8e8 and row)
    assert seen["source_up"]
    assert seen["value"] > 0.025


@needs_prometheus
def test_a_quantile_beyond_the_last_bucket_is_not_taken_for_one_within_the_target(tmp_path):
    address, registry = free_address(), CollectorRegistry()
    histogram = Histogram("t_seconds", "Latency.", ["kind"], buckets=(0.005, 0.025), registry=registry)

    def answer(handler):
        histogram.labels("quick").observe(0.007)
        histogram.labels("slow").observe(3.0)
        handler.wfile.write(OK + generate_latest(registry))

    def outcome(kind):
        query = f'histogram_quantile(0.99, sum by (le) (rate(t_seconds_bucket{{kind="{kind}"}}[1m])))'
        source = source_of(tmp_path, f"source = 'http://{address}'\nquery = '''{query}'''", LATENCY)
        try:
            return (value := source._ask(0.0)) > 0 and value
        except SourceError as error:
            return "last bound" in str(error) and "refused"

    with http_server(answer) as url:
        job = {"job_name": "app", "scrape_interval": "1s", "static_configs": [{"targets": [urlsplit(url).netloc]}]}
        (tmp_path / "prometheus.yml").write_text(yaml.dump({"scrape_configs": [job]}))
        options = "--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"
        with running("prometheus", *options, cwd=tmp_path):
            assert eventually(lambda: outcome("quick"), 60) == pytest.approx(0.0248)
            assert eventually(lambda: outcome("slow")) == "refused"
