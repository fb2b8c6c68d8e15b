"""Late requests, set against the budget that has come in."""

from dvfsd.goals._base import Average

# The account earns this much of the budget, and holds this many seconds' worth either way.
_EARNED, _HORIZON_S = 0.75, 120.0
# The share of the worst recent burst that must be in hand before any is spent on purpose.
_RESERVE = 0.25
# A burst is costly if it leaves a reserve of this many seconds' budget.
_COSTLY_S = 5.0
# On a quiet service, a few seconds' budget is a fraction of one request, which is too small a unit.
_FEWEST_LATE = 3.0


class ErrorBudget:
    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._rate, self._recent_rate = Average(60.0), Average(3.0)
        self.balance = self._burst = self._reserve = 0.0  # in late requests

    @property
    def spare(self) -> float:
        return self.balance - self._reserve

    @property
    def has_reserve(self) -> bool:
        return self.spare >= 0

    @property
    def burstiness(self) -> float:
        """From 0, if no burst of late has cost much of the budget, to 1."""
        return min(self._reserve / self.worth(_COSTLY_S), 1.0)

    def worth(self, seconds: float) -> float:
        """The late requests that `seconds` allow. Gains in this unit suit any request rate."""
        return max(self._budget * max(self._rate.mean, self._recent_rate.mean) * seconds, _FEWEST_LATE)

    def add(self, seconds: float, requests: float, late: float) -> None:
        self._rate.add(seconds, requests, seconds)
        self._recent_rate.add(seconds, requests, seconds)
        most, allowed = self.worth(_HORIZON_S), self._budget * requests
        self.balance = min(max(self.balance + _EARNED * allowed - late, -most), most)
        self._burst = max(self._burst + late - 2 * allowed, 0.0)
        faded = self._reserve * _HORIZON_S / (_HORIZON_S + seconds)
        self._reserve = min(max(faded, _RESERVE * self._burst), most / 2)
