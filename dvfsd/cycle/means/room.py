"""Whether the work on some shared CPUs is waiting because of a pool or a clamp.

A pool withholds CPUs outright. A clamp withholds them too, since a slower program holds each for longer. The
waiting that this adds is charged to an account. When that is overdrawn, or the CPUs are full, all is given back.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.horizons import MINUTE_S, RECENT_S, REVIEW_S, Average
from dvfsd.core.readings import SATURATED, Sample
from dvfsd.core.scheduler import Scheduler
from dvfsd.core.timing import Backoff
from dvfsd.core.topology import Topology
from dvfsd.cycle.means.runnable import Runnable
from dvfsd.cycle.place.loss_account import BYSTANDER_LOSS

# With this share of their time busy, CPUs are taken to have a queue behind them.
FULL = 0.93
# The queueing model takes all work for Poisson arrivals, and so overstates the waiting of a few threads. Where
# the kernel measures the waiting, the model need only rule out a plan that is bound to fail.
_MODEL_LIMIT_WHEN_MEASURED = 0.15
# Measured waiting is set against at least this much work, since a wake-up takes some time even on an idle CPU.
_LEAST_WORK_CPUS = 0.5
# The waiting that goes on without dvfsd excuses at most this share of the work.
_MOST_USUAL_WAITING = 0.25
_MOST_CREDIT_S = 2 * RECENT_S * BYSTANDER_LOSS
# A clamp that adds less than this to the busy CPUs withholds nothing.
_NEGLIGIBLE_CPUS = 0.1


class Withheld(NamedTuple):
    pooled: frozenset[int] = frozenset()  # the CPUs in pools
    in_pools: Runnable = Runnable()  # the work there, as it would be at the top step
    slowed_cpus: float = 0.0  # what clamps add to the busy CPUs
    cpu_bound_cpus: float = 0.0  # what is known to be CPU-bound among the clamped work


class Room:
    """A set of shared CPUs, with its budget for the run-queue delay that dvfsd adds."""

    def __init__(self, topology: Topology, cpus: frozenset[int], scheduler: Scheduler) -> None:
        self._all_cpus, self._scheduler = topology.cpus, scheduler
        self.cpus = cpus.intersection(topology.cpus.tolist())
        self.withhold(Withheld())
        self.is_measured = False  # the kernel says how long tasks wait
        self.margin_cpus = 0.0  # extra CPUs that are kept out of pools after an overload
        self.load = Runnable()  # on the shared CPUs, in the last review
        self._steps: list[tuple[float, Runnable]] = []
        self._withheld_in_review = False
        self._credit_s, self._usual_waiting_cpus = _MOST_CREDIT_S, Average(RECENT_S / 2)
        self._backoff, self._overdrawn_at = Backoff(3.0, MINUTE_S), -np.inf
        self._full_at = -np.inf
        self._other_loads = deque[Runnable](maxlen=round(RECENT_S / REVIEW_S))

    @property
    def is_withholding(self) -> bool:
        return len(self.shared) < len(self.cpus) or self._withheld.slowed_cpus > _NEGLIGIBLE_CPUS

    @property
    def allowed_waiting(self) -> float:
        """How much a plan may add, by the model."""
        return _MODEL_LIMIT_WHEN_MEASURED if self.is_measured else BYSTANDER_LOSS

    @property
    def plannable_waiting(self) -> float:
        """How much clamps may add. They are planned anew at each review, so this grows with the unused budget."""
        return self.allowed_waiting * 2 * self._credit_s / _MOST_CREDIT_S / (1 + self.margin_cpus)

    def withhold(self, withheld: Withheld) -> None:
        self._withheld, self.shared = withheld, self.cpus - withheld.pooled
        self._mask: Array = np.isin(self._all_cpus, list(self.shared)).astype(float)

    def is_backing_off(self, now: float) -> bool:
        """For a while after everything was given back, nothing is withheld."""
        return not self._backoff.over(now) or 0 <= now - self._full_at < REVIEW_S / 2

    def charge(self, sample: Sample) -> bool:
        """At each step. Returns whether everything must be given back."""
        busy, withheld, count = sample.busy * self._mask, self._withheld, len(self.shared)
        cpus = float(np.add.reduce(busy))
        cpu_bound = min(max(float(busy.dot(busy >= SATURATED)), withheld.cpu_bound_cpus), cpus)
        load = Runnable(cpu_bound, cpus - cpu_bound)
        self._steps.append((sample.seconds, load))
        if not self.is_withholding:
            return False
        self._withheld_in_review = True
        if not self.is_measured:
            alone = load.minus(Runnable(0.0, withheld.slowed_cpus)).plus(withheld.in_pools)
            self._spend(sample.seconds, added_waiting(load.waiting(count), alone.waiting(len(self.cpus))))
        is_full = cpus >= FULL * count
        if self._credit_s < 0 or (is_full and withheld.pooled):
            self._back_off(sample.now)
            return True
        if is_full:
            # That may be chance, and a clamp costs nothing to lift and to set again.
            self._full_at = sample.now
        return is_full

    def review(self, now: float) -> bool:
        """Returns whether everything must be given back."""
        steps, self._steps = self._steps, []
        withheld, self._withheld_in_review = self._withheld_in_review, False
        if not (seconds := sum(step_s for step_s, _ in steps)):
            return False
        self.load = Runnable(*np.dot([step_s / seconds for step_s, _ in steps], [load for _, load in steps]))
        self.margin_cpus = max(self.margin_cpus - seconds / MINUTE_S, 0.0)
        waited_s = self._scheduler.waited_s(self.shared)
        self.is_measured = waited_s is not None
        if waited_s is not None and withheld:
            work_cpus = max(self.load.cpus, _LEAST_WORK_CPUS)
            usual_cpus = min(self._usual_waiting_cpus.mean, _MOST_USUAL_WAITING * work_cpus)
            self._spend(seconds, (waited_s / seconds - usual_cpus) / work_cpus)
        elif waited_s is not None:
            self._usual_waiting_cpus.add(seconds, waited_s, seconds)
        if is_overdrawn := self._credit_s < 0:
            self._back_off(now)
        return is_overdrawn

    def peak_without(self, load: Runnable) -> Runnable:
        """The most that all other work has needed in a review of late. It must be called once at each."""
        self._other_loads.append(self.load.minus(load))
        return max(self._other_loads, key=lambda each: each.cpus)

    def _spend(self, seconds: float, waiting: float) -> None:
        self._credit_s = min(self._credit_s + (BYSTANDER_LOSS - waiting) * seconds, _MOST_CREDIT_S)

    def _back_off(self, now: float) -> None:
        if now - self._overdrawn_at > 2 * MINUTE_S:
            self._backoff.reset()
        self._backoff.begin(now)
        self._overdrawn_at, self._credit_s = now, _MOST_CREDIT_S / 2
        self.margin_cpus += 1


def added_waiting(waiting: float, without_dvfsd: float) -> float:
    """As a share of the time that the work would have taken."""
    return (1 + waiting) / (1 + without_dvfsd) - 1
