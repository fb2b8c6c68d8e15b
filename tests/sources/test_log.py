import json
import re
from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd import ConfigError
from dvfsd.core.errors import SourceError
from dvfsd.core.histogram import LateCounter
from dvfsd.core.readings import SourceSpec
from dvfsd.sources.ffmpeg import Progress
from dvfsd.sources.follow import Lines
from dvfsd.sources.nginx_format import pattern_of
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
    assert (reading.total, LateCounter(0.05).late(reading, 0), reading.sum_s) == (3, 1, pytest.approx(0.108))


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


def read(tmp_path, keys, *lines):
    (log := tmp_path / "log").touch()
    with closing(source_of(tmp_path, f'source = "log:log"\n{keys}', LATENCY)) as source:
        source.poll(0)
        append(log, "".join(f"{line}\n" for line in lines))
        reading = source.poll(1)
    return reading.total, pytest.approx(reading.sum_s), reading.unread


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("1m0.002s", 60.002), ("1h2m3s", 3723), ("PT1M0.5S", 60.5), ("PT0.007S", 0.007), ("0.1, 0.2 : 0.3", 0.6)],
)
def test_times_are_read_as_go_java_and_nginx_write_them(tmp_path, text, seconds):
    assert read(tmp_path, 'field = "request_time"', f'{{"request_time": "{text}"}}') == (1, seconds, 0)


@pytest.mark.parametrize(
    ("keys", "good", "unreadable", "other"),
    [
        ('field = "t_ms"', '{"t_ms": 7}', ['{"t_ms": "slow"}', '{"t_ms": 9', "x" * 70_000], '{"t_ms": "-"}'),
        ("pattern = 'took (\\d+)ms ok'\nmetric_unit = 'ms'", "took 7ms ok", ["took 1.2s ok"], "took 9ms failed"),
        ("log_format = '$status $request_time'", "200 0.007", ["200 -", "torn"], ""),
    ],
)
def test_a_request_that_cannot_be_read_is_counted_and_another_kind_of_line_is_not(
    tmp_path, keys, good, unreadable, other
):
    assert read(tmp_path, keys, good, *unreadable, other) == (1, 0.007, len(unreadable))


def cri(text, stream="stdout", ended=True):
    return f"2026-03-01T10:00:00.123456789+01:00 {stream} {'F' if ended else 'P'} {text}"


def docker(text, stream="stdout", ended=True):
    return json.dumps({"log": text + "\n" * ended, "stream": stream, "time": "2026-03-01T10:00:00.1Z"})


@pytest.mark.parametrize("wrap", [cri, docker])
@given(st.integers(1, 19))
def test_a_containers_line_is_joined_wherever_it_was_split(wrap, at):
    line, tally = '{"a b": 1,"t_ms": 70}', Tally(SourceSpec("log:x", histogram=True, field="t_ms"))
    parts = [wrap(line[:at], ended=False), wrap('{"t_ms": 5}', "stderr"), wrap(line[at:])]
    readings = [tally.reading([part.encode()]) for part in parts]
    assert [(each.total, each.sum_s, each.unread) for each in readings] == [(0, 0, 0), (1, 0.005, 0), (1, 0.07, 0)]


def test_a_pattern_that_was_written_for_the_wrapping_still_fits(tmp_path):
    assert read(tmp_path, "pattern = 'stdout F took (\\S+)'", cri("took 7ms")) == (1, 0.007, 0)


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        (
            """log_format m escape=json '$host [$time_local] '  # who\n  '"$request" ' "$request_time";""",
            '::1 [01/Mar/2026:10:00:00 +0000] "GET /9.999 HTTP/1.1" 0.007',
        ),
        ("'$time_local $request_time'", "01/Mar/2026:10:00:00 +0000 0.007"),
        ("$request $http_user_agent $request_time $status", "GET / HTTP/1.1 curl 9.999 200 0.007 200"),
        ('"$request" "$request_time"', '"GET / HTTP/1.1" "0.007"'),
        ("'$status' '$request_time'", "'200' '0.007'"),
    ],
)
def test_an_nginx_format_is_taken_as_it_stands(tmp_path, log_format, line):
    assert read(tmp_path, f"log_format = {json.dumps(log_format)}", line) == (1, 0.007, 0)


def test_a_format_in_which_the_time_cannot_be_found_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="quotes"):
        read(tmp_path, "log_format = '$request $request_time $http_user_agent'")


@given(damaged(b"""log_format a '$time_local "$request" ' '${request_time}s $x';"""))
def test_any_format_gives_a_pattern_or_a_reason(text):
    with suppress(ValueError):
        assert re.compile(pattern_of(text.decode(errors="replace"))).groups <= 1


def test_sound_alone_names_the_missing_video():
    reports = [b"out_time_us=500000", b"progress=continue"] * 5
    with pytest.raises(SourceError, match="no video"):
        Progress(None).reading(reports)
    assert Progress("seconds").reading(reports).restarted
