import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.beliefs.balance import Balance, Samples
from dvfsd.beliefs.load import Load


def spread(balance, reviews, seconds=1.0):
    """`reviews` is each one's busy shares, as [review, step, CPU]."""
    for busy in reviews:
        balance.update(Samples(seconds, busy, np.ones_like(busy), busy.mean(axis=0)), 1e-3)


def follow(load, samples, step_s=0.1, began=0.0):
    """Yields after each step, with a review each second or after each longer step."""
    for k, busy in enumerate(samples, 1):
        load.follow(began + k * step_s, [step_s], [float(busy)], [False])
        if k % max(round(1 / step_s), 1) == 0:
            load.learn_noise()
        yield


@pytest.mark.parametrize(("drift", "noise"), [(0.0, 0.1), (0.01, 0.05), (0.02, 0.01)])
def test_the_error_bar_holds_the_truth_whatever_the_noise_and_the_drift(drift, noise):
    load, random, truth = Load(1), np.random.default_rng(0), [0.45]
    for _ in range(3000):
        truth.append(0.45 + 0.99 * (truth[-1] - 0.45) + drift * random.normal())
    samples = np.array(truth) + random.normal(0, noise, len(truth))
    seen = np.array([(load.level, load.deviation()) for _ in follow(load, samples.clip(0, 0.9))])[300:]
    errors = abs(seen[:, 0] - np.clip(truth, 0, 0.9)[300:])
    assert np.mean(errors < 2 * seen[:, 1]) > 0.9
    assert np.median(seen[:, 1]) < noise + drift


def test_a_ramp_is_learned_as_a_trend():
    load = Load(1)
    list(follow(load, np.linspace(0.1, 0.8, 700) + np.random.default_rng(0).normal(0, 0.01, 700)))
    assert 0.002 < load.trend < 0.012


def test_noise_is_told_from_drift_and_grows_with_the_root_of_the_load():
    random, noisy, drifting = np.random.default_rng(0), Load(1), Load(1)
    list(follow(noisy, random.normal(0.4, 0.08, 1800)))
    list(follow(drifting, 0.4 + random.normal(0, 0.002, 1800).cumsum()))
    assert noisy.noise(np.array([0.1, 0.4]), 0.1) == pytest.approx([0.04, 0.08], rel=0.15)
    assert drifting.noise(np.array([0.4]), 0.1) < 0.001


def test_a_lull_counts_for_little_in_the_typical_load():
    load = Load(1)
    list(follow(load, [0.01] * 600 + [0.5] * 100))
    assert load.typical == pytest.approx(0.5, abs=0.06)


def test_saturation_does_not_lower_the_load():
    load = Load(1)
    list(follow(load, [0.9] * 50))
    load.update(5.1, 0.1, 0.5, full_cpus=1)
    assert load.level == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("working", [1, 3, 8])
def test_it_knows_how_many_cpus_share_the_load(working):
    balance, random = Balance(8), np.random.default_rng(0)
    spread(balance, random.normal(0.4, 0.1, (30, 10, 8)).clip(0, 1) * (np.arange(8) < working))
    assert balance.servers == pytest.approx(working, rel=0.05)


def test_long_steps_that_average_bursts_away_do_not_erase_the_spread():
    balance, random = Balance(1), np.random.default_rng(0)
    spread(balance, random.normal(0.5, 0.1, (60, 10, 1)))
    before = balance.burstiness
    assert before == pytest.approx(0.11, rel=0.2)
    # As in a holdback.
    spread(balance, random.normal(0.5, 0.017, (4, 1, 1)), 3.5)
    assert balance.burstiness == pytest.approx(before, rel=0.1)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=60), st.floats(0.01, 5))
def test_any_samples_leave_a_finite_belief(samples, step_s):
    load, balance = Load(1), Balance(1)
    for busy, _ in zip(samples, follow(load, samples, step_s), strict=True):
        spread(balance, np.full((1, 2, 1), busy), step_s)
        assert np.isfinite(
            [load.level, load.trend, load.deviation(0.1), balance.servers, balance.burstiness]
        ).all()


def test_the_work_that_a_saturation_served_shows_the_load_that_it_hid():
    load = Load(1)
    list(follow(load, np.random.default_rng(0).normal(0.2, 0.02, 100)))
    # A load of 0.6 meets a clock of 0.4. The top step then serves it and the backlog.
    for step, served in enumerate([0.4, 0.4, 1.0], 1):
        load.update(10 + step / 10, 0.1, served, full_cpus=1)
    assert load.work_due(0.0)[0] > 0
    load.update(10.4, 0.1, 0.6)
    assert (load.level, load.backlog_s) == (pytest.approx(0.6, abs=0.02), 0)
    assert load.deviation() < 0.03
