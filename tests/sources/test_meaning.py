from dataclasses import replace

import pytest

from dvfsd.core.errors import SourceError
from dvfsd.core.histogram import LateCounter
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.sources.exposition import Exposition
from dvfsd.sources.meaning import Meaning
from dvfsd.sources.selector import Selector
from dvfsd_sim.sources import AppSource
from harness import scenario, simulated, state


def readings(pages, name, gap_s=1.0, **keys):
    spec = SourceSpec("page", name, **keys)
    meaning, exposition = Meaning(spec), Exposition(Selector(name), histogram=spec.histogram)
    return [meaning.reading(exposition.family([page.encode()]), k * gap_s) for k, page in enumerate(pages)]


def totals(*pages, **keys):
    return ["restart" if r and r.restarted else r and r.total for r in readings(pages, "a", **keys)]


def histogram(name, bounds, latencies, labels=""):
    counts = ((le, sum(latency <= float(le) for latency in latencies)) for le in (*bounds, "+Inf"))
    return "".join(f'{name}_bucket{{{labels}le="{le}"}} {count}\n' for le, count in counts)


def late(page, name, **keys):
    reading = readings([page([]), page([7, 7, 7, 80])], name, histogram=True, **{"target_s": 0.05, **keys})[1]
    return reading.total, LateCounter(0.05).late(reading, 0.0)


def test_a_reset_is_believed_the_second_time_and_a_torn_read_never():
    assert totals("a 100", "a 110", "a 2", "a 5", "a 9") == ["restart", 10, None, "restart", 4]
    assert totals("a 100", "a 110", "a 1", "a 130") == ["restart", 10, None, 20]


def test_a_series_that_vanishes_and_returns_is_not_counted_again():
    both = 'a{n="1"} 10\na{n="2"} 500'
    assert totals(both, 'a{n="1"} 10', both, both + '\na{n="3"} 2') == ["restart", 0, 0, 2]


def test_a_series_that_appears_with_a_long_past_is_not_a_burst_of_work():
    pages = ['a{n="1"} 0', 'a{n="1"} 500', 'a{n="1"} 1000\na{n="2"} 9e6', 'a{n="1"} 1500\na{n="2"} 9000500']
    assert totals(*pages) == ["restart", 500, "restart", 1000]
    assert totals(*pages[:2], 'a{n="1"} 500\na{n="2"} 2000') == ["restart", 500, 2000]


def test_workers_that_take_turns_to_answer_are_named_and_rare_restarts_are_not():
    pages = [f"a {k + 500 * (k % 2)}" for k in range(10)]
    with pytest.raises(SourceError, match=r"keeps falling.*multiprocess"):
        totals(*pages)
    assert totals(*pages, gap_s=60.0)[-1] == 2


@pytest.mark.parametrize(
    ("name", "head", "scale", "keys"),
    [
        ("t_milliseconds", "", 1, {}),
        ("t_us", "", 1e3, {}),
        ("t_nanoseconds", "", 1e6, {}),
        ("t", "# UNIT t milliseconds\n", 1, {}),
        ("t", "", 1, {"unit_s": 1e-3}),
        ("t_seconds", "", 1, {"unit_s": 1e-3}),
        ("t", "", 1e-3, {}),
    ],
)
def test_the_unit_comes_from_the_key_the_metadata_or_the_name(name, head, scale, keys):
    bounds = [f"{bound * scale:g}" for bound in (0, 5, 50, 1000)]
    assert late(lambda ms: head + histogram(name, bounds, [x * scale for x in ms]), name, **keys) == (4, 1)


