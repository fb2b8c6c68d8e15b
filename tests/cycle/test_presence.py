import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.core.arrays import fair_shares
from dvfsd.cycle.observe.presence import ROUNDING_S, TimeAccount

SECONDS = st.lists(st.floats(0, 0.1), min_size=4, max_size=4).map(np.array)


@given(st.floats(0, 0.5), SECONDS)
def test_fair_shares_are_even_and_add_up(amount, room):
    shares = fair_shares(amount, room)
    assert shares.sum() == pytest.approx(min(amount, room.sum()), abs=1e-9)
    assert ((shares == room) | (shares == shares.max())).all()


@given(st.lists(st.tuples(SECONDS, SECONDS, SECONDS, st.floats(0, 0.2)), min_size=1, max_size=8))
def test_each_cpus_time_is_accounted_for_to_within_its_rounding(steps):
    account, left_s = TimeAccount(4), np.zeros(4)
    for busy_s, *programs_s, unplaced_s in steps:
        seconds = np.array(programs_s)
        others_s = account.reconcile(seconds, np.array([unplaced_s, 0.0]), busy_s, np.zeros(4))
        left_s += busy_s - seconds.sum(axis=0) - others_s
        assert min(seconds.min(), others_s.min()) >= -1e-9
    assert abs(left_s).max() <= ROUNDING_S + 1e-6


def test_the_ticks_of_proc_stat_make_no_bystander():
    account, ticks = TimeAccount(1), np.diff(np.floor(np.arange(200) * 3.7)) / 100
    assert not sum(
        account.reconcile(np.array([[0.037]]), np.zeros(1), np.array([s]), np.zeros(1))[0] for s in ticks
    )


def test_a_thread_that_hops_between_two_cpus_is_not_put_on_a_bystanders():
    account, busy_s = TimeAccount(3), np.array([0.05, 0.05, 0.1])
    for step in range(10):
        others_s = account.reconcile(0.1 * np.eye(3)[[step % 2]], np.zeros(1), busy_s, np.zeros(3))
    assert others_s == pytest.approx([0, 0, 0.1])
