from dataclasses import replace

import numpy as np
import pytest

from dvfsd.beliefs.balance import Samples
from dvfsd.beliefs.learned_power import LearnedPower
from dvfsd.beliefs.levels import Levels, Setting
from dvfsd.beliefs.power import PowerModel
from dvfsd.beliefs.service_watts import ServiceWatts
from dvfsd.beliefs.watts import Watts
from dvfsd.core.readings import PowerTable
from dvfsd.core.topology import Policy, Topology

STEPS = (1_000_000, 2_000_000, 3_000_000)
POLICY = Policy(0, (0, 1), (0, 1), 0, STEPS, STEPS[-1], "test")
TOPOLOGY = Topology([POLICY])


def table(*busy_watts):
    return {frozenset({0, 1}): PowerTable(STEPS, busy_watts, (2.0,) * 3)}


def learned(varied=True, steps=200):
    fit, random = LearnedPower(TOPOLOGY, {}), np.random.default_rng(0)
    for busy, x in random.uniform(0.3, 1, (steps, 2)) if varied else [(1.0, 0.5)] * steps:
        watts = (20 + busy * (30 * x + 50 * x**3)) * random.normal(1, 0.02)
        fit.update(np.ones(1), np.array([[busy]]), np.array([[x * 3e6]]), np.array([watts]))
    return fit


def test_the_order_of_preference():
    def origin(given, fit, firmware):
        return PowerModel(TOPOLOGY, given, firmware, fit).origins[0]

    some, nothing = table(5, 12, 30), learned(steps=0)
    assert origin(some, learned(), some) == "table"
    assert origin({}, learned(), some) == "learned"
    assert origin({}, nothing, some) == "kernel"
    assert origin({}, nothing, {}) == "prior"


def test_the_fit_recovers_the_machine():
    watts = PowerModel(TOPOLOGY, {}, {}, learned()).watts(
        np.array([[0.0], [1.0], [1.0]]), np.array([[3e6], [1.5e6], [3e6]])
    )
    assert watts[:, 0] == pytest.approx([20, 41.25, 100], rel=0.05)


def test_a_fit_that_has_seen_one_frequency_is_not_trusted():
    assert not learned(varied=False).tables()


def efficient_khz(awake_watts, lowest_share, seed):
    topology = Topology([policy := replace(POLICY, steps_khz=tuple(range(600_000, 3_000_001, 200_000)))])
    fit, random = LearnedPower(topology, {}), np.random.default_rng(seed)
    for busy, x in random.uniform((0.05, lowest_share), 1, (300, 2)):
        watts = (20 + busy * (awake_watts + 30 * x + 50 * x**3)) * random.normal(1, 0.02)
        fit.update(np.ones(1), np.array([[busy]]), np.array([[x * 3e6]]), np.array([watts]))
    power = PowerModel(topology, {}, {}, fit)
    assert power.origins[0] == "learned"
    return power.efficient_khz(policy)


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_calls_slow_steps_wasteful_only_on_evidence(seed):
    assert efficient_khz(0, 0.6, seed) == 600_000
    # With 20 W for being awake, a cycle costs within 2 % of the least from 1.6 GHz up.
    assert efficient_khz(20, 0.2, seed) == 1_600_000
    assert efficient_khz(20, 0.6, seed) == 600_000


@pytest.mark.parametrize(("busy", "first"), [((5, 12, 30), 0), ((12, 16, 30), 1), ((20, 22, 24), 2)])
def test_steps_that_racing_beats_are_left_out(busy, first):
    power = PowerModel(TOPOLOGY, table(*busy), {}, learned(steps=0))
    assert power.lowest_efficient(Levels(TOPOLOGY)) == first


@pytest.mark.parametrize("cliff", [1.0, 1.5])
def test_a_services_watts_tell_a_cliff_from_a_change_of_load(cliff):
    power = PowerModel(TOPOLOGY, table(12, 22, 30), {}, learned(steps=0))
    model, random = ServiceWatts(Levels(TOPOLOGY), power), np.random.default_rng(0)
    for level, work in zip(random.integers(1, 3, 100), random.uniform(0.5, 2, 100), strict=True):
        clocks = np.full((1, 2), Levels(TOPOLOGY).shares[level])
        busy = work / 4 / clocks
        for _ in range(2):
            model.update(Samples(1.0, busy, clocks, busy[0]), 5 + 10 * work * (cliff if level == 2 else 1))
    assert model.energies(0.0, 1.0)[1] == pytest.approx(1 / cliff, rel=0.1)


def metered(true_watts, steps, scale=lambda step: 1.0, seed=0):
    topology = Topology([replace(POLICY, steps_khz=tuple(range(1_000_000, 3_000_001, 250_000)))])
    levels, random = Levels(topology), np.random.default_rng(seed)
    model = Watts(levels, PowerModel(topology, {}, {}, LearnedPower(topology, {})))
    for step, level in enumerate(random.integers(0, 9, steps // 5).repeat(5).tolist()):
        watts = true_watts[level] * scale(step) * random.normal(1, 0.01)
        model.update(watts, model.layout.row(Setting(level, 0)), 0.1, np.ones(2))
    return model.relative(model.layout.row(levels.top))[:, 0]


def test_a_cliff_is_learned_where_the_polynomial_has_none():
    true_watts = np.array([60, 61, 62, 63, 64, 65, 66, 99, 100.0])
    assert metered(true_watts, 600) == pytest.approx(true_watts / 100, rel=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_phases_that_begin_with_a_move_leave_no_false_cliff(seed):
    true_watts = np.linspace(60, 100, 9)
    learned_curve = metered(true_watts, 1500, lambda step: 1 + 0.3 * (step // 100 % 2) * (step < 1000), seed)
    assert learned_curve == pytest.approx(true_watts / 100, rel=0.04)
