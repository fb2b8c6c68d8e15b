"""What a party loses by arriving on clocks that were lowered for another."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dvfsd.cycle.place.loss_account import BYSTANDER_LOSS, PROGRAM_LOSS, LossAccount
from fake_linux.shared import SharedTree
from harness import daemon_on, program_goal

PROGRAM, BYSTANDERS = range(2)
ALLOWED = {PROGRAM: PROGRAM_LOSS, BYSTANDERS: BYSTANDER_LOSS}
NEED_KHZ, STEP_S = 3e6, 0.1


class Visitor:
    """One party, which works on clock 0, and at times arrives on clock 1, where another wants only `lowered`."""

    def __init__(self, party, lowered=0.5):
        self.account, self.party, self.lowered, self.steps = LossAccount(2, 2), party, lowered, 0

    @property
    def least(self):
        return self.account.least_shares(STEP_S)[self.party]

    def run(self, seconds, every=0, *, protected=True, works=True):
        """It arrives at one step in `every`. Returns the share of its time that it lost."""
        lost, steps = 0.0, round(seconds / STEP_S)
        for _ in range(steps):
            self.steps += 1
            arrives = bool(every) and self.steps % every == 0
            given = max(self.lowered, self.least) if protected else self.lowered
            shares = np.zeros((2, 2))
            shares[self.party, int(arrives)] = works
            self.account.note(
                np.full((2, 2), NEED_KHZ), NEED_KHZ * np.array([1, self.lowered]), NEED_KHZ * np.array([1, given])
            )
            charged = self.account.charge(shares, shares.max(axis=1) + 1e-9, STEP_S, review=self.steps % 10 == 0)
            assert charged == arrives
            lost += 1 - given if arrives else 0.0
        return lost / steps


@pytest.mark.slow
@settings(max_examples=20)
@given(st.sampled_from(list(ALLOWED)), st.floats(0.25, 0.95), st.integers(1, 100))
def test_in_the_long_run_a_party_loses_its_allowance_or_all_that_it_would_have_lost(party, lowered, every):
    unprotected = Visitor(party, lowered).run(200, every, protected=False)
    assert (
        0.85 * min(unprotected, ALLOWED[party]) <= Visitor(party, lowered).run(200, every) <= 1.1 * ALLOWED[party]
    )


def test_bystanders_that_never_stay_still_lose_less_than_the_two_percent_that_is_promised():
    assert Visitor(BYSTANDERS, 0.25).run(120, 1) < 0.02


@pytest.mark.parametrize("party", ALLOWED)
def test_rare_arrivals_hold_no_clock_up(party):
    visitor = Visitor(party)
    visitor.run(100, 200)
    assert visitor.least < visitor.lowered


@pytest.mark.parametrize("party", ALLOWED)
def test_what_was_overspent_is_repaid_before_any_more_is_lost(party):
    visitor = Visitor(party)
    early = visitor.run(10, 4, protected=False)
    assert visitor.least == 1
    assert visitor.account.least_shares(STEP_S, repaying=False)[party] < 1
    assert visitor.run(30, 4) == 0
    assert (10 * early + 260 * visitor.run(260, 4)) / 300 == pytest.approx(ALLOWED[party], rel=0.05)


@pytest.mark.parametrize("party", ALLOWED)
def test_a_long_calm_buys_no_more_loss_than_a_short_one(party):
    short, long = Visitor(party), Visitor(party)
    short.run(11)
    long.run(300)
    assert long.run(30, 2) == pytest.approx(short.run(30, 2))


def test_a_party_that_does_no_work_repays_nothing():
    visitor = Visitor(BYSTANDERS)
    visitor.run(10, 4, protected=False)
    visitor.run(100, works=False)
    assert visitor.least == 1
    visitor.run(100)
    assert visitor.least == 0


def test_at_the_harmless_step_the_loss_would_be_the_allowance():
    visitor = Visitor(BYSTANDERS)
    visitor.run(120, 5)
    # Two arrivals a second, each at half of the need.
    step_s = visitor.account.harmless_step_s(np.array([True, True]))
    assert 2 * step_s * 0.5 == pytest.approx(BYSTANDER_LOSS, rel=0.05)
    assert visitor.account.harmless_step_s(np.array([True, False])) == math.inf


def test_a_debt_follows_its_party_into_a_new_account_and_a_new_party_has_none():
    visitor, account = Visitor(PROGRAM), LossAccount(3, 2)
    visitor.run(10, 4, protected=False)
    account.take_over(visitor.account, np.array([-1, PROGRAM, BYSTANDERS]))
    assert account.least_shares(STEP_S).tolist() == [0, 1, 0]


def test_a_short_job_on_another_programs_cpu_holds_up_no_clock_elsewhere(tmp_path):
    host = SharedTree(tmp_path, 4, rapl=True)
    app, job = host.start("app.service", [0]), host.start("job.service", [2], duty=0.0, serves=True)
    host.start("shop.service", [2], duty=0.1, serves=True)
    shop = '[[workload]]\nunit = "shop.service"\ntolerance = "100%"'
    with daemon_on(host, f'interval = "500ms"\n{program_goal("app.service", 600)}{shop}') as daemon:
        for turn in range(20):
            if turn == 10:
                began, items = host.now, app.items
            for job.duty, seconds in ((0.5, 0.5), (0.0, 3.5)):
                host.play(daemon.step, seconds, 0.0)
    assert (app.items - items) / (host.now - began) == pytest.approx(600, rel=0.03)
