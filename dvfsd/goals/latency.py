"""A quantile of request latency under a target."""

import math
from dataclasses import replace

import numpy as np

from dvfsd.backend import Array, Band
from dvfsd.goals._base import Average, Context, Goal, GoalSpec, Observation, Report, State
from dvfsd.goals._ceiling import Ceiling
from dvfsd.goals._diagnosis import Diagnosis
from dvfsd.goals._error_budget import ErrorBudget
from dvfsd.inputs.units import DURATION_S, FRACTION, percent
from dvfsd.models.demand import SATURATED
from dvfsd.models.tail import QuantileModel, Tail

# Only this much of the late-request budget is spent on purpose. The rest is for surprises,
# but once the account has some seconds' worth to spare, the margin may spend more.
_SPENT, _SPENT_WHEN_RICH, _RICH_S = 0.45, 0.85, 20.0
# Margins are shares of the top step. At the widest, the ceiling is lifted altogether.
_FIRST_MARGIN, _LEAST_MARGIN, _OPEN_MARGIN = 0.35, 0.04, 0.6
# The ceiling is a p-norm of demand and margin: their sum on a few CPUs, and nearer the larger on a pool.
# There the same ceiling takes a wider margin.
_FEW_CPUS, _POOL_CPUS, _POOL_POWER, _POOL_OPEN_MARGIN = 4, 8, 1.8, 0.85
# Once a burst has made requests late, the margin covers this many spreads of the demand, ready for the next.
_LEAST_SPREADS = 0.7
# The margin changes e-fold for each of these seconds' worth of budget saved or overspent.
_MARGIN_S = 22.0
# One burst moves the margin by no more than this many e-folds a second. The account remembers the rest.
_FASTEST_RISE = 0.35
# An overdraft of this many seconds' budget widens the margin e-fold, so the promise holds over minutes.
_OVERDRAFT_S = 25.0
# Several CPUs that saturate at once, this many standard deviations above their usual mean, have met a surge.
_SURGE_DEVIATIONS = 3.0
# While the quantile is surely below this share of the target, the margin shrinks without waiting for budget.
# Under bursts the usual second looks comfortable, so next to none of the budget may have gone of late.
_COMFORTABLE, _COMFORT_S, _CALM = 0.8, 5.0, 0.2
# The floor goes from the bottom to the top in no less than the first time, and back in the second.
_LIFT_S, _SETTLE_S = 1.5, 30.0
# A source that lags by this long halves the pace at which the ceiling comes down and the floor moves.
_PROMPT_S = 30.0
# A quantile from a summary or a query is held to this share of the target, and costs at most this many budgets.
_GIVEN_AIM, _MOST_GIVEN_LATE = 0.9, 4.0
# A histogram is dear to parse, so between reviews it is read only in times of trouble.
_TROUBLED_GAP_S = 0.25


