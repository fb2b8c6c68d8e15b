"""Against the real programs, on loopback, with the lines that docs/sources.md gives for each."""

import json
import os
import pty
import re
import subprocess
import sys
import time
import urllib.request
from contextlib import closing, nullcontext, suppress

import pytest

from dvfsd.sources.opening import open_text_source
from harness import REPOSITORY, cli, config, eventually, free_address, needs, running, service

RECIPES = (REPOSITORY / "docs/sources.md").read_text()
SERVICE = """
import sys, time
from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.sdk.metrics import MeterProvider
from prometheus_client import start_http_server

provider = MeterProvider(metric_readers=[PrometheusMetricReader()])
duration = provider.get_meter("shop").create_histogram("http.server.duration", unit="ms")
start_http_server(int(sys.argv[1]), "127.0.0.1")
while True:
    duration.record(7, {"http.route": "/cart"})
    time.sleep(0.005)
"""
FFMPEG = ["ffmpeg", "-nostdin", "-f", "lavfi", "-i", "testsrc=size=64x48:rate=50"]


def recipe(heading, language="toml", index=0):
    section = RECIPES.partition(f"\n### {heading}\n")[2]
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)[index]


def probe(root, text):
    (root / "c.toml").write_text(text)
    return json.loads(cli("--root", root, "check-config", "--probe", "--json", root / "c.toml").stdout)["probes"][
        0
    ]


def get(url):
    with suppress(OSError), urllib.request.urlopen(url) as reply:
        return reply.read()


@pytest.fixture
def shop():
    address = free_address()
    with running(sys.executable, "-c", SERVICE, address.partition(":")[2]):
        eventually(lambda: b"_bucket" in (get(f"http://{address}/metrics") or b""))
        yield address


def test_opentelemetry_is_read_in_milliseconds(tmp_path, shop):
    found = probe(tmp_path, recipe("OpenTelemetry").replace("127.0.0.1:9464", shop))
    assert (found["kind"], found["late_ratio"], 0.005 < found["p50_seconds"] <= 0.01) == (
        "histogram in ms",
        0,
        True,
    )
    assert (
        'metric = "http_server_duration_milliseconds"'
        in cli("sources", f"http://{shop}/metrics", "--wait", "0.2s").stdout
    )


@needs("prometheus")
def test_prometheus_answers_a_quantile_and_a_rate_and_explains_a_bad_query(tmp_path, shop):
    scrape = {"job_name": "shop", "scrape_interval": "200ms", "static_configs": [{"targets": [shop]}]}
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [scrape]}))
    address = free_address()
    latency, rate = (recipe("A Prometheus query", index=k).replace("127.0.0.1:9090", address) for k in (0, 1))
    with running(
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
        cwd=tmp_path,
    ):
        assert 0.005 < eventually(lambda: probe(tmp_path, latency).get("quantile_seconds"), 60) <= 0.01
        assert 0 < probe(tmp_path, rate)["rate_per_second"] < 201
        assert "parse error" in probe(tmp_path, rate.replace("[1m]))", "[1m])"))["detail"]


@needs("nginx")
def test_nginx_is_followed_through_a_rotation(tmp_path):
    address, log = free_address(), tmp_path / "access.log"
    temporary = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    logging = recipe("nginx", "nginx").replace("/var/log/nginx/timed.log", str(log))
    server = f"server {{ listen {address}; return 200 ok; }}"
    (tmp_path / "n.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} http {{ {temporary} {logging} {server} }}"
    )
    spec = config(tmp_path, recipe("nginx").replace("/var/log/nginx/timed.log", str(log))).workloads[0].aim.source
    with (
        running("nginx", "-p", tmp_path, "-c", "n.conf", "-e", "stderr") as nginx,
        closing(open_text_source(spec)) as source,
    ):
        eventually(lambda: get(f"http://{address}/") and log.read_text())
        time.sleep(0.2)
        readings = [source.poll(0)]
        for k in range(20):
            get(f'http://{address}/{k}?"9.999"')
            if k == 10:
                log.rename(tmp_path / "access.log.1")
                nginx.send_signal(10)
        eventually(lambda: readings.append(source.poll(1)) or sum(r.total for r in readings) >= 20)
    assert (sum(r.total for r in readings), sum(r.sum_s for r in readings) < 5) == (20, True)


@needs("ffmpeg")
@pytest.mark.parametrize(("metric", "total"), [("frames", 100), ("seconds", 2)])
def test_ffmpegs_progress_file_counts_its_work(tmp_path, metric, total):
    (progress := tmp_path / "progress").touch()
    text = recipe("ffmpeg").replace("/run/encoder/progress", str(progress)) + f'metric = "{metric}"'
    with closing(open_text_source(config(tmp_path, text).workloads[0].aim.source)) as source:
        source.poll(0)
        progress.write_text("frame=0\nout_time_us=0\n")
        source.poll(1)
        subprocess.run([*FFMPEG, "-progress", progress, "-frames:v", "100", "-f", "null", "-"], check=True)
        assert source.poll(2).total == pytest.approx(total, rel=0.02)


def under_exec(root, *arguments, **options):
    argv = [sys.executable, "-m", "dvfsd", "--root", root, "exec", "--json", *arguments]
    return subprocess.run(argv, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options})


@needs("ffmpeg")
@pytest.mark.parametrize("with_service", [False, True])
def test_exec_counts_ffmpegs_frames_and_leaves_its_output_alone(tree, with_service):
    command = [FFMPEG[0], "-re", *FFMPEG[1:], "-v", "error", "-frames:v", "150", "-f", "rawvideo", "-"]
    with service(tree.root) if with_service else nullcontext():
        done = under_exec(tree.root, "--goal", "throughput", "--target", "30", "--", *command)
    assert done.stdout == subprocess.run([word for word in command if word != "-re"], capture_output=True).stdout
    assert json.loads(done.stderr.splitlines()[-1])["workload"]["value"] > 5


def test_exec_reads_latencies_from_a_commands_own_lines_and_passes_every_byte(tree):
    script = "import os, time\nfor _ in range(300): os.write(1, b'\\xff took 7ms\\r\\n'); time.sleep(0.01)"
    keys = "--goal", "latency", "--target", "50ms", "--watch", "stdout", "--pattern", r"took (\S+)"
    done = under_exec(tree.root, *keys, "--", sys.executable, "-c", script)
    assert done.stdout == b"\xff took 7ms\r\n" * 300
    assert json.loads(done.stderr.splitlines()[-1])["workload"]["attainment"] > 1


def test_a_watched_command_still_sees_a_terminal(tree):
    ours, theirs = pty.openpty()
    keys = "--goal", "throughput", "--target", "5", "--watch", "stdout"
    under_exec(tree.root, *keys, "--", "sh", "-c", "test -t 1 && echo yes", stdout=theirs)
    os.set_blocking(ours, False)
    assert os.read(ours, 99) == b"yes\r\n"
