"""Pages in the shapes that real exporters give them, and what is suggested from them."""

import os

import pytest

from dvfsd.core.errors import SourceError
from dvfsd.core.histogram import LateCounter
from dvfsd.sources import sandbox
from harness import LATENCY, cli, eventually, http_server, source_of


def readings(tmp_path, metric, *pages, **goal):
    source, found = source_of(tmp_path, f"source = 'page'\nmetric = '{metric}'", **goal), []
    for now, page in enumerate(pages):
        (tmp_path / "page").write_text(page)
        found.append(source.poll(now))
    return found[1:]


def buckets(name, counts):
    return "".join(f'{name}_bucket{{le="{bound}"}} {count}\n' for bound, count in counts.items())


@pytest.mark.parametrize("asked", ['http.server.hits{http.route="/"}', 'http_server_hits{http_route="/"}'])
@pytest.mark.parametrize(
    "sent", ['{"http.server.hits","http.route"="%s"}', 'http_server_hits_total{http_route="%s"}']
)
def test_a_name_and_a_label_match_in_either_spelling(tmp_path, asked, sent):
    pages = (f"{sent % '/'} {n}\n{sent % '/other'} {9 * n}\n" for n in (1, 4))
    assert readings(tmp_path, asked, *pages)[0].total == 3


@pytest.mark.parametrize(("asked", "total"), [("a.b", 1), ("a_b", 2)])
def test_of_two_spellings_on_one_page_the_exact_one_is_read(tmp_path, asked, total):
    assert readings(tmp_path, asked, *(f'{{"a.b"}} {n}\na_b {2 * n}\n' for n in (1, 2)))[0].total == total


def test_the_metadata_is_found_in_the_other_spelling(tmp_path):
    with pytest.raises(SourceError, match="gauge"):
        readings(tmp_path, "a.b", "# TYPE a_b gauge\na_b 1\n")


def test_quantiles_may_be_percentages(tmp_path):
    page = 't_usec{quantile="50"} 1000\nt_usec{quantile="99"} 7000\nt_usec_count '
    assert readings(tmp_path, "t_usec", f"{page}1", f"{page}9", goal=LATENCY)[0].quantile_s == pytest.approx(0.007)


def test_a_bucket_that_is_first_used_by_late_requests_shows_them(tmp_path):
    before, after = {8192: 50_000, "+Inf": 50_000}, {8192: 50_090, 32768: 50_093, 131072: 50_100, "+Inf": 50_100}
    pages = (buckets("t_usec", counts) for counts in ({8192: 49_000, "+Inf": 49_000}, before, after))
    quiet, slow = readings(tmp_path, "t_usec", *pages, goal=LATENCY)
    assert (quiet.total, LateCounter(0.05).late(quiet, 0)) == (1000, 0)
    assert (slow.total, slow.slower) == (100, (10, 7, 0))


def test_a_target_beyond_the_buckets_is_refused_once_many_requests_are_too(tmp_path):
    with pytest.raises(SourceError, match="add a bucket"):
        readings(tmp_path, "t_usec", buckets("t_usec", {8192: 90, "+Inf": 100}), goal=LATENCY)


def test_a_prometheus_that_is_starting_is_not_a_wrong_url(tmp_path):
    with http_server(lambda handler: handler.wfile.write(b"HTTP/1.0 503 No\r\n\r\nService Unavailable")) as url:
        source = source_of(tmp_path, f"source = '{url}'\nquery = 'sum(rate(a_total[1m]))'")
        with pytest.raises(SourceError, match="starting"):
            eventually(lambda: source.poll(0.0))


@pytest.mark.parametrize(
    ("owner", "mode", "remedy"),
    [
        ((0, 0), 384, ""),
        ((9, 9), 438, ""),
        ((9, 0), 432, ""),
        ((9, 64123), 432, "Groups=64123"),
        ((9, 0), 493, "0660"),
    ],
)
def test_the_units_rights_to_a_socket_are_those_of_its_mode(monkeypatch, owner, mode, remedy):
    status = os.stat_result((mode, 0, 0, 1, *owner, 0, 0, 0, 0))
    monkeypatch.setattr(sandbox, "os", type("Os", (), {"stat": staticmethod(lambda _: status)}))
    found = sandbox.socket_remedy("/run/app.sock")
    assert remedy in found if remedy else not found


def test_the_probe_passes_on_what_the_unit_would_meet(tmp_path, monkeypatch):
    monkeypatch.setattr(sandbox, "_PRIVATE", (f"{tmp_path}/",))
    (tmp_path / "count").write_text("1")
    (tmp_path / "c.toml").write_text('[[workload]]\ngoal = "throughput"\ntarget = 1\nsource = "count"')
    assert "a /tmp of its own" in cli("--root", tmp_path, "check-config", "--probe", tmp_path / "c.toml").stdout


@pytest.mark.parametrize(
    ("page", "suggested"),
    [
        (buckets("request_params_n", {1: 5, 20: 9, "+Inf": 9}), False),
        (buckets("queue_wait_seconds", {1: 5, 20: 9, "+Inf": 9}), True),
        ("# TYPE db_temp_bytes counter\ndb_temp_bytes {n}\n", False),
        ("requests_dropped_total {n}\n", False),
        ("widgets_total {n}\n", False),
        ("# TYPE db_xact_commit counter\ndb_xact_commit {n}\n", True),
    ],
)
def test_a_goal_is_suggested_only_with_grounds_and_otherwise_asked_for(tmp_path, monkeypatch, page, suggested):
    (path := tmp_path / "page").write_text(page.replace("{n}", "1"))
    monkeypatch.setattr("dvfsd.cli.sources.time.sleep", lambda _: path.write_text(page.replace("{n}", "50")))
    printed = cli("sources", path).stdout
    assert ("\ngoal = " in printed, "Which one" in printed) == (suggested, not suggested)
