import gzip
import itertools
import os
import threading
from types import SimpleNamespace

import pytest

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Access, SourceSpec
from dvfsd.sources.exposition import Exposition
from dvfsd.sources.fetch import fetch
from dvfsd.sources.pages import PageSource
from harness import THROUGHPUT, cli, daemon_on, eventually, http_server

GZIPPED = b"HTTP/1.0 200 OK\r\nContent-Encoding: gzip\r\n\r\n"


def test_a_plain_number_is_a_counter(tmp_path):
    path = tmp_path / "count"
    source = PageSource(SourceSpec(str(path)))
    path.write_text("40\n")
    assert source.poll(0).restarted
    path.write_text(" 42 ")
    assert source.poll(1).total == 2
    path.write_text("frames 43")
    with pytest.raises(SourceError, match="name the metric"):
        source.poll(2)


def test_a_fifo_a_device_and_a_folder_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path / "pipe", os.devnull, tmp_path):
        with pytest.raises(SourceError, match="not a regular file"):
            PageSource(SourceSpec(str(path))).poll(0)


def raw(*parts, forever=b"", pause_s=0.0):
    def answer(handler):
        handler.wfile.write(b"".join(parts))
        for _ in range(10_000 * bool(forever)):
            handler.wfile.write(forever)
            threading.Event().wait(pause_s)

    return answer


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (raw(b"HTTP/1.0 200 OK\r\n\r\n", forever=b"x" * 4096), "larger than the limit"),
        (raw(b"HTTP/1.0 200 OK\r\nX: ", forever=b"x", pause_s=0.02), "no whole reply within"),
        (raw(b"HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\na 1"), "cut short"),
        (raw(b"HTTP/1.0 503 No\r\n\r\n"), "status 503"),
        (raw(b"HTTP/1.0 302 Found\r\nLocation: file:///no/such/file\r\n\r\n"), "another scheme or host"),
        (raw(b"HTTP/1.0 302 Found\r\nLocation: /again\r\n\r\n"), "more than 3 redirects"),
        (raw(GZIPPED, gzip.compress(b"a 1")[:-4]), "cut short"),
        (raw(GZIPPED, gzip.compress(bytes(2**20))), "larger than the limit"),
        (raw(GZIPPED, b"a 1"), "header"),
        (raw(b"HTTP/1.0 200 OK\r\nContent-Type: application/vnd.google.protobuf\r\n\r\n"), "text format"),
        (raw(b"nonsense\r\n"), "nonsense"),
    ],
)
def test_a_misbehaving_server_is_refused(answer, cause, monkeypatch):
    monkeypatch.setattr("dvfsd.sources.fetch.MOST_BYTES", 2**16)
    with http_server(answer) as url, pytest.raises(SourceError, match=cause):
        list(fetch(url, Access(), 0.5 if "within" in cause else 20))


def test_a_url_is_polled_beside_the_loop_and_only_when_due():
    asked, release = [], threading.Event()

    def answer(handler):
        asked.append(handler.path)
        release.wait(10)
        raw(b"HTTP/1.0 200 OK\r\n\r\na %d\n" % (10 * len(asked)))(handler)

    with http_server(answer) as url:
        source = PageSource(SourceSpec(url, "a"))
        assert [source.poll(0.0), source.poll(0.1)] == [None, None]
        release.set()
        assert eventually(lambda: source.poll(0.2)).restarted
        assert (source.poll(0.9), len(asked)) == (None, 1)
        source.poll(1.0)
        assert eventually(lambda: source.poll(1.1)).total == 10


def test_a_gzipped_page_far_larger_than_its_one_wanted_series_is_read():
    page = gzip.compress(b'other{a="b"} 1\n' * 1_500_000, 1) + gzip.compress(b"a 7\n")
    with http_server(raw(GZIPPED, page)) as url:
        source = PageSource(SourceSpec(url, "a"))
        assert eventually(lambda: source.poll(0.0)).restarted
        assert source.lifetime().total == 7


def test_time_spent_on_a_chunk_is_not_held_against_the_server(monkeypatch, stopwatch):
    monkeypatch.setattr(
        "dvfsd.sources.fetch.time", SimpleNamespace(monotonic=lambda: stopwatch.now_s, thread_time=float)
    )
    chunks = []
    with http_server(raw(GZIPPED, gzip.compress(bytes(2**21)))) as url:
        for chunk in fetch(url, Access(), 60):
            stopwatch.now_s += 59
            chunks.append(chunk)
    assert (len(chunks) > 2, b"".join(chunks)) == (True, bytes(2**21))


