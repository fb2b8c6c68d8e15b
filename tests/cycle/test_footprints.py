"""Which work counts as a bystander's, and which clocks each party is taken to be on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.cycle.observe.presence import Presence
from dvfsd.cycle.place.footprints import Footprints, Housekeeping

STEP_S = 0.1
STEPS_S = st.sampled_from([0.05, 0.1, 0.3])


def counted(housekeeping, others, seconds, *, step_s=STEP_S, known=()):
    """What is left of the bystanders' shares, as [step, CPU]."""
    shares, mask = np.array([others], dtype=float), np.isin(range(len(others)), known)
    presence = Presence({}, shares, shares.sum(axis=1), shares.sum(), shares[0], [], [])
    return np.array([housekeeping.removed(presence, step_s, mask) for _ in range(round(seconds / step_s))])


@given(st.lists(st.floats(0, 0.024), min_size=4, max_size=4), STEPS_S)
def test_less_than_a_tenth_of_a_cpu_is_never_a_bystander(others, step_s):
    assert not counted(Housekeeping(), others, 20, step_s=step_s).any()


def test_a_short_burst_every_two_seconds_is_housekeeping():
    housekeeping = Housekeeping()
    for _ in range(30):
        assert not counted(housekeeping, [1.0, 0.0], 0.1).any()
        counted(housekeeping, [0.0, 0.0], 1.9)


@pytest.mark.parametrize(("share", "within_s"), [(1.0, 0.2), (0.3, 1.0), (0.15, 7.0)])
def test_more_work_counts_in_full_and_the_sooner_the_more_it_is_however_long_the_calm_before(share, within_s):
    housekeeping = Housekeeping()
    counted(housekeeping, [0.0, 0.0], 100)
    counted(housekeeping, [share, 0.0], within_s - STEP_S)
    assert (counted(housekeeping, [share, 0.0], 10) == [share, 0.0]).all()


def test_a_bystander_that_worked_for_long_is_housekeeping_again_ten_seconds_after_it_stops():
    housekeeping = Housekeeping()
    counted(housekeeping, [1.0, 1.0], 100)
    counted(housekeeping, [0.0, 0.0], 10)
    assert not counted(housekeeping, [0.05, 0.0], 1).any()


@pytest.mark.parametrize(("known", "left"), [((), [1.0, 0.0]), ((1,), [1.0, 0.05])])
def test_a_trace_beside_a_bystander_counts_only_where_it_is_known_to_be(known, left):
    assert counted(Housekeeping(), [1.0, 0.05], 10, known=known)[-1].tolist() == left


def test_traces_that_add_up_to_real_work_all_count():
    assert counted(Housekeeping(), [0.05] * 8, 1)[-1].tolist() == [0.05] * 8


def see(footprints, shares, seconds=STEP_S, step_s=STEP_S):
    """Returns the clocks that each party is on afterwards."""
    shares = np.array(shares, dtype=float)
    for _ in range(round(seconds / step_s)):
        before = footprints.here.copy()
        changed = footprints.update(shares, shares.max(axis=1), shares.sum(axis=1) + 1e-9, step_s)
        assert changed == (footprints.here != before).any()
    return [row.nonzero()[0].tolist() for row in footprints.here]


def test_a_job_that_seldom_moves_has_left_a_clock_at_once():
    footprints = Footprints(np.array([False]), 2)
    see(footprints, [[1, 0]], 5)
    assert see(footprints, [[0, 1]]) == [[1]]


def test_a_job_that_keeps_hopping_is_on_both_its_clocks_until_it_settles():
    footprints = Footprints(np.array([False]), 3)
    places = [see(footprints, [[k % 2, 1 - k % 2, 0]]) for k in range(300)]
    assert places[50:] == [[[0, 1]]] * 250
    assert footprints.strays[0] > 0.9
    assert see(footprints, [[1, 0, 0]], 10) == [[0]]
    see(footprints, [[1, 0, 0]], 50)
    assert footprints.strays[0] < 0.01


@pytest.mark.parametrize("step_s", [0.05, 0.1, 0.5])
def test_a_service_keeps_an_empty_clock_for_ten_seconds(step_s):
    footprints = Footprints(np.array([True]), 2)
    see(footprints, [[0.3, 0.3]])
    assert see(footprints, [[0.3, 0]], 9, step_s) == [[0, 1]]
    assert see(footprints, [[0.3, 0]], 2, step_s) == [[0]]


def test_a_service_loses_a_clock_at_once_to_a_party_that_fills_it():
    footprints = Footprints(np.array([True, False]), 2)
    see(footprints, [[0.3, 0.3], [0, 0]])
    assert see(footprints, [[0.3, 0], [0, 1]]) == [[0], [1]]


def test_a_sliver_of_a_partys_work_does_not_put_it_on_a_clock():
    assert see(Footprints(np.array([False]), 3), [[1, 0.04, 0.06]]) == [[0, 2]]


SHARES = st.lists(
    st.lists(st.sampled_from([0, 0, 0.01, 0.1, 0.5]), min_size=3, max_size=3), min_size=2, max_size=2
)


@given(st.lists(SHARES, min_size=1, max_size=30), STEPS_S)
def test_a_party_is_wherever_it_works_and_never_where_it_has_not_been(history, step_s):
    footprints, visited = Footprints(np.array([True, False]), 3), np.zeros((2, 3), dtype=bool)
    for shares in map(np.array, history):
        see(footprints, shares, step_s, step_s)
        visited |= shares > 0
        assert footprints.here[shares >= 0.1].all()
        assert not footprints.here[~visited].any()
        assert ((footprints.strays >= 0) & (footprints.strays <= 1)).all()


def test_a_footprint_follows_its_party_to_a_new_row_and_a_new_party_has_none():
    old, new = Footprints(np.array([True]), 2), Footprints(np.array([True, True]), 2)
    see(old, [[0, 0.3]])
    new.take_over(old, np.array([-1, 0]))
    assert see(new, [[0, 0], [0, 0]]) == [[], [1]]
