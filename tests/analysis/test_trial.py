from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.analysis.outcome import of_trial
from dvfsd.analysis.trial import Trial
from dvfsd.daemon import Cycle
from dvfsd.goals import GoalSpec
from dvfsd.report.saving.block import POWER, WORK
from dvfsd.report.saving.pairs import paired_difference, student_t
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.compare import play_rival
from dvfsd_sim.kernel import Schedutil
from harness import scenario, simulated

TRIALS = 12


class Clock:
    moment = 0.0

    def now(self):
        return self.moment

    def sleep_until(self, moment):
        self.moment = moment
        return True


def power_change(chosen, seed, placebo=False):
    with Cycle(chosen.config(), SimBackend(chosen, seed, dry_run=placebo)) as cycle:
        return Trial(cycle, Clock(), 4.0, lambda: None).run(5, seed).measures.get(("", POWER))


@given(st.integers(2, 200))
def test_the_t_quantile_agrees_with_scipy(degrees):
    assert student_t(0.95, degrees) == pytest.approx(scipy.stats.t.ppf(0.975, degrees), rel=1e-5)


def test_the_interval_covers_as_often_as_it_claims():
    random, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        load = random.uniform(50, 150, 8)
        difference = paired_difference(load + random.normal(0, 5, 8), 0.8 * load + random.normal(0, 5, 8))
        covered += difference.low <= -0.2 <= difference.high
    assert 930 <= covered <= 970


@pytest.mark.slow
def test_trials_cover_the_true_saving():
    chosen = scenario("encode", seconds=100, load={"shape": "steady"}, governor="performance")
    with simulated(chosen) as (_, _, run):
        run(5)
        truth = run(200)[0] / (play_rival(chosen, 0, lambda _: Schedutil()).joules / 100) - 1
    changes = [power_change(chosen, seed) for seed in range(TRIALS)]
    assert all(change.significant for change in changes)
    assert sum(change.low <= truth <= change.high for change in changes) >= TRIALS - 2


@pytest.mark.slow
def test_trials_find_no_effect_where_there_is_none():
    chosen = scenario("bursty", governor="performance")
    assert sum(power_change(chosen, seed, placebo=True).significant for seed in range(TRIALS)) <= 2


def test_modelled_energy_is_never_evidence():
    assert power_change(scenario("memory"), 0) is None


@pytest.mark.parametrize(("change", "high", "met"), [(-0.05, 0.0, True), (-0.2, 0.1, None), (-0.2, -0.15, False)])
def test_a_slowdown_is_not_met_just_because_its_interval_is_wide(change, high, met):
    found = SimpleNamespace(host=100.0, change=change, high=high)
    result = SimpleNamespace(measures={("job", WORK): found}, blocks=[])
    assert of_trial(result, "job", GoalSpec("slowdown", 0.1)).met is met
