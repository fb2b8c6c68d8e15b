import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.openmetrics.exposition import generate_latest as open_metrics
from prometheus_client.parser import text_string_to_metric_families

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import SourceSpec
from dvfsd.sources.catalogue import by_family, catalogue
from dvfsd.sources.exposition import MOST_SERIES, Exposition
from dvfsd.sources.meaning import Meaning
from dvfsd.sources.selector import Selector
from harness import damaged

PAGE = b"""# HELP hits_total hits_total 99
hits_total{code="200",path="/a} 5"} 1 1700000000
hits_total{code="500"} 2e1 # {trace="x"} 7
hits_total 300\r
hits_total_bytes 4000
cache_hits_total 50000
hits_created 1.7e9
# EOF
"""


def values(page, selector, histogram=False):
    return Exposition(Selector(selector), histogram=histogram).family([page]).values


def counted(page, selector):
    family = Exposition(Selector(selector), histogram=False).family([page])
    return Meaning(SourceSpec("page")).lifetime(family).total


@pytest.mark.parametrize(
    ("selector", "total"),
    [
        ("hits_total", 321),
        ("hits", 321),
        ('hits_total{code="200"}', 1),
        ('hits_total{code!="200"}', 320),
        ("hits_total{code=~'[25]..', path=''}", 20),
        ('hits_total{code!~"5|.+00"}', 300),
    ],
)
def test_matching_series_are_summed(selector, total):
    assert counted(PAGE, selector) == total


@given(
    st.dictionaries(st.text(st.characters(codec="utf-8"), max_size=8), st.integers(0, 10**9), min_size=1),
    st.booleans(),
)
def test_reads_whatever_prometheus_client_writes(counts, use_open_metrics):
    registry = CollectorRegistry()
    counter = Counter("jobs", "jobs_total 1", ["kind"], registry=registry)
    for kind, count in counts.items():
        counter.labels(kind).inc(count)
    page = (open_metrics if use_open_metrics else generate_latest)(registry)
    assert counted(page, "jobs_total") == sum(counts.values())


LABELS = st.dictionaries(st.sampled_from("abc"), st.text(st.characters(codec="utf-8"), max_size=6), min_size=1)


@given(LABELS, st.lists(st.floats(0, 20), max_size=9), st.integers(1, 40))
def test_agrees_with_prometheus_clients_parser_however_the_page_is_cut(labels, latencies, size):
    registry = CollectorRegistry()
    histogram = Histogram("t_seconds", "t_seconds_sum 9", labels, registry=registry).labels(**labels)
    for latency in latencies:
        histogram.observe(latency)
    page = generate_latest(registry)
    theirs = {
        (
            s.name[10:],
            tuple(sorted(i for i in s.labels.items() if i[0] != "le")),
            float(s.labels.get("le", 0)),
        ): s.value
        for s in next(text_string_to_metric_families(page.decode())).samples
    }
    ours = Exposition(Selector("t_seconds"), histogram=True).family(
        page[k : k + size] for k in range(0, len(page), size)
    )
    assert (ours.type, {series[:3]: value for series, value in ours.values.items()}) == ("histogram", theirs)


@pytest.mark.parametrize(
    ("line", "selector"),
    [
        ('{"http.server.requests","http.route"="/é"} 5', '{"http.server.requests", "http.route"="/é"}'),
        ('{ "é" , a="1", } 5 1700000000', '{__name__="é"}'),
        ('{a="1","my.count"} 5', "my.count"),
        ('\ufeff  n {a="x\\\\"}\t0x5', 'n{a="x\\\\"}'),
        ("# TYPE n histogram\nn_count 5\nn_sum 9", "n"),
        ('# TYPE n summary\nn{quantile="0.5"} 1\nn_count 5', "n"),
        ("# TYPE n gauge\nn 1\n# TYPE n_total counter\nn_total 5", "n_total"),
    ],
)
def test_whatever_the_formats_allow_is_read(line, selector):
    assert counted(line.encode(), selector) == 5