@pytest.mark.parametrize("served", [False, True])
def test_a_page_too_slow_to_parse_is_refused_for_that_cause(tmp_path, monkeypatch, stopwatch, served):
    def slowly(exposition, block):
        stopwatch.now_s += 3
        return ()

    monkeypatch.setattr(Exposition, "_lines", slowly)
    (tmp_path / "page").write_bytes(page := b"a 1\n" * 2**18)
    with http_server(raw(GZIPPED, gzip.compress(page))) as url:
        source = PageSource(SourceSpec(url if served else str(tmp_path / "page"), "a"))
        with pytest.raises(SourceError, match=r"too slow to parse.*exact label"):
            eventually(lambda: source.poll(0.0))


@pytest.fixture
def slow_parses(monkeypatch, stopwatch):
    """Each parse takes 150 ms, and adds its thread to the list."""
    threads, family = [], Exposition.family

    def slowly(*arguments):
        stopwatch.now_s += 0.15
        threads.append(threading.current_thread())
        return family(*arguments)

    monkeypatch.setattr(Exposition, "family", slowly)
    return threads


def test_a_file_that_is_slow_to_parse_leaves_the_step_and_is_reported(tree, slow_parses):
    with daemon_on(tree, THROUGHPUT) as daemon:
        eventually(lambda: tree.play(daemon.step, 1, 1.0) and len(slow_parses) > 3)
        assert "slow to parse" in daemon.status()["problems"][0]
    assert [thread is threading.main_thread() for thread in slow_parses[:3]] == [True, False, False]


@pytest.mark.parametrize(("wall_s", "age_s"), [(100.0, 40.0), (3700.0, 0.0), (61.0, 0.0)])
def test_a_count_is_as_old_as_its_file_while_the_clocks_agree(tmp_path, stopwatch, wall_s, age_s):
    (path := tmp_path / "count").write_text("1")
    (source := PageSource(SourceSpec(str(path)))).poll(0.0)
    path.write_text("5")
    os.utime(path, (0, 60))
    stopwatch.now_s = wall_s
    assert source.poll(100.0).age_s == age_s


def test_sources_ranks_the_page_and_prints_workloads_that_load(tmp_path):
    counts = itertools.count(100, 100)

    def answer(handler):
        n = next(counts)
        buckets = "".join(f'http_ms_bucket{{le="{le}"}} {n * (le != 5)}\n' for le in (5, 10, 25, "+Inf"))
        other = f'size_bytes_bucket{{le="1"}} {n}\nsize_bytes_bucket{{le="+Inf"}} {n}\n# TYPE up gauge\nup 1\n'
        raw(f"HTTP/1.0 200 OK\r\n\r\ngo_allocs_total {n * 99}\njobs_total {n}\n{buckets}{other}".encode())(handler)

    with http_server(answer) as url:
        text = cli("sources", url, "--wait", "0.1s").stdout
        assert "histogram in ms" in text and "5 ms to 25 ms" in text and "measures bytes" in text
        (tmp_path / "c.toml").write_text(text[text.index("[[workload]]") :])
        assert ('target = "25ms"' in text, 'metric = "jobs_total"' in text) == (True, True)
        probe = cli("check-config", "--probe", tmp_path / "c.toml")
    assert (probe.exit_code, "buckets from 5 ms to 25 ms, 0 % late now" in probe.stdout) == (0, True)


def test_a_probe_on_a_simulated_host_still_reads_the_real_file(tmp_path):
    (tmp_path / "c.toml").write_text(THROUGHPUT)
    probe = cli("check-config", "--probe", "--simulate", "web", tmp_path / "c.toml")
    assert (probe.exit_code, "No such file" in probe.stderr) == (1, True)


def test_a_probe_warns_of_a_slow_page_as_run_does(tmp_path, slow_parses):
    # A short page that has not changed is parsed only once.
    (tmp_path / "app.prom").write_text("items_total 1\n" + "# filler\n" * 2000)
    (tmp_path / "c.toml").write_text(THROUGHPUT)
    probe = cli("check-config", "--probe", "--simulate", "web", tmp_path / "c.toml")
    assert (probe.exit_code, "slow to parse" in probe.stdout) == (0, True)
