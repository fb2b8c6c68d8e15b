import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.beliefs.queueing import mean_wait
from dvfsd.beliefs.request_time import RequestTime
from dvfsd.beliefs.tail import Tail


@pytest.mark.parametrize("utilisation", [0.2, 0.5, 0.8])
def test_one_server_waits_as_in_the_textbook_queue(utilisation):
    assert mean_wait(utilisation, 1, 1e-6) == pytest.approx(utilisation / (1 - utilisation), rel=1e-3)


@given(st.floats(0, 2), st.floats(0, 1), st.floats(1, 512), st.floats(1e-5, 1))
def test_more_load_never_waits_less_even_past_saturation(utilisation, more, servers, request_s):
    waits = [mean_wait(each, servers, request_s) for each in (utilisation, utilisation + more)]
    assert 0 <= waits[0] <= waits[1] * (1 + 1e-6) < np.inf


@pytest.mark.parametrize("gamma", [0.3, 1.0])
def test_the_answer_to_the_clock_is_learned(gamma):
    work, random = RequestTime(), np.random.default_rng(0)
    for clock in random.uniform(0.4, 1.0, 300):
        work.update(1.0, 500, 500 * 0.004 * clock**-gamma * random.lognormal(0, 0.05), clock)
    assert work.seconds(np.array([1.0, 0.5])) == pytest.approx([0.004, 0.004 * 2**gamma], rel=0.1)


@pytest.mark.parametrize("outside_s", [0.0, 0.2])
def test_time_that_ignores_the_clock_is_told_from_time_that_does(outside_s):
    tail, random = Tail(0.01), np.random.default_rng(0)
    for t, wait in random.uniform((0.004, 0.0), (0.012, 1.0), (200, 2)):
        row = np.array([1.0, t, t * wait])
        tail.update(1.0, row, row.dot([outside_s, 3.0, 4.0]) * random.lognormal(0, 0.1), 1000)
    assert tail.x[0] == pytest.approx(outside_s, abs=0.02)


@given(st.lists(st.tuples(*[st.floats(-14, 3).map(np.exp)] * 3, st.floats(1, 1e7)), min_size=1, max_size=30))
def test_the_covariance_stays_one_whatever_is_measured(readings):
    tail = Tail(0.01)
    for t, wait, measured_s, requests in readings:
        tail.update(1.0, np.array([1.0, t, t * wait]), measured_s, requests)
        assert np.isfinite(tail.x).all()
        assert (tail.P.diagonal() >= 0).all()