class Latency(Goal):
    name = "latency"
    target_type = DURATION_S
    options = {"quantile": (replace(FRACTION, least=0.5, most=0.9999, example="0.99"), 0.99)}  # noqa: RUF012
    reads = "histogram"

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        self._budget = 1 - spec.options["quantile"]
        self._tail, self._quantile = Tail(self.target), QuantileModel(self._budget)
        self._ceiling, self._diagnosis = Ceiling(context), Diagnosis(_SPENT * self._budget)
        self._account, self._late = ErrorBudget(self._budget), Average(30.0)
        pooled = float(np.interp(len(self.topology.cpus), (_FEW_CPUS, _POOL_CPUS), (0.0, 1.0)))
        self._power = 1 + pooled * (_POOL_POWER - 1)
        self._open_margin = _OPEN_MARGIN + pooled * (_POOL_OPEN_MARGIN - _OPEN_MARGIN)
        self._log_margin = math.log(_FIRST_MARGIN / self._open_margin)
        self._margin, self._narrowest = _FIRST_MARGIN, _LEAST_MARGIN
        self._lift = self._open_s = self._unread_s = 0.0  # the floor, from 0 at the bottom to 1 at the top
        self._lifted = (0.0, self.topology.open_band)
        self._given_s: float | None = None  # the quantile, if the source gives that in place of buckets
        self._haste = 1.0  # a source that lags is answered this much more slowly
        self._band, self._requests = self.topology.open_band, 0.0

    @property
    def _is_open(self) -> bool:
        return self._margin >= self._open_margin or self._lift > 0

    def decide(self, seen: Observation) -> Band:
        late = self._learn(seen)
        saturation = self.demand.saturation
        # Among many CPUs, one is often saturated for a step by chance.
        queueing = saturation and np.count_nonzero(saturation.steps > (self._power > 1))
        if seen.reading or queueing:
            troubled = queueing or (seen.reading and late > self._budget * seen.reading.total)
            self.reading_gap_s = _TROUBLED_GAP_S if troubled else math.inf
        self._requests += seen.reading.total if seen.reading else 0.0
        self._ceiling.meter(seen, self._band, self._requests, self._requests)
        self._requests *= not seen.review
        # The host's own power is measured first, since every saving is judged by it.
        if self._is_open or not self._ceiling.measured:
            self._band = self._floor_band()
        else:
            if seen.review or late:
                self._ceiling.set_margin(self._room())
            self._band = self._ceiling.band(seen.sample.now, may_fall=seen.review, lifted=self._surging())
        return self._band

    def rest(self, seen: Observation) -> Band:
        # A few requests a second leave the CPUs idle, and may still need the floor.
        self._learn(seen)
        return self._floor_band()

    def _surging(self) -> Array | None:
        """The policies that go straight to the top, since a queue would build while the ceiling searched."""
        # On a few CPUs, a handful of large requests looks the same.
        saturation = self.demand.saturation if self._power > 1 else None
        if saturation and np.count_nonzero(saturation.steps) > 1 and self.demand.surprise > _SURGE_DEVIATIONS:
            return self.topology.highest(saturation.steps > 0)
        return None

    def _learn(self, seen: Observation) -> float:
        sample, reading = seen.sample, seen.reading
        self._quantile.add(sample.seconds, reading if reading and reading.bounds_s else None)
        self._open_s = self._open_s + sample.seconds if self._is_open or self.demand.quiet.all() else 0.0
        self._unread_s += sample.seconds
        if not reading or not reading.total:
            return 0.0
        seconds, self._unread_s = self._unread_s, 0.0
        self._given_s, self._haste = reading.quantile_s, _PROMPT_S / (_PROMPT_S + reading.lag_s)
        if reading.quantile_s is None:
            late = self._tail.late(reading, sample.now)
        else:
            # For steering only: the late share that an exponential tail with this quantile would have.
            share = self._budget ** (_GIVEN_AIM * self.target / max(reading.quantile_s, 1e-12))
            late = reading.total * min(share, _MOST_GIVEN_LATE * self._budget)
        self._late.add(seconds, late, reading.total)
        self._account.add(seconds, reading.total, late)
        overspend = late - _SPENT * self._budget * reading.total
        self._move_floor(seconds, self._haste * overspend)
        riches = min(max(self._account.spare / self._account.worth(_RICH_S), 0.0), 1.0)
        overspend -= riches * (_SPENT_WHEN_RICH - _SPENT) * self._budget * reading.total
        self._move_margin(seconds, overspend * (self._haste if overspend < 0 else 1.0))
        saturated = bool(self.demand.busy.max() >= SATURATED)
        # A spell at the top must outlast the lag before it can be judged.
        seconds /= 1 + reading.lag_s / 2
        self._diagnosis.update(sample.now, seconds, reading, late, at_top=self._lift > 0.9, saturated=saturated)
        if self._diagnosis.verdict == "elsewhere":
            self._lift = self._account.balance = 0.0
        return late

    def _move_floor(self, seconds: float, overspend: float) -> None:
        comfortable = self._quantile.ready and self._quantile.seconds < _COMFORTABLE * self.target
        may_fall = comfortable or self._account.balance >= 0
        # Requests that queued under a ceiling are no reason to raise the floor.
        if (self._lift or self._open_s >= 1.0) and (may_fall or overspend > 0):
            rise = overspend / self._account.worth(_SPENT * _SETTLE_S)
            self._lift = min(max(self._lift + min(rise, seconds / _LIFT_S), 0.0), 1.0)

    def _move_margin(self, seconds: float, overspend: float) -> None:
        account, quantile, change = self._account, self._quantile, 0.0
        if account.has_reserve or overspend > 0:
            change = min(overspend / account.worth(_MARGIN_S), _FASTEST_RISE * seconds)
        if account.has_reserve and quantile.ready and self._late.mean < _CALM * self._budget:
            slack = math.log(quantile.seconds / (_COMFORTABLE * self.target)) + quantile.relative_deviation
            change += min(slack, 0.0) * min(seconds, 1.0) / _COMFORT_S
        # What happens above a raised floor says nothing about how low a ceiling may go.
        spread = float(self.demand.spread.mean()) * account.burstiness
        self._narrowest = narrowest = min(max(_LEAST_MARGIN, _LEAST_SPREADS * spread), _FIRST_MARGIN)
        least = self._log_margin if self._lift else math.log(narrowest / self._open_margin)
        self._log_margin = min(max(self._log_margin + change, least), 0.0)
        overdraft = max(-account.balance, 0.0) / account.worth(_OVERDRAFT_S)
        self._margin = self._open_margin * math.exp(min(self._log_margin + overdraft, 0.0))

    def _room(self) -> Array:
        """Above each CPU's demand. One server needs the same room at any load. A pool seldom queues, so it needs
        a speed for the request itself when the load is light, and little room when that is heavy.
        """
        level, power = self.demand.level, self._power
        room: Array = np.maximum((level**power + self._margin**power) ** (1 / power) - level, self._narrowest)
        return room

    def _floor_band(self) -> Band:
        lift = 0.0 if self._diagnosis.comparing else math.ceil(self._lift * 50) / 50
        if lift != self._lifted[0]:
            bottom_khz, top_khz = self.topology.open_band
            floor_khz = self.topology.steps.round_down(bottom_khz + lift * (top_khz - bottom_khz))
            self._lifted = lift, Band(floor_khz, top_khz)
        return self._lifted[1]

    def report(self) -> Report:
        if not self._late.weight:
            return Report(State.STARTING, "No request has been seen yet.")
        late = self._late.mean
        spent = f"{percent(late)} of requests are late against a budget of {percent(self._budget)}"
        # Allow for chance, which on a quiet service is most of what there is to see.
        allowed = self._budget * self._late.weight
        met = self._late.amount <= allowed + 2 * math.sqrt(allowed)
        if self._given_s is not None:
            spent = f"The source puts the quantile at {DURATION_S.show(self._given_s)}"
            met = self._given_s <= self.target
        state = State.MET if met else State(self._diagnosis.verdict or "missed")
        if self._diagnosis.verdict == "elsewhere":
            reason = f"{spent}, but the top step did not help, so the kernel's choice stands."
        elif self._diagnosis.verdict == "unreachable":
            reason = f"{spent}, even at the top step."
        elif self._lift:
            reason = f"{spent}; that needs more speed than the kernel gives, so the floor is raised."
        elif self._is_open:
            reason = f"{spent}; the ceiling is lifted until the budget has recovered."
        else:
            reason = f"{spent}; the ceiling is {100 * self._room().mean():.0f} % of the top step above demand."
        if self._given_s is not None:
            return Report(state, reason, self._given_s, min(self.target / max(self._given_s, 1e-12), 10.0))
        attainment = (1 - late) / (1 - self._budget)
        if not self._quantile.ready:
            return Report(state, reason, None, attainment)
        seconds = self._quantile.seconds
        estimates = {"quantile_seconds": (seconds, seconds * self._quantile.relative_deviation)}
        return Report(state, reason, seconds, attainment, estimates, self._quantile.monitor)
