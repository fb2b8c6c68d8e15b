"""A quantile of request latency under a target."""

import math
from dataclasses import replace

import numpy as np

from dvfsd.beliefs.host_clock import KERNEL_HEADROOM
from dvfsd.beliefs.latencies import Latencies
from dvfsd.beliefs.queueing import mean_wait
from dvfsd.beliefs.tail import OUTSIDE
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.histogram import LateCounter, RecentLatencies
from dvfsd.core.horizons import MINUTE_S, PROMISE_S, Average
from dvfsd.core.plan import Plan
from dvfsd.core.readings import SATURATED, Reading
from dvfsd.core.units import DURATION_S, FRACTION, percent
from dvfsd.goals._base import Context, GoalSpec, Need, Observation, Report, State
from dvfsd.goals._error_budget import ErrorBudget
from dvfsd.goals._plan import CAUTION, SETTLED_S
from dvfsd.goals._service import LOADS, REACTION_STEPS, Service

# All that may be late is worth this share of the top step's energy, so the budget goes where it saves most.
_PRICE = 0.02
# Beyond this many times what may be late, each further time has this price, which no saving is worth.
_MOST_LATE, _EXCESS_PRICE = 2.0, 2500.0
# A floor costs energy whenever a CPU is busy, so it must cut the tail to this share.
_WORTH_A_FLOOR = 0.85
# The goal is met while the late requests are within this many standard deviations of chance above the budget.
_CHANCE_DEVIATIONS = 2.0
_MOST_ATTAINMENT = 10.0
# A backlog may use up this share of the time that the target leaves for waiting, since its size is only estimated.
_BACKLOG_SHARE = 0.7
# Upward jumps in standard deviations, and the chance of each by Laplace's distribution, which has a long tail.
_JUMP_SIZES = np.array([0.25, 0.75, 1.25, 1.75, 2.5, 3.5])
_JUMP_CHANCES = -np.diff(np.exp(-math.sqrt(2) * np.array([0.0, 0.5, 1.0, 1.5, 2.0, 3.0, math.inf]))) / 2