HISTOGRAMS = b"""# TYPE t_seconds histogram
t_seconds_bucket{a="1",le="0.01"} 1
t_seconds_bucket{a="1",le="0.1"} 2
t_seconds_bucket{a="1",le="+Inf"} 3
t_seconds_bucket{a="2",le="0.05"} 4
t_seconds_bucket{a="2",le="+Inf"} 5
t_seconds_sum 1
v_seconds_bucket{vmrange="1e-03...2e-03"} 4
s_seconds{quantile="0.99"} 0.5
s_seconds_count 7
"""


@given(damaged(PAGE + HISTOGRAMS), st.sampled_from(["hits", "t_seconds", "v_seconds", "s_seconds"]))
def test_a_damaged_page_gives_sound_counts_or_a_source_error(page, name):
    spec = SourceSpec("page", name, name != "hits", target_s=0.05)
    with suppress(SourceError):
        reading = Meaning(spec).lifetime(Exposition(Selector(name), histogram=spec.histogram).family([page]))
        assert all(0 <= count < math.inf for count in (reading.total, *reading.slower))
    families = by_family([page])
    assert all(entry.problem or entry.digest.kind for entry in catalogue(spec, families, families, 1.0, None))


@given(damaged(b'{"a.b",c=~"d|e",f!="g"}'))
def test_a_damaged_selector_has_a_name_or_is_refused(text):
    with suppress(ValueError):
        assert Selector(text.decode()).name


@pytest.mark.parametrize("line", [b"a NaN", b"a -1", b"a +Inf", b"a", b'a{b="c} 1', b"b 1", b"a 1_0", b"a 1\na 2"])
def test_a_line_that_is_no_count_is_an_error(line):
    with pytest.raises(SourceError):
        counted(line + b"\n", "a")


def test_the_limit_on_series_applies_after_the_selector():
    page = b"".join(b'a{n="%d"} 1\n' % n for n in range(MOST_SERIES + 1))
    assert (counted(page, 'a{n="7"}'), counted(page, 'a{n=~"7."}')) == (1, 10)
    with pytest.raises(SourceError, match="narrow it"):
        values(page, "a")


@pytest.mark.parametrize(
    ("other", "selector"),
    [
        ('other{a="b"} 1', "a"),
        ("http_a_total 1", "a"),
        ("a_total_bytes 1", "a"),
        ('{"other.a",job="api"} 1', "a"),
        ('other{job="api"} 1', 'a{job="api"}'),
        ('a{job="db"} 1', 'a{job="api"}'),
    ],
)
def test_only_lines_with_both_the_name_and_the_label_are_parsed(monkeypatch, other, selector):
    parsed, take, others = [], Exposition._take, f"{other}\n" * 50
    monkeypatch.setattr(Exposition, "_take", lambda *call: parsed.append(call[1]) or take(*call))
    assert counted(f'{others}a{{job="api"}} 7\n{others}'.encode(), selector) == 7
    assert parsed == [b'a{job="api"} 7']


@given(
    st.lists(
        st.tuples(st.sampled_from(["a", "a_total", "ba", "a_b", "a.b"]), st.sampled_from("ax"), st.booleans()),
        unique_by=lambda line: line[:2],
    ),
    st.sampled_from(["", " ", "\t"]),
)
def test_skipping_lines_loses_none_that_match(lines, indent):
    page = "".join(
        indent + (f'{{k="{value}","{name}"}} 1\n' if quoted else f'{name}{{k="{value}"}} 1\n')
        for name, value, quoted in lines
    )
    own = [value for name, value, _ in lines if name in ("a", "a_total")]
    for selector, count in (("a", len(own)), ('a{k="a"}', own.count("a"))):
        assert len(values(f'{page}a_sum{{k="a"}} 1'.encode(), selector)) == count + 1


def test_a_long_line_is_read_whole():
    assert counted(b'a{b="%b"} 123456\n' % (b"x" * 50_000), "a") == 123456
