from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.core import units
from dvfsd.core.units import CELSIUS, DURATION_S, FREQUENCY_KHZ, PERCENT, RATE_PER_S, WATTS, percent


@pytest.mark.parametrize(
    ("kind", "texts", "value"),
    [
        (FREQUENCY_KHZ, ["2.4GHz", "2.4 GHz", " 2,4 ghz ", "2400\u00a0MHZ", "2 400 000 kHz", "2.4e9Hz"], 2.4e6),
        (PERCENT, ["5%", "5 %", "5,0\u202f%"], 0.05),
        (DURATION_S, ["50ms", "50 MS", "0.05s", "50000µs", "50000μs", ".05 s"], 0.05),
        (WATTS, ["150W", "0.15 kW"], 150),
        (RATE_PER_S, [30, 30.0, "30", "30/s", "1800 / min"], 30),
        (CELSIUS, ["85C", "85 °C"], 85),
    ],
)
def test_spellings_agree(kind, texts, value):
    assert [kind(text) for text in texts] == pytest.approx([value] * len(texts))


@pytest.mark.parametrize(
    ("kind", "value", "cause"),
    [
        (FREQUENCY_KHZ, 1800, "has no unit"),
        (FREQUENCY_KHZ, "1,800 MHz", "decimals or thousands"),
        (FREQUENCY_KHZ, "1800 GHz", "is not between"),
        (PERCENT, 0.05, "has no unit"),
        (DURATION_S, "5 parsecs", "unknown unit"),
        (RATE_PER_S, True, "is not a rate"),
        (RATE_PER_S, float("nan"), "is not a rate"),
        (RATE_PER_S, -1, "is not between"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(kind, value, cause):
    with pytest.raises(ValueError, match=cause):
        kind(value)


@given(st.floats(1e-5, 1e6))
def test_what_is_shown_reads_back(seconds):
    assert DURATION_S(DURATION_S.show(seconds)) == pytest.approx(seconds, rel=0.006)


@given(st.text("0123456789.,e-+ msh_²٣'"))
def test_any_text_gives_a_value_in_range_or_a_value_error(text):
    with suppress(ValueError):
        assert DURATION_S.least <= DURATION_S(text) <= DURATION_S.most


@given(st.frozensets(st.integers(0, 600)))
def test_cpu_lists_round_trip(cpus):
    assert units.parse_cpus(units.show_cpus(cpus)) == units.parse_cpus(sorted(cpus)) == cpus


@pytest.mark.parametrize("text", ["3-1", "a", "-1", "0-99999", "1.5"])
def test_bad_cpu_lists_are_refused(text):
    with pytest.raises(ValueError, match="not a CPU number"):
        units.parse_cpus(text)


@given(st.floats(0, 50))
def test_a_percentage_is_never_written_with_an_exponent(ratio):
    assert "e" not in percent(ratio)
    assert float(percent(ratio).removesuffix(" %")) == pytest.approx(100 * ratio, rel=0.05, abs=1e-4)
