"""Late requests, set against the budget that has come in."""

import math

from dvfsd.core.horizons import MINUTE_S, PROMISE_S, Average
from dvfsd.goals._plan import CAUTION, OPTIMISM, SPENT

# What is in hand buys at most this many times the budget, since it cannot be spent on a span that lacks it.
_MOST_BUDGETS = 4.0
# A debt of more than this many minutes' budget is written off, or one outage would keep the band open for hours.
_MOST_DEBT_MINUTES = 4.0
# No speed makes every request timely, so below this many budgets the aim falls only exponentially.
_LEAST_BUDGETS = 0.25


class ErrorBudget:
    def __init__(self, budget: float) -> None:
        self._budget, self._rate = budget, Average(MINUTE_S)
        self.balance = 0.0  # in late requests
        self._allowed = 0.0  # the late requests that the budget has allowed of late
        self._bursts = 0.0  # the sum of the squares of each reading's overspending
        self.budgets = SPENT  # how many times the budget may be late from now on. Below 0, the debt is deep

    def add(self, seconds: float, requests: float, late: float) -> None:
        self._rate.add(seconds, requests, seconds)
        keep, allowed = PROMISE_S / (PROMISE_S + seconds), self._budget * requests
        minutes_worth = self._budget * self._rate.mean * MINUTE_S
        # Credit fades, and debt must be repaid.
        kept = min(keep * self.balance, self.balance)
        self.balance = max(kept + SPENT * allowed - late, -_MOST_DEBT_MINUTES * minutes_worth)
        # Some of the balance is kept for bad luck, and for the next burst.
        self._allowed = keep * self._allowed + allowed
        self._bursts = keep * self._bursts + max(late - allowed, 0.0) ** 2
        reserve = OPTIMISM * math.sqrt(self._allowed) + CAUTION * math.sqrt(self._bursts)
        spare = self.balance - min(reserve, SPENT * minutes_worth)
        # In the first minute a lack is made up sooner, since there is less to average it with.
        over = minutes_worth if spare > 0 else min(self._allowed, minutes_worth)
        self.budgets = min(SPENT + spare / over, _MOST_BUDGETS)

    def forfeit_credit(self) -> None:
        self.balance, self.budgets = min(self.balance, 0.0), min(self.budgets, SPENT)

    @property
    def share(self) -> float:
        """Of requests that may be late."""
        budgets = self.budgets
        if budgets < _LEAST_BUDGETS:
            budgets = _LEAST_BUDGETS * math.exp(budgets - _LEAST_BUDGETS)
        return min(self._budget * budgets, math.sqrt(self._budget))
