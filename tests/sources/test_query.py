import json
import math
from contextlib import contextmanager, nullcontext, suppress
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from hypothesis import given

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import SourceSpec
from dvfsd.sources.query import QuerySource, parse_answer
from dvfsd_sim.backend import SimBackend
from harness import LATENCY, damaged, eventually, http_server, scenario, simulated, source_of, state


class Finished:
    """In place of a thread, which a virtual clock would outrun."""

    def __init__(self, work):
        value = work()
        self.done, self.result = lambda: True, lambda: value


def vector(*values):
    result = [{"metric": {}, "value": [1.0, value]} for value in values]
    return json.dumps({"status": "success", "data": {"resultType": "vector", "result": result}}).encode()


@contextmanager
def prometheus(body):
    def answer(handler):
        asked.append(urlsplit(handler.path))
        handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + body)

    asked = []
    with http_server(answer) as url:
        yield f'source = "{url.removesuffix("/metrics")}"\n', asked


def test_the_query_is_a_parameter_and_a_rate_is_taken_once_in_each_range(tmp_path):
    query = 'sum(rate(a_total{b="&time=0#[9h] é"}[30s]))'
    with prometheus(vector("2.5")) as (keys, asked):
        source = source_of(tmp_path, f"{keys}query = '{query}'")
        totals = [eventually(lambda now=now: source.poll(now)).total for now in (0.0, 10.0, 20.0, 40.0, 50.0)]
    assert (asked[0].path, parse_qs(asked[0].query)) == ("/api/v1/query", {"query": [query]})
    assert [bool(total) for total in totals].count(True) == 1
    assert sum(totals) == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("query", "goal", "cause"),
    [
        ("sum(a_total)", {}, "a count and not a rate"),
        ("increase(a_total[1m])", {}, "a count and not a rate"),
        ("job:p99", {"goal": LATENCY}, "metric_unit"),
        ("1000 * job:t_seconds:p99", {"goal": LATENCY}, "metric_unit"),
        ("histogram_quantile(0.5, rate(t_seconds_bucket[1m]))", {"goal": LATENCY}, "quantile 0.5"),
    ],
)
def test_a_query_whose_answer_would_be_misread_is_refused(tmp_path, query, goal, cause):
    with prometheus(vector("1")) as (keys, _), pytest.raises(SourceError, match=cause):
        source = source_of(tmp_path, f"{keys}query = '{query}'", **goal)
        eventually(lambda: source.poll(0.0))


@pytest.mark.parametrize(
    ("body", "cause"),
    [(vector(), "0 series"), (vector("1", "2"), "sum"), (vector("+Inf"), "neither"), (b"<html>", "base URL")],
)
def test_an_answer_that_is_not_one_number_is_refused(body, cause):
    with pytest.raises(SourceError, match=cause):
        parse_answer(body, [])


@given(damaged(vector("0.25")))
def test_a_damaged_answer_gives_a_number_or_a_source_error(body):
    with suppress(SourceError):
        assert not parse_answer(body, []) < 0


@pytest.mark.slow
@pytest.mark.parametrize("stall", [0.0, 0.5])
def test_a_rate_that_is_scraped_and_averaged_late_is_held_from_the_start(monkeypatch, stall, range_s=20):
    def rate_over_range(source, now):
        scraped_s = int(now // (range_s / 4) * range_s / 4)
        first_s = max(scraped_s - range_s, 0)
        return (plant.marks[scraped_s].done - plant.marks[first_s].done) / ((scraped_s - first_s) or math.nan)

    spec = SourceSpec("http://127.0.0.1:1", query=f"sum(rate(items_total[{range_s}s]))")
    monkeypatch.setattr(QuerySource, "_ask", rate_over_range)
    monkeypatch.setattr("dvfsd.sources.poller.Background", Finished)
    monkeypatch.setattr(SimBackend, "open_source", lambda *_: QuerySource(spec))
    chosen = scenario("encode", seconds=12 * range_s, load={"shape": "steady", "stalls": (stall,)})
    with simulated(chosen) as (cycle, plant, run):
        flat_out = run(range_s)[0]
        run(range_s)
        watts, rates = np.array([run(range_s) for _ in range(10)]).T
        assert (state(cycle), cycle.status()["problems"]) == ("met", [])
    assert 0.99 < rates.mean() / 30 < 1.04 and rates.min() > 0.92 * 30
    assert watts.mean() < 0.8 * flat_out


@pytest.mark.parametrize(("answer", "stuck"), [("0.025", True), ("0.02475", False), ("0.00495", False)])
def test_a_recording_rule_that_stays_on_a_round_number_is_taken_for_a_last_bound(tmp_path, answer, stuck):
    with prometheus(vector(answer)) as (keys, _):
        source = source_of(tmp_path, f"{keys}query = 'job:t_seconds:p99'", goal=LATENCY)
        assert source._ask(0.0) == float(answer)
        with pytest.raises(SourceError, match="last bound") if stuck else nullcontext():
            source._ask(200.0)
