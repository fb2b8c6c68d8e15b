"""A quantile of request latency under a target."""

import math
from dataclasses import replace

import numpy as np

from dvfsd.beliefs.host_clock import KERNEL_HEADROOM
from dvfsd.beliefs.levels import Need
from dvfsd.beliefs.load import SATURATED
from dvfsd.beliefs.service import Latencies
from dvfsd.beliefs.tail import mean_wait
from dvfsd.core.arrays import Array
from dvfsd.core.histogram import LateCounter
from dvfsd.core.horizons import MINUTE_S
from dvfsd.core.readings import Reading
from dvfsd.core.units import DURATION_S, FRACTION, percent
from dvfsd.goals._base import Average, Context, GoalSpec, Observation, Report, State
from dvfsd.goals._error_budget import ErrorBudget
from dvfsd.goals._plan import CAUTION
from dvfsd.goals._service import LOADS, Service

# All that may be late is worth this share of the top step's energy, so the budget goes where it saves most.
_PRICE = 0.02
# A floor costs energy whenever a CPU is busy, so it must cut the tail to this share.
_WORTH_A_FLOOR = 0.85


class Latency(Service):
    name = "latency"
    target_type = DURATION_S
    options = {"quantile": (replace(FRACTION, least=0.5, most=0.9999, example="0.99"), 0.99)}  # noqa: RUF012
    reads = "histogram"
    serves = True
    reading_gap_s = math.inf

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        self._budget = 1 - spec.options["quantile"]
        self._belief = context.beliefs.of(Latencies, self._budget)
        if self._belief.tail.share != self._budget:
            self._belief = context.beliefs.renew(Latencies, self._budget)
        self._counter, self._account = LateCounter(self.target), ErrorBudget(self._budget)
        self._late, self._unread_s, self._requests = Average(MINUTE_S / 2), 0.0, 0.0
        self._given_s: float | None = None  # the quantile, if the source gives that in place of buckets
        self._hopeless: State | None = None  # why not even the top step would do, if it would not
        self._resting = self.levels.open
        # A burst that passes within the target makes nobody late.
        self.load.block_s = self.target

    def expected_load(self) -> float:
        load, ahead_s = self.load, self.interval_s
        return (load.level + ahead_s * load.trend + load.doubt(ahead_s)) / load.servers

    def work_done(self) -> tuple[float, float]:
        if self._given_s is not None:
            return super().work_done()
        requests, self._requests = self._requests, 0.0
        return requests, requests

    def believe(self, seen: Observation) -> None:
        reading, load = seen.reading, self.load
        self._unread_s += seen.seconds
        self._requests += reading.total if reading else 0.0
        if seen.review:
            level = min(self.level, seen.setting.core) if seen.setting else self.level
            self._belief.review(load, float(self.levels.shares[level]), load.doubt(self.interval_s))
        super().believe(seen)
        if reading and reading.total:
            self._count(reading, seen.now)
            self._belief.add(reading)

    def rest(self, seen: Observation) -> Need:
        # A few requests a second leave the CPUs idle, and may still need the floor.
        self.believe(seen)
        self.penalties()
        self.pause()
        if self.floor != self._resting.floor:
            self._resting = Need(self.levels.top.core, self.floor) if self.floor else self.levels.open
        return self._resting

    def _count(self, reading: Reading, now: float) -> None:
        seconds, self._unread_s, self._given_s = self._unread_s, 0.0, reading.quantile_s
        if reading.quantile_s is None:
            late = self._counter.late(reading, now)
        else:
            late = reading.total * float(self._late_share(max(reading.quantile_s, 1e-12)))
        self._late.add(seconds, late, reading.total)
        # Speed is given up only for requests that are known to be on time.
        self._account.add(seconds, reading.total + reading.unread, late + reading.unread)

    def _late_share(self, quantile_s: Array | float) -> Array:
        """Of an exponential tail with that quantile."""
        share: Array = np.exp(math.log(self._budget) * self.target / quantile_s)
        return share

    def penalties(self) -> Array | None:
        belief, account, shares = self._belief, self._account, self.levels.shares
        # The host's own power is measured first, since every saving is judged by it. So is some latency.
        if not (belief.tail.ready and self.metered):
            return None
        # A given quantile is judged at each reading, so nothing can be saved up for it.
        allowed = account.share if self._given_s is None else min(account.share, self._budget / 2)
        self.patience_s = self.target / 2 * min(max(account.budgets, 0.0), 1.0)

        (outside_s, own, queueing), servers = belief.tail.x.tolist(), self.load.servers
        served_s = belief.work.seconds(np.minimum(shares, self.host.mean))
        waits_s = belief.work.seconds(shares)[:, None] * mean_wait(
            LOADS / shares[:, None], servers, belief.request_s
        )
        wait_s = waits_s[:, min(int(LOADS.searchsorted(self.expected_load())), len(LOADS) - 1)]
        rows = np.array([np.ones(len(shares)), served_s, np.minimum(wait_s, self.target / queueing)])
        unqueued_s = outside_s + own * served_s + CAUTION * belief.tail.deviations(rows)
        self._plan_floor(float(unqueued_s[-1]), queueing * float(wait_s[-1]), allowed)
        if self.floor or account.budgets <= 0:
            return None
        late = self._late_share(unqueued_s[:, None] + queueing * waits_s) / allowed
        # Beyond twice what is allowed, no saving is worth it.
        prices: Array = _PRICE * late + np.maximum(late - 2, 0.0) / _PRICE**2
        return prices

    def _plan_floor(self, unqueued_s: float, queued_s: float, allowed: float) -> None:
        """From the tail under an open band. A floor is raised only once requests have really been late."""
        belief, load, shares = self._belief, self.load, self.levels.shares
        (outside_s, own, _), had_floor = belief.tail.x.tolist(), self.floor
        aim_s, self.floor, self._hopeless = self.target * math.log(self._budget, allowed), 0, None
        if unqueued_s + queued_s <= min(aim_s, self.target):
            return
        # Beneath a floor the governor's own choice cannot be seen, and may have risen with the load.
        host = max(self.host.mean, KERNEL_HEADROOM * load.level / load.servers)
        tails_s = outside_s + own * belief.work.seconds(np.clip(host, shares, 1.0)) + queued_s
        if tails_s[-1] > self.target:
            elsewhere = outside_s > tails_s[-1] / 2 and load.busy.max() < SATURATED
            self._hopeless = State.ELSEWHERE if elsewhere else State.UNREACHABLE
        if (had_floor or self._account.balance < 0) and tails_s[-1] < _WORTH_A_FLOOR * tails_s[0]:
            floor = int((tails_s <= max(aim_s, tails_s[-1])).argmax())
            self.floor = floor if shares[floor] > host else 0

    def report(self) -> Report:
        if not self._late.weight:
            return Report(State.STARTING, "No request has been seen yet.")
        late, tail = self._late.mean, self._belief.tail
        spent = f"{percent(late)} of requests are late against a budget of {percent(self._budget)}"
        # Allow for chance, which on a quiet service is most of what there is to see.
        allowed = self._budget * self._late.weight
        met = self._late.amount <= allowed + 2 * math.sqrt(allowed)
        if self._given_s is not None:
            spent = f"The source puts the quantile at {DURATION_S.show(self._given_s)}"
            met = self._given_s <= self.target
        state = State.MET if met else self._hopeless or State.MISSED
        reason = f"{spent}{self._response(state)}."
        if self._given_s is not None:
            return Report(state, reason, self._given_s, min(self.target / max(self._given_s, 1e-12), 10.0))
        attainment = (1 - late) / (1 - self._budget)
        if not tail.ready:
            return Report(state, reason, None, attainment)
        work, request_s = self._belief.work, float(self._belief.work.seconds(1.0))
        estimates = {
            "quantile_seconds": tail.estimate,
            "request_cpu_seconds": (request_s, request_s * math.sqrt(work.P[0, 0])),
            "outside_seconds": (float(tail.x[0]), math.sqrt(tail.P[0, 0])),
        }
        return Report(state, reason, tail.estimate[0], attainment, estimates, tail.monitor)

    def _response(self, state: State) -> str:
        if state is State.ELSEWHERE:
            return f", but about {DURATION_S.show(float(self._belief.tail.x[0]))} of the tail is not CPU time"
        if state is State.UNREACHABLE:
            return ", even at the top step"
        if self.floor:
            return "; that needs more speed than the kernel gives, so the floor is raised"
        if self._account.budgets <= 0:
            return "; the ceiling is open until the budget has recovered"
        if self.level == self.levels.top.core:
            return "; no lower ceiling is worth it at this load"
        return "; this is the cheapest ceiling that keeps within it"