@pytest.mark.parametrize(
    ("page", "cause"),
    [
        (histogram("t", (0.5, 10, 60000), []), "metric_unit"),
        ("# UNIT t bytes\n" + histogram("t", (0.01, 1), []), "measures bytes"),
        (histogram("t", (0.1, 1), []), "cannot show what is later than 50 ms"),
        (histogram("t", (0, 0.1), []), "cannot show"),
        (histogram("t", (0.001, 0.01), []), "cannot show"),
        (histogram("t", (0.01, 1), [1], 'a="1",') + histogram("t", (0.1, 1), [1], 'a="2",'), "cannot show"),
        (histogram("t", (), [1]), "native histogram"),
        ("# TYPE t histogram\nt {count:1,sum:2,schema:0}", "native histogram"),
        ("# TYPE t gaugehistogram\n" + histogram("t", (0.01, 1), []), "gauge histogram"),
        ('t_bucket{le="0.01"} 1\nt_bucket{le="0.1"} 1', r"\+Inf"),
        ("# TYPE t gauge\nt 0.1", "is a gauge"),
        ('t{quantile="0.5"} 1\nt_count 1', r"lacks the quantile 0.99 \(it has 0.5\); switch on"),
        ("# TYPE t summary\nt_count 1\nt_sum 1", "it has none"),
        ('t{quantile="0.99"} 1', "metric_unit"),
    ],
)
def test_what_cannot_be_interpreted_is_refused_with_its_cause(page, cause):
    with pytest.raises(SourceError, match=cause):
        readings([page], "t", histogram=True, target_s=0.05)


def test_a_unit_inside_the_name_is_asked_about_and_a_word_that_only_looks_like_one_is_not():
    def read(name):
        return readings([histogram(name, (0.05, 10, 100), [])], name, histogram=True, target_s=0.05)

    with pytest.raises(SourceError, match="metric_unit"):
        read("latency_milliseconds_by_route")
    assert read("microservice_latency")[0].restarted


def test_a_gauge_is_not_a_counter():
    with pytest.raises(SourceError, match="is a gauge"):
        totals("# TYPE a gauge\na 1")


def test_unlike_buckets_are_combined_as_each_would_be_read_alone():
    def page(ms):
        routes = {'r="a",': (50, 200), 'r="b",': (10, 70, 100)}
        return "".join(histogram("t_ms", bounds, ms, route) for route, bounds in routes.items())

    assert late(page, "t_ms") == (8, 2)


def test_victoria_metrics_ranges_are_not_cumulative_and_appear_as_they_fill():
    def page(ms):
        ranges = {"6.8...7.7": 1 + ms.count(7), "77.4...87.9": ms.count(80)}
        return "".join(f't_ms_bucket{{vmrange="{span}"}} {count}\n' for span, count in ranges.items() if count)

    assert late(page, "t_ms") == (4, 1)


def test_a_summary_gives_the_slowest_of_its_series_that_had_requests():
    def page(n):
        rows = {"a": (0.02, n), "b": (0.03, n), "stale": (9, 1), "empty": ("NaN", 0)}
        return "".join(
            f't_seconds{{r="{r}",quantile="0.99"}} {q}\nt_seconds_count{{r="{r}"}} {c}\n'
            for r, (q, c) in rows.items()
        )

    reading = readings([page(1), page(6)], 't_seconds{quantile="0.99"}', histogram=True)[1]
    assert (reading.total, reading.quantile_s) == (10, 0.03)


@pytest.mark.slow
def test_a_quantile_that_lags_by_two_minutes_is_held_gently(monkeypatch):
    poll = AppSource.poll

    def as_summary(source, now):
        if (reading := poll(source, now)) and reading.total:
            window = sorted(source._app.latencies_s[-120 * 120 :])
            return Reading(reading.total, quantile_s=window[int(0.99 * len(window))], lag_s=120.0)
        return reading

    monkeypatch.setattr(AppSource, "poll", as_summary)
    chosen = scenario("web", seconds=600, load={"shape": "steady", "peak": 0.3, "request_s": 0.01})
    with simulated(replace(chosen, governor="performance")) as (cycle, plant, run):
        flat_out = run(1)[0]
        run(200)
        known, (watts, _) = len(plant.app.latencies_s), run(400)
        assert state(cycle) == "met"
    assert sum(s > 0.05 for s in plant.app.latencies_s[known:]) < 0.01 * (len(plant.app.latencies_s) - known)
    assert watts < 0.92 * flat_out
