"""Keep up with the load, with a tail latency within a tolerance of what the host's own settings give."""

import math
from dataclasses import replace

import numpy as np

from dvfsd.backend import Array, Band
from dvfsd.goals._base import Context, Goal, GoalSpec, Observation, Report, State
from dvfsd.goals._ceiling import Ceiling
from dvfsd.inputs.units import FREQUENCY_KHZ, PERCENT
from dvfsd.models.demand import SATURATED
from dvfsd.models.host_clock import KERNEL_HEADROOM, HostClock

_TOLERANCE = 0.15
# Real speeds are a little off their clocks, so not quite all of the tolerance is planned on.
_SPENT = 0.95
# The margin, as a share of the top step: some for bursts too short for a sample to show, one spread,
# and up to one more for bursts that last from one step to the next and so build a queue.
_UNSEEN_BURSTS, _SPREADS, _SPREADS_IF_LASTING = 0.06, 1.0, 1.0
# Nothing measures latency under this goal, so saturation is its only sign of harm, and is remembered.
_MEMORY_S = 15.0
# A job that arrives out of the blue meets the ceiling for about this share of its time: after the governor has
# ramped up, and before a step sees the surge.
_UNDER_CEILING, _LIGHT = 0.31, 0.25
# A surge is a step that is this many spreads above the usual demand, and this share of the top step.
_SURGE_SPREADS, _SURGE = 4.0, 0.1
# Planning at every review would spend writes on noise.
_REVIEWS_IN_A_PLAN = 2
# A request in the tail is this many times as likely to have waited as any other.
_TAIL_WAITS = 3.0
# On one CPU, requests of one size feel a lower clock as if the load were this much higher.
_LONE_SERVER = 0.5


class Demand(Goal):
    name = "demand"
    options = {"tolerance": (replace(PERCENT, least=0.0, most=2.0, example='"15%"'), _TOLERANCE)}  # noqa: RUF012

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        self._tolerance = spec.options.get("tolerance", _TOLERANCE)
        self._ceiling, self._band = Ceiling(context, memory_s=_MEMORY_S), self.topology.open_band
        count, self._reviews = len(self.topology.cpus), 0
        self._host = HostClock(self.topology)
        next_khz = [policy.steps_khz[-2:][0] for policy in self.topology.policies]
        self._next_share = self.topology.per_cpu(next_khz / self.topology.top_khz)  # of the step below the top
        self._coarse: Array = np.zeros(count, dtype=bool)
        self._watchful = False
        self._surge: Array = np.full(count, np.inf)
        # Sakasegawa: with n servers, the chance of a wait is about the utilisation to the power √(2n + 2) − 1.
        self._pooling = math.sqrt(2 * count + 2) - 2

    def decide(self, seen: Observation) -> Band:
        demand, replan = self.demand, False
        if seen.review:
            # Work is taken to be halfway between cycles and busy time, since only some of it follows the clock.
            self._ceiling.meter(
                seen, self._band, float((demand.recent_busy * np.sqrt(demand.recent_shares)).sum())
            )
            self._host.review(demand, self.topology.per_cpu(self._ceiling.shares))
            self._reviews += 1
            if replan := self._reviews % _REVIEWS_IN_A_PLAN == 1:
                self._plan()
        else:
            self._ceiling.meter(seen, self._band, 0.0)
        surging = demand.innovation > self._surge
        if demand.saturation:
            surging |= demand.saturation.steps > 0
        lifted = self.topology.highest(surging) if np.count_nonzero(surging) else None
        self._band = self._ceiling.band(seen.sample.now, may_fall=replan, lifted=lifted)
        if replan:
            self._watchful = bool(
                np.count_nonzero(self._coarse & (self.topology.per_cpu(self._ceiling.shares) < 1))
            )
        self.next_s = self.interval_s / 2 if self._watchful else None
        return self._band

    def pause(self) -> None:
        super().pause()
        self._reviews = 0

    def _plan(self) -> None:
        demand, host, tolerance = self.demand, self._host.in_the_tail, _SPENT * self._tolerance
        # In a light spell the governor is far below the ceiling anyway, so a sudden job is given more room.
        for_jobs = 1 - tolerance / _UNDER_CEILING + np.maximum(_LIGHT - demand.level, 0.0)
        # Where the next step is too far down for that, as beneath a boost range, it looks twice as often instead.
        self._coarse = (self._next_share < for_jobs) & (self._next_share >= 1 - tolerance / _UNDER_CEILING)
        for_jobs = np.where(self._coarse, self._next_share - 1e-6, for_jobs)
        spreads = _SPREADS + _SPREADS_IF_LASTING * np.maximum(demand.monitor.autocorrelation, 0.0)
        margin = np.maximum(_UNSEEN_BURSTS + spreads * demand.spread, KERNEL_HEADROOM * demand.level)
        # Time in a queue goes as 1 / (speed − load), so the load is the part of the speed that cannot be spared.
        load = np.minimum(demand.level / host, 1.0)
        waits = min(_TAIL_WAITS * (np.add.reduce(load) / len(load)) ** self._pooling, 1 + _LONE_SERVER / len(load))
        load = np.minimum(load * waits, 1.0)
        for_queues = host * (load + (1 - load) / (1 + tolerance))
        self._ceiling.set_margin(margin, self.topology.highest(np.maximum(for_queues, for_jobs)))
        self._surge = _SURGE + _SURGE_SPREADS * demand.spread

    def report(self) -> Report:
        demand, top_khz = self.demand, self.topology.per_cpu(self.topology.top_khz)
        cpu = int(demand.level.argmax())
        if demand.busy[cpu] >= SATURATED:
            return Report(State.MET, "A CPU is fully busy, so it has the top step, as it would without dvfsd.")
        need, host = (FREQUENCY_KHZ.show(share[cpu] * top_khz[cpu]) for share in (demand.level, self._host.mean))
        tolerance = PERCENT.show(self._tolerance)
        return Report(
            State.MET,
            f"The busiest CPU needs {need}, and the host would run it at {host}; "
            f"the ceiling is set for a tail within {tolerance} of the host's own.",
        )
