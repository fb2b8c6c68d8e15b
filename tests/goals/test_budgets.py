"""The budgets of late requests, of lost time and of writes, each on its own."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.beliefs.curve import Curve
from dvfsd.beliefs.layout import CREDIT, Layout
from dvfsd.beliefs.levels import Levels, Setting
from dvfsd.beliefs.priors import speed_prior
from dvfsd.core.horizons import MINUTE_S, PROMISE_S, RECENT_S
from dvfsd.core.plan import WRITE_BURST, WRITES_PER_S
from dvfsd.core.topology import Policy, Topology
from dvfsd.goals._error_budget import ErrorBudget
from dvfsd.goals._plan import SPENT, WriteBudget
from dvfsd.goals._time_budget import TimeBudget

LATE, RATE = 0.01, 1000
FINE_KHZ, COARSE_KHZ = tuple(range(1_000_000, 3_000_001, 100_000)), (1_000_000, 2_000_000, 3_000_000)
DWELL_S, DRIFT = 0.5, 1e-4


def serve(budget, seconds, *, late=None, misjudged=1.0):
    """Returns the share that was late: `late`, or else `misjudged` times what the budget aims at."""
    shares = []
    for _ in range(int(seconds)):
        shares.append(misjudged * budget.share if late is None else late)
        budget.add(1.0, RATE, RATE * shares[-1])
    return np.mean(shares)


@pytest.mark.parametrize("misjudged", [0.5, 1.0, 2.0, 3.0])
def test_most_of_the_error_budget_is_spent_and_no_more_even_if_the_tail_is_misjudged(misjudged):
    assert 0.65 * LATE < serve(ErrorBudget(LATE), 1200, misjudged=misjudged) < LATE


@pytest.mark.parametrize("seed", range(3))
def test_random_bursts_of_late_requests_are_paid_for(seed):
    budget, random, late = ErrorBudget(LATE), np.random.default_rng(seed), []
    for _ in range(1800):
        late.append(random.poisson(RATE * budget.share) + 100 * (random.random() < 0.03))
        budget.add(1.0, RATE, late[-1])
    assert 0.65 * LATE < np.mean(late) / RATE < LATE


def test_a_debt_of_late_requests_lowers_the_aim_until_it_is_repaid():
    budget = ErrorBudget(LATE)
    serve(budget, 300)
    serve(budget, 1, late=1.0)
    assert budget.balance < 0
    assert budget.share < LATE / 4
    assert (RATE + 300 * RATE * serve(budget, 300)) / (301 * RATE) < LATE
    assert budget.balance > 0


def test_a_debt_of_late_requests_does_not_fade():
    budget = ErrorBudget(LATE)
    serve(budget, 300)
    serve(budget, 1, late=1.0)
    debt = budget.balance
    serve(budget, 600, late=SPENT * LATE)
    assert budget.balance == pytest.approx(debt)


@pytest.mark.parametrize("outage_s", [10, 3600])
def test_any_outage_is_forgiven_after_six_clean_minutes_and_not_after_three(outage_s):
    budget = ErrorBudget(LATE)
    serve(budget, outage_s, late=1.0)
    serve(budget, 180, late=0.0)
    assert budget.share < LATE / 4
    serve(budget, 180, late=0.0)
    assert budget.share > LATE / 2


def test_an_hour_without_a_late_request_earns_only_five_minutes_of_credit():
    budget = ErrorBudget(LATE)
    serve(budget, 3600, late=0.0)
    assert 0.5 < budget.balance / (LATE * RATE * PROMISE_S) <= 1
    assert LATE < budget.share <= 4 * LATE


@pytest.mark.parametrize("late", [0.0, 0.03])
def test_forfeiting_takes_the_credit_and_leaves_the_debt(late):
    budget = ErrorBudget(LATE)
    serve(budget, 100, late=late)
    balance, share = budget.balance, budget.share
    budget.forfeit_credit()
    assert (budget.balance, budget.share) == pytest.approx((balance, share) if late else (0.0, SPENT * LATE))


READINGS = st.tuples(st.floats(0.02, 60), st.integers(1, 10**6), st.floats(0, 1))


@given(st.sampled_from([0.5, 0.1, 0.01, 0.0001]), st.lists(READINGS, min_size=1, max_size=30))
def test_whatever_is_read_the_aim_is_a_share_of_at_most_four_budgets(allowed, readings):
    budget = ErrorBudget(allowed)
    for seconds, requests, late in readings:
        budget.add(seconds, requests, late * requests)
        assert 0 <= budget.share <= min(4 * allowed, math.sqrt(allowed))


class Job:
    """Its speed follows the clock, and that is known exactly unless it is `doubtful`."""

    def __init__(self, target, steps_khz=FINE_KHZ, *, doubtful=False):
        levels = Levels(Topology([Policy(0, (0,), (0,), 0, steps_khz, steps_khz[-1], "test")]))
        self.layout, self.speeds, self.top = Layout(levels, speed_prior(levels)), levels.shares, levels.top.core
        self.watts = 1 + 40 * self.speeds**3
        self.curve = Curve(self.layout)
        self.curve.x[self.layout.core] = np.log(self.speeds)
        if not doubtful:
            self.curve.P[:] = 0.0
        self.budget, self.used = TimeBudget(self.curve, target), set()

    def run(self, seconds, level=None):
        """At that level, or else at those that the budget chooses. Returns how much longer the work took."""
        speeds = []
        for _ in range(round(seconds / DWELL_S)):
            chosen = self.budget.level(self.watts, self.speeds, DWELL_S) if level is None else level
            self.budget.add(DWELL_S, self.layout.row(Setting(chosen, 0)))
            self.budget.settle(DRIFT)
            self.used.add(chosen)
            speeds.append(self.speeds[chosen])
        return 1 / np.mean(speeds) - 1


@pytest.mark.parametrize("steps_khz", [FINE_KHZ, COARSE_KHZ], ids=["fine", "coarse"])
@pytest.mark.parametrize("target", [0.03, 0.05, 0.2, 0.4])
def test_nearly_all_of_the_allowed_time_is_lost_and_no_more(target, steps_khz):
    assert 0.8 * target < Job(target, steps_khz).run(300) < 1.02 * target


def test_among_fine_steps_none_loses_more_than_twice_the_allowance_even_with_credit():
    job = Job(0.1)
    job.run(100, job.top)
    job.run(100)
    assert 1.1**-2 <= job.speeds[min(job.used)] < 1 / 1.1


def test_a_step_that_the_allowance_cannot_pay_one_dwell_of_is_not_used():
    assert Job(0.01, COARSE_KHZ).run(100) == 0


def test_lost_time_is_made_up_at_full_speed():
    job = Job(0.1)
    lost = job.run(2, 0)
    assert job.budget.least_speed == 1
    assert 62 / (2 / (1 + lost) + 60 / (1 + job.run(60))) - 1 < 0.102
    assert job.run(30) > 0.09


def test_an_hour_at_the_slowest_step_is_forgiven_within_two_minutes():
    job = Job(0.1)
    job.budget.add(3600.0, job.layout.row(Setting(0, 0)))
    job.budget.settle(DRIFT)
    assert job.run(45) == 0
    job.run(75)
    assert job.run(30) > 0.09


def test_a_long_time_at_the_top_step_buys_only_about_one_second():
    job = Job(0.1)
    job.run(300, job.top)
    assert 0.5 < 100 - 100 / (1 + job.run(100)) - 100 * (1 - 1 / 1.1) < 1.1


def test_a_doubtful_curve_spends_less_than_a_known_one():
    assert 0 < Job(0.1, doubtful=True).run(60) < 0.9 * Job(0.1).run(60)


def test_a_new_target_is_followed_and_reported():
    job = Job(0.3)
    job.run(30)
    job.budget.retarget(0.05)
    job.run(40)
    assert job.run(60) == pytest.approx(0.05, rel=0.1)
    assert math.expm1(job.budget.loss) == pytest.approx(0.05, rel=0.1)


@given(st.floats(0.01, 0.5), st.lists(st.tuples(st.floats(0.02, 600), st.integers(0, 20)), max_size=20))
def test_wherever_a_job_runs_its_credit_and_its_pace_are_bounded(target, turns):
    job, allowed = Job(target, doubtful=True), math.log1p(target)
    for seconds, level in turns:
        job.budget.add(seconds, job.layout.row(Setting(level, 0)))
        job.budget.settle(DRIFT)
        assert -allowed * MINUTE_S <= job.curve.x[CREDIT] <= allowed * RECENT_S
        assert (1 + target) ** -2 - 1e-9 <= job.budget.least_speed <= 1
        speeds = job.budget.speeds(1.5)[:, 0]
        assert (np.diff(speeds) >= 0).all()
        assert 0 < speeds[0] <= speeds[-1] <= 1


@given(st.lists(st.tuples(st.floats(0, 5), st.integers(1, 3)), max_size=60))
def test_no_span_gets_more_writes_than_it_earns_and_those_in_hand(requests):
    budget, now, granted = WriteBudget(), 0.0, []
    for seconds, writes in requests:
        budget.earn(seconds)
        now += seconds
        granted.append((now, writes if budget.spend(writes) else 0))
        assert 0 <= budget.scarcity <= 1
        for first, (began, _) in enumerate(granted):
            assert sum(n for _, n in granted[first:]) <= WRITE_BURST + WRITES_PER_S * (now - began) + 1e-9


def test_a_writer_that_asks_at_every_step_gets_nearly_three_writes_a_second():
    budget, granted = WriteBudget(), 0
    for _ in range(1000):
        budget.earn(0.1)
        granted += budget.spend()
    assert 250 < granted <= 300


def test_a_long_rest_leaves_only_a_few_writes_in_hand():
    budget = WriteBudget()
    budget.earn(3600)
    assert (budget.scarcity, sum(budget.spend() for _ in range(100)), budget.scarcity) == (0, WRITE_BURST, 1)


@given(st.integers(12, 500))
def test_urgent_writes_are_never_refused_and_their_debt_is_repaid_within_three_seconds(count):
    budget = WriteBudget()
    assert all(budget.spend(urgent=True) for _ in range(count))
    budget.earn(2)
    assert not budget.spend()
    budget.earn(1)
    assert budget.spend()
