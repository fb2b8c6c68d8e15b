import math

import numpy as np
import pytest

from dvfsd.beliefs.layout import SCALE
from dvfsd.beliefs.levels import Levels, Setting
from dvfsd.beliefs.phases import Phases
from dvfsd.beliefs.rate import Rate
from dvfsd.core.readings import Reading
from dvfsd.core.topology import Policy, Topology

STEPS = (1_000_000, 1_500_000, 2_000_000, 2_500_000, 3_000_000)
LEVELS = Levels(Topology([Policy(0, (0,), (0,), 0, STEPS, STEPS[-1], "test")]))


def speed(level, stall):
    return 1 / ((1 - stall) / LEVELS.shares[level] + stall)


class Program:
    def __init__(self, rate, stall, every=1, seed=0):
        self.rate, self.stall, self.every = rate, stall, every
        self.model, self.random, self.done, self.shown = Rate(LEVELS, 100.0), np.random.default_rng(seed), 0.0, 0

    def run(self, steps, glitch=0, *, instructions=False):
        for k in range(steps):
            level = (4, 1)[k // (3 if instructions else 3 * self.every) % 2]
            pace = speed(level, self.stall) * self.random.lognormal(0, 0.02)
            self.done += 0.1 * self.rate * pace
            shown = int(self.done) + glitch if k % self.every == 0 else self.shown
            reading = Reading(max(shown - self.shown, 0))
            self.model.step(0.1, 0.1, self.model.layout.row(Setting(level, 0)), reading, 4e9 * pace * instructions)
            self.shown = max(shown, self.shown)
        return tuple(value for value, _ in self.model.estimates(LEVELS, 1).values())


@pytest.mark.parametrize(
    ("rate", "stall", "every"), [(1e10, 0.0, 1), (1000, 0.6, 1), (7, 0.3, 1), (1000, 0.3, 10)]
)
def test_finds_rate_and_stall_from_whole_counts_and_slow_writers(rate, stall, every):
    assert Program(rate, stall, every).run(600) == (pytest.approx(rate, rel=0.05), pytest.approx(stall, abs=0.1))


def test_instructions_give_the_shape_between_counts_that_come_every_15_s():
    found = Program(20, 0.5, 150).run(900, instructions=True)
    assert found == (pytest.approx(20, rel=0.03), pytest.approx(0.5, abs=0.1))


def test_a_new_phase_is_followed_within_seconds():
    program = Program(1000, 0.1)
    program.run(300)
    program.rate, program.stall = 400, 0.7
    assert program.run(60) == pytest.approx((400, 0.7), rel=0.1)


def test_one_count_that_comes_early_moves_nothing():
    program = Program(1000, 0.1)
    before, _ = program.run(300)
    program.run(1, glitch=30)
    assert program.model.in_doubt
    assert program.run(3)[0] == pytest.approx(before, rel=0.03)


def test_a_filter_that_is_lost_starts_again():
    program = Program(10_000, 0.1)
    program.run(100)
    program.rate = 1e8
    assert program.run(60)[0] == pytest.approx(1e8, rel=0.1)


def test_two_deviations_hold_a_wandering_rate_about_95_times_in_100():
    held = []
    for seed in range(12):
        program = Program(1000, seed / 15, seed=seed)
        for step in range(150):
            program.rate *= program.random.lognormal(0, 0.005)
            estimate, _ = program.run(6)
            held += [abs(math.log(estimate / program.rate)) < 2 * program.model.rate_deviation] * (step > 20)
    assert 0.9 < np.mean(held) < 0.99


class Host:
    """Each CPU runs one of the given programs: its log rate at the top, and its stall."""

    def __init__(self, programs, seed=0):
        self.programs, self.random = list(programs), np.random.default_rng(seed)
        self.model, self.steps = Phases(LEVELS, len(programs)), 0

    def run(self, steps):
        for self.steps in range(self.steps, self.steps + steps):  # noqa: B020
            level = (4, 2)[self.steps // 4 % 2]
            true = np.array([top + math.log(speed(level, stall)) for top, stall in self.programs])
            self.model.update(0.1, self.random.normal(true, 0.02), np.full(len(true), level), 0)
        return self.model.running.tolist()

    def errors_in_deviations(self):
        model, state = self.model, self.model.layout.core.start + 2
        for program, (top, stall) in zip(model.running, self.programs, strict=True):
            for index, true in ((SCALE, top), (state, math.log(speed(2, stall)))):
                yield (model.known[program].x[index] - true) / math.sqrt(model.known[program].P[index, index])


def test_a_program_is_followed_to_another_cpu_and_known_when_it_returns():
    host = Host([(22.0, 0.0), (21.0, 0.8), (21.0, 0.8), (20.3, 0.4)])
    first, second, twin, last = host.run(100)
    assert len({first, second, last}) == 3 and twin == second
    host.programs[0], host.programs[3] = host.programs[3], (19.0, 0.5)
    assert host.run(2)[0] == last
    host.run(100)
    host.programs[1] = (22.0, 0.0)
    assert host.run(2)[1] == first


@pytest.mark.slow
def test_two_deviations_hold_each_programs_curve_at_least_95_times_in_100():
    errors = []
    for seed in range(30):
        host = Host([(20 + k * 0.7, (seed + 3 * k) % 10 / 11) for k in range(4)], seed)
        host.run(200)
        errors += host.errors_in_deviations()
    assert np.mean(np.abs(errors) < 2) > 0.93
    # Bands that were twice too wide would pass the first test too.
    assert np.std(errors) > 0.5
