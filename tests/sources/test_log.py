from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd import ConfigError
from dvfsd.backend import SourceSpec
from dvfsd.errors import SourceError
from dvfsd.models.tail import Tail
from dvfsd.sources.ffmpeg import Progress
from dvfsd.sources.follow import Lines
from dvfsd.sources.tally import Tally
from harness import LATENCY, damaged, source_of

NGINX = """log_format = '$remote_addr [$time_local] "$request" $upstream_addr $request_time "$http_user_agent"'"""


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def test_each_new_line_counts_once_through_rotation_and_truncation(tmp_path):
    (log := tmp_path / "log").write_text("history\nhalf an old")
    with closing(source_of(tmp_path, 'source = "log:log"')) as source:
        assert source.poll(0).restarted
        append(log, " line\none\ntw")
        assert source.poll(1).total == 1
        append(old := log.rename(tmp_path / "log.1"), "o\n")
        assert source.poll(2).total == 1
        append(log, "three\n")
        append(old, "four\n")
        assert source.poll(3).total == 2
        log.write_text("emptied, and longer already\nthan before\n")
        assert (source.poll(4).total, source.poll(99).total) == (2, 0)


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        (NGINX, '::1 [20/Dec/2026:09:00:00 +0000] "GET /a 9.999 b" 10.0.0.1:80, 10.0.0.2:80 {s:.3f} "x 1.5"'),
        ('field = "http.duration_ms"', '{{"http": {{"duration_ms": {ms}}}}}'),
        ('field = "request_time"', '{{"request_time": "{s}"}}'),
        ('field = "latency"', '{{"latency": "{ms}ms"}}'),
        ("pattern = 'took (\\d+)'\nmetric_unit = 'ms'", "é took {ms} in all"),
    ],
)
def test_latencies_are_found_and_judged_exactly(tmp_path, keys, line):
    (log := tmp_path / "log").touch()
    with closing(source_of(tmp_path, f'source = "log:log"\n{keys}', LATENCY)) as source:
        source.poll(0)
        append(log, "".join(line.format(ms=ms, s=ms / 1000) + "\r\n" for ms in (7, 50, 51)) + "noise\n")
        reading = source.poll(1)
    assert (reading.total, Tail(0.05).late(reading, 0), reading.sum_s) == (3, 1, pytest.approx(0.108))


@pytest.mark.parametrize(
    ("keys", "cause"), [('field = "took"', "metric_unit"), ('field = "tok"', "none of the last")]
)
def test_lines_that_cannot_be_interpreted_are_reported(tmp_path, keys, cause):
    (log := tmp_path / "log").touch()
    with closing(source_of(tmp_path, f'source = "log:log"\n{keys}', LATENCY)) as source:
        source.poll(0)
        append(log, '{"took": 7}\n' * 100)
        with pytest.raises(SourceError, match=cause):
            source.poll(1)


@pytest.mark.parametrize("keys", ["", "pattern = 'x'", "log_format = '$status'", "pattern = '('"])
def test_a_latency_needs_to_be_told_where_it_is(tmp_path, keys):
    with pytest.raises(ConfigError):
        source_of(tmp_path, f'source = "log:log"\n{keys}', LATENCY)


def test_a_pattern_may_hold_a_running_count():
    tally = Tally(SourceSpec("log:x", pattern=r"step (?P<count>\d+)"))
    assert tally.reading([b"step 10", b"loss", b"step 25", b"step 2", b"step 3"]).total == 16


@given(st.lists(st.binary(max_size=9).map(lambda chunk: chunk + b"\n" * (len(chunk) % 2))))
def test_lines_do_not_depend_on_where_the_chunks_end(chunks):
    lines = Lines()
    assert [line for chunk in chunks for line in lines.add(chunk)] == Lines().add(b"".join(chunks))


@given(damaged(b'{"a": {"t_ms": 12.5}}'), damaged(b"frame=12"))
def test_damaged_lines_give_sound_counts_or_a_source_error(line, progress):
    for keys in ({"field": "a.t_ms"}, {"pattern": r"(\S+)}}", "unit_s": 1.0}):
        with suppress(SourceError):
            reading = Tally(SourceSpec("log:x", histogram=True, target_s=0.05, **keys)).reading([line])
            assert reading.total in (0, 1) and reading.sum_s >= 0
    (frames := Progress(None)).reading([b"frame=1"])
    assert frames.reading([progress]).total >= 0