class Latency(Service):
    name = "latency"
    # "50m" is far more often a slip for milliseconds than a latency in minutes.
    target_type = replace(DURATION_S, units={unit: size for unit, size in DURATION_S.units.items() if unit != "m"})
    options = {"quantile": (replace(FRACTION, least=0.5, most=0.9999, example="0.99"), 0.99)}  # noqa: RUF012
    reads = "histogram"

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        self._budget = 1 - spec.options["quantile"]
        self._belief = context.beliefs.of(Latencies, self._budget)
        if self._belief.tail.share != self._budget:
            self._belief = context.beliefs.renew(Latencies, self._budget)
        self._account, self._late = ErrorBudget(self._budget), Average(MINUTE_S / 2)
        self._recent = RecentLatencies(self._late.memory_s)
        self._late_unaided = Average(PROMISE_S)  # of the requests that were served with the band open
        self._was_open = True  # ever since the last reading
        self._unqueued_s = 0.0  # the quantile at the present level, if no request had to wait
        self._unread_s = 0.0  # since the source last counted a request
        self._saturated = False  # some CPU was, throughout the last review
        self._served = 0.0  # the load that was served in it
        self._given_s: float | None = None  # the quantile, if the source gives that in place of buckets
        self._hopeless: State | None = None  # why not even the top step would do, if it would not
        self.retarget(self.target)

    def retarget(self, target: float) -> None:
        if target < self.target:
            # Requests that were within the old target are no evidence for a tighter one.
            self._late, self._recent = Average(self._late.memory_s), RecentLatencies(self._late.memory_s)
            self._late_unaided = Average(PROMISE_S)
            self._account.forfeit_credit()
        self.target, self._counter = target, LateCounter(target)
        # A burst that passes within the target makes nobody late.
        self.load.variogram.block_s = target

    def margin(self) -> float:
        return self.interval_s * self.load.trend + self.load.deviation(self.interval_s)

    def is_at_ease(self) -> bool:
        # While the level still moves, the filters have something to learn from every reading.
        settled = self._belief.tail.ready and self.level_s > SETTLED_S
        return settled and not self.floor and self._account.balance >= 0 and super().is_at_ease()

    def expected_load(self) -> float:
        return (self.load.level + self.margin()) / self.balance.servers

    def need(self) -> Need:
        # While requests are late, a queue in a pool may be the cause.
        is_sure = self._belief.tail.ready and self._account.budgets > 0
        return Need(max(self.load.level, 0.0) + self.load.deviation(self.interval_s) if is_sure else None)

    def gamma(self) -> float:
        return self._belief.request_time.gamma

    def believe(self, seen: Observation) -> None:
        reading = seen.reading
        self._unread_s += seen.seconds
        self._was_open &= self.level == self.levels.top.core and not self.floor
        if samples := seen.samples:
            level = self.level if seen.as_planned else min(self.level, min(seen.settings).core)
            ceiling, margin = self.levels.shares.item(level), self.load.deviation(self.interval_s)
            self._belief.add_work(samples, self.balance.servers, ceiling, margin)
            self._saturated = samples.mean_busy[samples.mean_busy.argmax()] >= SATURATED
            self._served = float(np.vdot(samples.busy, samples.clocks)) / len(samples.busy)
        super().believe(seen)
        if reading and reading.total:
            self._count(reading, seen.now)
            self._belief.add_requests(reading)

    def rest(self, seen: Observation) -> Plan:
        # A few requests a second leave the CPUs idle, and may still need the floor.
        self.believe(seen)
        self._forecast()
        self.pause()
        return self.levels.plan(self.levels.top, self.floor)

    def _count(self, reading: Reading, now: float) -> None:
        seconds, self._unread_s, self._given_s = self._unread_s, 0.0, reading.quantile_s
        self.feedback_s = seconds + reading.lag_s
        if reading.quantile_s is None:
            late = self._counter.late(reading, now)
            self._recent.add(seconds, reading)
        else:
            late = reading.total * float(self._late_share(max(reading.quantile_s, 1e-12)))
        self._late.add(seconds, late, reading.total)
        if self._was_open:
            self._late_unaided.add(seconds, late, reading.total)
        self._was_open = True
        # Speed is given up only for requests that are known to be on time.
        self._account.add(seconds, reading.total + reading.unread, late + reading.unread)

    def _late_share(self, quantile_s: Array | float) -> Array:
        """Of an exponential tail with that quantile."""
        share: Array = np.exp(math.log(self._budget) * self.target / quantile_s)
        return share

    @property
    def _allowed_late_share(self) -> float:
        """The share of requests that may be late from now on."""
        # A given quantile is judged at each reading, so nothing can be saved up for it.
        return self._account.share if self._given_s is None else min(self._account.share, self._budget / 2)

    def penalties(self) -> Array | None:
        if (quantiles_s := self._forecast()) is None or self.floor or self._account.budgets <= 0:
            return None
        spare_s = max(self.target - self._unqueued_s, 0.0)
        self.patience_s = _BACKLOG_SHARE * spare_s * clamp(self._account.budgets, 0.0, 1.0)
        late = self._late_share(quantiles_s) / self._allowed_late_share
        prices: Array = _PRICE * (
            late + self._late_by_jumps() / self._allowed_late_share
        ) + _EXCESS_PRICE * np.maximum(late - _MOST_LATE, 0.0)
        return prices

    def _late_by_jumps(self) -> Array:
        """The work that jumps of the load make late, against the work that is done, as [level, one of LOADS].

        A load above the clock builds a backlog until the goal has seen it, and that takes about as long to serve.
        """
        (per_s, size), shares = self.load.jumps, self.levels.shares[:, None, None]
        reaction_s = REACTION_STEPS * self.interval_s
        # Jumps that come very often are learned as drift, which then stands for a jump in every reaction time.
        drifts = _JUMP_SIZES * math.sqrt(self.load.q * reaction_s) - self.margin()
        rises = np.append(_JUMP_SIZES * size, drifts) / self.balance.servers
        rises_per_s = np.append(_JUMP_CHANCES * per_s, _JUMP_CHANCES / reaction_s)
        loads = np.minimum(LOADS[:, None] + rises, 1.0)
        waits_s = np.maximum(loads / shares - 1, 1e-9) * reaction_s
        late_s = 2 * reaction_s * loads * np.maximum(1 - self.target / 2 / waits_s, 0.0)
        late: Array = late_s.dot(rises_per_s) / LOADS
        return late

    def _forecast(self) -> Array | None:
        """Plans the floor, and returns the quantile as [level, one of LOADS]. None until that can be known."""
        belief, shares = self._belief, self.levels.shares
        if not belief.tail.ready:
            return None
        (outside_s, own, queueing), request_time = belief.tail.x.tolist(), belief.request_time
        served_s = request_time.seconds(np.minimum(shares, self.host.mean))
        waits = mean_wait(LOADS / shares[:, None], self.balance.servers, belief.request_s)
        waits_s = request_time.seconds(shares)[:, None] * waits
        wait_s = waits_s[:, LOADS[:-1].searchsorted(self.expected_load())]
        H = np.array([np.ones(len(shares)), served_s, np.minimum(wait_s, self.target / queueing)])
        unqueued_s = outside_s + own * served_s + CAUTION * belief.tail.deviations(H)
        self._unqueued_s = unqueued_s.item(self.level)
        self._plan_floor(float(unqueued_s[-1]), queueing * float(wait_s[-1]))
        quantiles_s: Array = unqueued_s[:, None] + queueing * waits_s
        return quantiles_s

    def _plan_floor(self, unqueued_s: float, queued_s: float) -> None:
        """From the tail under an open band. A floor is raised only once requests have really been late."""
        belief, shares = self._belief, self.levels.shares
        (outside_s, own, _), had_floor = belief.tail.x.tolist(), self.floor
        self.floor, self._hopeless = 0, None
        # The quantile at which just the allowed share of requests would be late.
        aim_s = self.target * math.log(self._budget, self._allowed_late_share)
        if unqueued_s + queued_s <= min(aim_s, self.target):
            return
        # Beneath a floor the governor's own choice cannot be seen, and may have risen with the load.
        host = max(self.host.mean, KERNEL_HEADROOM * min(self.load.level, self._served) / self.balance.servers)
        tails_s = outside_s + own * belief.request_time.seconds(np.clip(host, shares, 1.0)) + queued_s
        if tails_s[-1] > self.target:
            elsewhere = outside_s > tails_s[-1] / 2 and not self._saturated
            self._hopeless = State.ELSEWHERE if elsewhere else State.UNREACHABLE
        # A debt that a ceiling has run up is repaid by opening it, unless the host itself has little to spare.
        host_is_slow = self._account.balance < 0 and self._late_unaided.mean > self._budget / 2
        if (had_floor or host_is_slow) and tails_s[-1] < _WORTH_A_FLOOR * tails_s[0]:
            floor = int((tails_s <= max(aim_s, tails_s[-1])).argmax())
            self.floor = floor if shares[floor] > host else 0

    def report(self) -> Report:
        if not self._late.weight:
            return Report(State.STARTING, "No request has been seen yet.")
        late, tail = self._late.mean, self._belief.tail
        spent = f"{percent(late)} of requests are late against a budget of {percent(self._budget)}"
        # Allow for chance, which on a quiet service is most of what there is to see.
        allowed = self._budget * self._late.weight
        met = self._late.amount <= allowed + _CHANCE_DEVIATIONS * math.sqrt(allowed)
        if self._given_s is not None:
            spent = f"The source puts the quantile at {DURATION_S.show(self._given_s)}"
            met = self._given_s <= self.target
        state = State.MET if met else self._hopeless or State.MISSED
        reason = f"{spent}{self._response(state)}."
        if self._given_s is not None:
            attainment = min(self.target / max(self._given_s, 1e-12), _MOST_ATTAINMENT)
            return Report(state, reason, self._given_s, attainment, evidence=f"{spent}.")
        attainment, measured_s = (1 - late) / (1 - self._budget), self._recent.quantile_s(self._budget)
        if not tail.ready:
            return Report(state, reason, measured_s, attainment, evidence=f"{spent}.")
        estimates = {
            "quantile_seconds": tail.estimate,
            "request_cpu_seconds": self._belief.request_time.estimate,
            "outside_seconds": (float(tail.x[OUTSIDE]), math.sqrt(tail.P[OUTSIDE, OUTSIDE])),
        }
        return Report(state, reason, measured_s, attainment, estimates, tail.innovations.monitor(), f"{spent}.")

    def _response(self, state: State) -> str:
        if self.throttled:
            return "; its CPU quota has stopped it lately, so the ceiling is open"
        if state is State.ELSEWHERE:
            return (
                f", but about {DURATION_S.show(float(self._belief.tail.x[OUTSIDE]))} of the tail is not CPU time"
            )
        if state is State.UNREACHABLE:
            return ", even at the top step"
        if self.floor:
            return "; that needs more speed than the kernel gives, so the floor is raised"
        if self._account.budgets <= 0:
            return "; the ceiling is open until the budget has recovered"
        if self.stands_aside:
            return "; a lower ceiling would save less than dvfsd's own work costs, so the band is open"
        if not self._belief.tail.ready:
            return "; the ceiling is open until enough requests have been counted"
        if self.level == self.levels.top.core:
            return "; no lower ceiling is worth it at this load"
        if state is State.MISSED:
            return "; the ceiling is set so that fewer will be from now on"
        return "; this is the cheapest ceiling that keeps within it"
