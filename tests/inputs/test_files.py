"""Tables and traces as people save them."""

import os
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd import ConfigError
from dvfsd.config.power_table import read_power_table
from dvfsd.inputs.trace import read_trace

TABLE = "freq_khz,busy_watts,idle_watts\n800000,10.5,2\n2400000,30.25,2.5\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "file.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return path

    return save


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace("\n", "\r\n"),
        TABLE.upper().replace(",", "\t"),
        TABLE.replace(",", ";").replace(".", ","),
        "Café rack, March\n\n" + TABLE.replace("\n", "\n,,\n\n"),
        'note,Idle Watts,Frequency (GHz),Busy (W)\nx,"2,5","2,4",30.25 W\n,2,"0,8",10.5 W\n',
        "freq;busy_watts;idle_watts\n800 MHz;10,5;2\n2,4 GHz;30,25;2,5\n",
        "freq_khz;busy_watts;idle_watts\n800.000;10,5;2\n2.400.000;30,25;2,5\n",
    ],
)
def test_every_form_gives_the_same_table(saved, text, encoding):
    assert read_power_table(saved(text, encoding)) == ((800_000, 2_400_000), (10.5, 30.25), (2, 2.5))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.replace("00000,", "00,"), "line 2: .* looks like MHz"),
        (TABLE.replace("freq_khz", "frequency"), "has no unit"),
        (TABLE.replace("10.5", "10,5"), "more cells than the header"),
        ("freq_mhz;busy_watts;idle_watts\n800;1,250;1\n900;2;1\n", "decimals or thousands"),
        (TABLE.replace("10.5", "low"), "line 2: busy_watts 'low' is not a number"),
        (TABLE.replace("2400000", "800000"), "listed twice"),
        (TABLE.replace("10.5", "1"), "include idle_watts"),
        (TABLE.replace(",2\n", ",\n"), "only some rows"),
        (TABLE.replace("idle_", "sleep_"), "no idle_watts column"),
        (TABLE.split("\n", 1)[1], "no header"),
    ],
)
def test_nothing_is_misread_silently(saved, text, cause):
    with pytest.raises(ConfigError, match=cause):
        read_power_table(saved(text))


def test_unmeasured_idle_power_is_filled_in_so_that_no_step_looks_wasteful(saved):
    khz, busy, idle = read_power_table(saved("freq_mhz,busy_watts,idle_watts\n1000,17,\n2000,23,\n3000,35,\n"))
    costs = [(b - i) / f for f, b, i in zip(khz, busy, idle, strict=True)]
    assert costs[0] == pytest.approx(min(costs))


@pytest.mark.parametrize(
    "text",
    [
        "time_s,value\n5,1\n6,2.5\n9,0\n",
        "Time (ms);Requests\n0;1\n1000;2,5\n4000;0\n",
        "timestamp,value,host\n2026-03-01T00:00:00Z,1,a\n2026-03-01T01:00:01+01:00,2.5,a\n2026-03-01T00:00:04z,0,a\n",
        "time,load\n2026-03-01 23:59:59,1\n2026-03-02 00:00:00,2.5\n2026-03-02 00:00:03,0\n",
    ],
)
def test_traces_take_iso_times_and_uneven_steps(saved, text):
    assert read_trace(saved(text)) == ((0, 1, 4), (1, 2.5, 0), 6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,value\n01/02/2026,1\n02/02/2026,2\n", "day or the month"),
        ("time,value\n0,1\n1,2\n", "has no unit"),
        ("time_s,value\n1,1\n1,2\n", "not after the row above"),
        ("time_s,a,b\n0,1,1\n1,2,2\n", "name that column value"),
        ("time_s,value\n0,1%\n1,2\n", "only some values"),
        ("time,value\n2026-03-01T00:00Z,1\n2026-03-01T01:00,2\n", "time zone"),
    ],
)
def test_doubtful_traces_are_refused(saved, text, cause):
    with pytest.raises(ConfigError, match=cause):
        read_trace(saved(text))


