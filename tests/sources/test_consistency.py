"""Pages that contradict themselves, and logs that could be misread."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import SourceSpec
from dvfsd.sources.catalogue import by_family, catalogue
from dvfsd.sources.exposition import Exposition
from dvfsd.sources.meaning import Meaning
from dvfsd.sources.nginx_format import pattern_of
from dvfsd.sources.running_count import RunningCount
from dvfsd.sources.selector import Selector
from dvfsd.sources.tally import Tally


def last_reading(page, seconds):
    """`page(n)` is the page after n requests, of which 200 come each second."""
    meaning = Meaning(SourceSpec("page", "t_seconds", histogram=True, target_s=0.05))
    exposition = Exposition(Selector("t_seconds"), histogram=True)
    return [meaning.reading(exposition.family([page(200 * now).encode()]), now) for now in range(seconds)][-1]


def summary(mean_s):
    quantiles = 't_seconds{quantile="0.5"} 0.005\nt_seconds{quantile="0.99"} 0.01\n'
    return lambda n: f"{quantiles}t_seconds_sum {n * mean_s}\nt_seconds_count {n}\n"


def histogram(mean_s=0.007, unbucketed=lambda n: 0):
    buckets = (
        't_seconds_bucket{{le="0.01"}} {0}\nt_seconds_bucket{{le="0.1"}} {0}\nt_seconds_bucket{{le="+Inf"}} {0}\n'
    )
    return lambda n: f"{buckets.format(n)}t_seconds_sum {n * mean_s}\nt_seconds_count {n + unbucketed(n)}\n"


def test_a_summary_that_fits_its_sum_is_taken_as_it_is():
    assert last_reading(summary(0.006), 200).quantile_s == 0.01


def test_a_summary_that_lags_its_sum_is_raised_and_one_that_never_follows_is_refused():
    assert last_reading(summary(0.02), 60).quantile_s == pytest.approx(0.02, rel=0.05)
    with pytest.raises(SourceError, match="whole life"):
        last_reading(summary(0.02), 200)


def test_a_summary_whose_sum_shows_a_miss_is_refused_at_once():
    with pytest.raises(SourceError, match="whole life"):
        last_reading(summary(0.08), 10)


def test_a_histogram_may_be_a_few_requests_behind_its_count_but_may_not_lose_them():
    assert last_reading(histogram(unbucketed=lambda n: n // 200 % 2 * 15), 100).total == 200
    with pytest.raises(SourceError, match=r"\+Inf bucket lacks"):
        last_reading(histogram(unbucketed=lambda n: n // 100), 100)


def test_buckets_that_cannot_add_up_to_the_sum_are_refused():
    with pytest.raises(SourceError, match="more than its buckets allow"):
        last_reading(histogram(mean_s=0.07), 10)


@given(st.lists(st.integers(0, 10**7), min_size=2, max_size=50, unique=True), st.sampled_from(",' _\u202f"))
def test_digits_may_be_grouped(counts, mark):
    texts = [f"{count:,}".replace(",", mark) for count in sorted([*counts, max(counts)])]
    assert RunningCount().gain(texts) == max(counts) - min(counts)


@pytest.mark.parametrize(
    ("counts", "gain"),
    [
        ("1000 1010 5 1020 1030", 30),
        ("100 102 101 103", 3),
        ("0 50 100 0 50 100 0 50 100 0 50", 350),
        ("0 500 1000 0 500 1000 0 1000", 3000),
        ("100 200 5000 300 400", 300),
        ("100 200 5000 5100", 5000),
        ("990 1.010 1.030", 40),
        ("0.500 1.250", 0.75),
    ],
)
def test_only_progress_is_work(counts, gain):
    assert RunningCount().gain(counts.split()) == gain


@pytest.mark.parametrize("workers", [2, 3])
def test_several_workers_counts_are_refused(workers):
    with pytest.raises(SourceError, match="several workers"):
        RunningCount().gain([str(step * (10 + 20 * worker)) for step in range(1, 9) for worker in range(workers)])


def test_nginxs_own_messages_are_no_requests():
    spec = SourceSpec(
        "log", histogram=True, pattern=pattern_of("$status $request_time"), unit_s=1.0, only_requests=True
    )
    error = b"2026/03/01 10:00:00 [error] 29#29: *7 open() failed"
    reading = Tally(spec).reading([b"200 0.007", *[error] * 200, b"2026-03-01T10:00:00Z stderr F panic", b"torn"])
    assert (reading.total, reading.unread) == (1, 1)


@pytest.mark.parametrize("line", [{"a": {"b.c_ms": 7}}, {"a.b": {"c_ms": 7}}, {"a": 1, "a.b.c_ms": 7}])
def test_a_dot_may_be_part_of_a_key(line):
    reading = Tally(SourceSpec("log", histogram=True, field="a.b.c_ms")).reading([json.dumps(line).encode()])
    assert reading.sum_s == pytest.approx(0.007)


@pytest.mark.parametrize(
    ("name", "is_proposed"),
    [("http_cx_length_seconds", False), ("backup_duration_seconds", False), ("http_rq_time_seconds", True)],
)
def test_only_a_time_that_a_caller_waits_for_is_proposed(name, is_proposed):
    before, after = (by_family([histogram()(n).replace("t_seconds", name).encode()]) for n in (100, 200))
    assert [entry.grounded for entry in catalogue(SourceSpec("page"), before, after, 1.0, None)] == [is_proposed]
