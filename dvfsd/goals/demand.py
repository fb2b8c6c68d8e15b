"""Keep up with the load, with a tail latency within a tolerance of what the host's own settings give."""

from dataclasses import replace

import numpy as np

from dvfsd.beliefs.host_clock import KERNEL_HEADROOM, KERNEL_WINDOW_S
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.beliefs.queueing import mean_wait
from dvfsd.core.arrays import Array
from dvfsd.core.plan import Plan
from dvfsd.core.readings import NEGLIGIBLE_LOAD, SATURATED
from dvfsd.core.units import FREQUENCY_KHZ, PERCENT
from dvfsd.goals._base import Context, GoalSpec, Observation, Report, State, Wake
from dvfsd.goals._plan import BARRED, OPTIMISM, SPENT
from dvfsd.goals._service import LOADS, Service

_TOLERANCE = 0.15
# The size of a request is not known. Short ones feel an overload most.
_REQUEST_S = 0.001
# A burst that began within a step has filled only some of it. This share of a CPU is taken for one.
_BURST_BUSY = 0.5


def _tail(loads: Array, clocks: Array | float, servers: float) -> Array:
    """In the time that a request takes at the top step."""
    relative: Array = (1 + mean_wait(loads / clocks, servers, _REQUEST_S)) / clocks
    return relative


class Demand(Service):
    """Nothing measures the tail, so any saturation is a surge, and all work is taken to follow the clock."""

    name = "demand"
    options = {"tolerance": (replace(PERCENT, least=0.0, most=2.0, example='"15%"'), _TOLERANCE)}  # noqa: RUF012

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        self._tolerance = spec.options.get("tolerance", _TOLERANCE)
        self._eager = any(policy.eager for policy in self.levels.topology.policies)
        self._watchful = False  # its level is too low to ride out a burst, so it looks twice as often
        self._in_burst = self._saturated = False

    def plan(self, seen: Observation) -> Plan:
        self._in_burst = self._watchful and seen.last_busy.max() > _BURST_BUSY
        if seen.samples:
            self._saturated = seen.samples.mean_busy[self.balance.by_cpu.argmax()] >= SATURATED
        return super().plan(seen)

    def wake(self) -> Wake:
        wake = super().wake()
        if self._watchful and self.level < self.levels.top.core:
            return wake._replace(check_every_s=self.interval_s / 2, most_busy=_BURST_BUSY)
        return wake

    def expected_load(self) -> float:
        if self._in_burst:
            return 1.0
        # A dip in the load says nothing of the next burst.
        return max(self.load.level, self.balance.usual) / self.balance.servers

    def penalties(self) -> Array | None:
        # The host's clock is only estimated, so no ceiling is sure to cost nothing.
        if not self._tolerance:
            return None
        balance, most = self.balance, 1 + SPENT * self._tolerance
        servers, usual = balance.servers, balance.usual / balance.servers
        # CPUs whose loads stay apart do not share one queue.
        pooled = balance.by_cpu[balance.by_cpu.argmax()] - usual < SURPRISE * balance.by_cpu_deviation
        if not pooled:
            servers, usual = 1.0, float(balance.by_cpu[balance.by_cpu >= NEGLIGIBLE_LOAD].min(initial=usual))
        slowest = self._slowest_clock(usual)
        risen = LOADS + OPTIMISM * self.load.deviation(self.interval_s) / balance.servers
        # Both loads at every level and at the host's slowest clock, as [load, clock, one of LOADS], in one call.
        tails = _tail(np.array([risen, LOADS])[:, None], np.append(self.levels.shares, slowest)[:, None], servers)
        too_slow = tails[0, :-1] > most * tails[0, -1]
        if slowest < 1:
            host = self._governed_tails(servers)
            allowed = most * host
            if pooled:
                # A light load gets slow clocks. A heavier one may be as slow as the host is for its typical work.
                typical = int(LOADS[1:].searchsorted(self.load.typical / servers))
                allowed[typical:] = np.maximum(allowed[typical:], host[typical])
            too_slow |= tails[1, :-1] > allowed
        too_slow[-1] = False
        return np.where(too_slow, BARRED, 0.0)

    def _governed_tails(self, servers: float) -> Array:
        """For each of LOADS, under a governor that follows the load.

        Queues build in bursts, and a burst also takes the governor's average towards 1, ever more slowly.
        """
        burst = OPTIMISM * self.load.noise(LOADS * servers, KERNEL_WINDOW_S) / servers
        idle = np.maximum(1 - LOADS, NEGLIGIBLE_LOAD)
        clocks = KERNEL_HEADROOM * (1 - idle * np.exp(-burst / idle))
        return _tail(LOADS, np.minimum(np.maximum(clocks, self.levels.shares[0]), 1.0), servers)

    def _slowest_clock(self, usual: float) -> float:
        """At which the host would serve its slowest requests, whatever the load.

        Under a governor that rises slowly, that is below its mean. But a burst out of the blue may take all the
        time that is idle now, and the governor would have answered it before dvfsd looks again. Where
        that would bar even the first step down, dvfsd allows that one, and looks twice as often while on it.
        """
        burst, first_down = SATURATED * (1 - usual), float(self.levels.shares[-2:][0])
        self._watchful = (1 + SPENT * self._tolerance) * first_down < burst
        burst = first_down if self._watchful else burst
        if self._eager:
            return 1.0
        return min(max(self.host.mean - self.host.deviation, burst, NEGLIGIBLE_LOAD), 1.0)

    def report(self) -> Report:
        loads, topology = self.balance.by_cpu, self.levels.topology
        cpu = int(loads.argmax())
        if not self._tolerance:
            return Report(State.MET, "It tolerates no loss, so its band stays open.")
        if self.throttled:
            return Report(State.MET, "Its CPU quota has stopped it lately, so the ceiling is open.")
        if self._saturated:
            return Report(State.MET, "A CPU is fully busy, so it has the top step, as it would without dvfsd.")
        top_khz = topology.per_cpu(topology.top_khz)[cpu]
        need, host = (FREQUENCY_KHZ.show(share * top_khz) for share in (loads[cpu], self.host.mean))
        return Report(
            State.MET,
            f"The busiest CPU needs {need}, and the host would run it at {host}; "
            f"the ceiling is set for a tail within {PERCENT.show(self._tolerance)} of the host's own, by a model.",
        )