@given(st.integers(0, len(TABLE)), st.binary(max_size=6) | st.text('.,;"\n-e09', max_size=6).map(str.encode))
def test_a_damaged_table_is_valid_or_refused(saved, at, damage):
    with suppress(ConfigError):
        khz, busy, idle = read_power_table(saved(TABLE[:at].encode() + damage + TABLE[at:].encode()))
        assert list(khz) == sorted(set(khz))
        assert all(b >= i >= 0 for b, i in zip(busy, idle, strict=True))


def test_a_fifo_is_refused_at_once(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ConfigError, match="not a regular file"):
        read_trace(tmp_path / "pipe")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2026/03/14 09:00:00", "2026/3/14 9:01:30"),
        ("14.03.2026 09:00", "14.03.2026 09:01:30"),
        ("3/14/2026 11:59:00 PM", "3/15/2026 12:00:30 AM"),
        ("14/Mar/2026:09:00:00 +0000", "14/Mar/2026:10:01:30 +0100"),
        ("2026-03-14 09:00:00 UTC", "2026-03-14 09:01:30 UTC"),
        ("01/02/2026 09:00:00", "01/02/2026 09:01:30"),
    ],
)
def test_dates_as_dashboards_write_them(tmp_path, first, second):
    (tmp_path / "t.csv").write_text(f"Time,value\n{first},1\n{second},2\n")
    assert read_trace(tmp_path / "t.csv").starts_s == (0, 90)


def test_dates_whose_order_cannot_be_told_are_refused(tmp_path):
    (tmp_path / "t.csv").write_text("time,value\n01/02/2026,1\n02/02/2026,2\n")
    with pytest.raises(ConfigError, match="day or the month first"):
        read_trace(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "time,load\nmin,req/s\n0,10\n1,40\n2,20\n",
        "time_s,value\n[s],[-]\n0,10\n60,40\n120,20\n",
        "time_s,host,requests\n0,10.0.0.1,10\n60,10.0.0.1,40\n120,10.0.0.1,20\n",
        "time_s,value\n-60,NaN\n0,10\n30,\n60,40\n90,null\n120,20\n",
    ],
)
def test_a_trace_may_have_units_gaps_and_another_name_for_its_values(tmp_path, text):
    (path := tmp_path / "trace.csv").write_text(text)
    assert read_trace(path)[:2] == ((0, 60, 120), (10, 40, 20))


@pytest.mark.parametrize(
    "text",
    [
        "freq,busy,idle\nMHz,mW,(W)\n1000,20000,5\n2000,50000,5\n",
        "freq_mhz,power,idle_watts\n1000,20,5\n1500,NaN,5\n1700,,\n2000,50,5\n",
    ],
)
def test_so_may_a_power_table(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    assert read_power_table(path) == ((1e6, 2e6), (20, 50), (5, 5))


def test_a_unit_that_is_not_known_is_not_passed_over(tmp_path):
    (path := tmp_path / "table.csv").write_text(
        "freq_mhz,busy_watts,idle_watts\nMHz,BTU,W\n1000,20,5\n2000,50,5\n"
    )
    with pytest.raises(ConfigError, match="'btu' under busy_watts"):
        read_power_table(path)


@pytest.mark.slow
def test_a_long_trace_takes_a_few_times_its_size_and_keeps_its_mean(tmp_path, monkeypatch):
    monkeypatch.setattr("dvfsd.inputs.trace._MOST_POINTS", 1000)
    (path := tmp_path / "t.csv").write_text("time_s,value\n" + "".join(f"{k},{k % 4}.5\n" for k in range(200_000)))
    tracemalloc.start()
    trace = read_trace(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 8 * path.stat().st_size
    assert (set(trace.values), trace.length_s) == ({2.0}, 200_000)
