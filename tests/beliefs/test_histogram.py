import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.core.histogram import LateCounter, quantile_s, slower_share
from dvfsd.core.readings import Reading

BOUNDS = (0.01, 0.025, 0.05, 0.1)


@given(st.floats(0.003, 0.03), st.floats(0.01, 0.1))
def test_an_exponential_tail_is_interpolated_exactly(mean_s, latency_s):
    shares = [math.exp(-bound / mean_s) for bound in BOUNDS]
    share = slower_share(BOUNDS, shares, latency_s)
    assert share == pytest.approx(math.exp(-latency_s / mean_s), rel=1e-6)
    assert quantile_s(BOUNDS, shares, share) == pytest.approx(latency_s, abs=1e-4)


def test_requests_that_all_fall_in_the_targets_bucket_are_not_presumed_on_time():
    assert LateCounter(0.04).late(Reading(100, False, 0, BOUNDS, (100, 100, 0, 0)), 0) == 100


@pytest.mark.parametrize(("target_s", "late"), [(0.05, 3), (0.1, 1), (5.0, 1)])
def test_a_target_on_or_beyond_a_bound_is_counted_exactly(target_s, late):
    assert LateCounter(target_s).late(Reading(100, False, 0, BOUNDS, (50, 10, 3, 1)), 0) == late
