"""Keep up with the load, with a tail latency within a tolerance of what the host's own settings give."""

import math
from dataclasses import replace

import numpy as np

from dvfsd.beliefs.host_clock import KERNEL_HEADROOM, KERNEL_WINDOW_S
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.beliefs.queueing import mean_wait, wait_chance
from dvfsd.beliefs.stretch import Stretch
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import REVIEW_S
from dvfsd.core.plan import Plan
from dvfsd.core.readings import NEGLIGIBLE_LOAD, SATURATED
from dvfsd.core.units import FREQUENCY_KHZ, PERCENT, percent
from dvfsd.goals._base import Context, GoalSpec, Observation, Report, State, Wake
from dvfsd.goals._plan import BARRED, GOLDEN, OPTIMISM, SPENT
from dvfsd.goals._service import LOADS, REACTION_STEPS, Service

_TOLERANCE = 0.15
# The size of a request is not known. Short ones feel an overload most.
_REQUEST_S = 0.001
# A burst that began within a step has filled only some of it. This share of a CPU is taken for one.
_BURST_BUSY = 0.5
# The tail is the slowest share of requests that is this large.
_TAIL_SHARE = 0.01
# The longest requests are seldom those that wait longest, so only this share of the wait's tail adds to theirs.
_WAIT_IN_TAIL = 0.5
# Where the kernel counts run-queue delay, the band is opened for one review in each span of this length.
_PROBE_EVERY_S = 15.0
# One probe cannot tell a loss from the noise of the load.
_FEWEST_PROBES = 2
# The goal is missed when the measured loss is this many standard deviations beyond the tolerance.
_CHANCE_DEVIATIONS = 2.0


def _tail(loads: Array, clocks: Array | float, servers: float) -> Array:
    """The tail latency, divided by the tail of the requests' own time at the top step."""
    waits = mean_wait(loads / clocks, servers, _REQUEST_S)
    # The requests that wait at all do so for an exponential time, whose tail is far longer than its mean.
    chance = wait_chance(loads / clocks, servers) + 1e-12
    tail_waits = waits / chance * np.log1p(chance / _TAIL_SHARE) / -math.log(_TAIL_SHARE)
    relative: Array = (1 + _WAIT_IN_TAIL * tail_waits) / clocks
    return relative


class Demand(Service):
    """A queueing model plans the ceiling, and run-queue delay corrects it where the kernel counts that.

    Nothing measures the tail itself, so any saturation is a surge, and all work is taken to follow the clock.
    """

    name = "demand"
    options = {"tolerance": (replace(PERCENT, least=0.0, most=2.0, example='"15%"'), _TOLERANCE)}  # noqa: RUF012

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        self._stretch, self._run_queues, self._is_measured = context.beliefs.of(Stretch), context.run_queues, False
        super().__init__(spec, context)
        self._tolerance = spec.options.get("tolerance", _TOLERANCE)
        self._eager = any(policy.eager for policy in self.levels.topology.policies)
        self._watchful = False  # its level is too low to ride out a burst, so it looks twice as often
        self._in_burst = self._saturated = False
        self._peak = 0.0  # the highest load of late

    def pause(self) -> None:
        super().pause()
        self._stretch.interrupt()
        self._probing, self._probe_at = False, -math.inf
        self._was_lowered = False  # since the last probe

    def believe(self, seen: Observation) -> None:
        super().believe(seen)
        # Each burst is served at the old ceiling until dvfsd reacts. Bursts further apart than this miss the tail.
        memory_s = REACTION_STEPS * self.interval_s / _TAIL_SHARE
        self._peak *= math.exp(-seen.seconds / memory_s)
        if not self.load.backlog_s:
            self._peak = max(self._peak, self.load.level)
        self._was_lowered |= self.level < self.levels.top.core
        if seen.samples:
            self._stretch.add_work(seen.samples)
            if self._probing or not 0 < self._probe_at - seen.now <= 2 * _PROBE_EVERY_S:
                self._begin_or_end_probe(seen.now)

    def _begin_or_end_probe(self, now: float) -> None:
        queues, was_probing = self._run_queues(), self._probing
        self._is_measured, self._probing = queues is not None, False
        if queues and was_probing:
            self._stretch.end_probe(queues, self._most_tail_ratio, _PROBE_EVERY_S)
        elif queues:
            self._stretch.end_steered_span(queues)
            # A band that was open all along has nothing to be compared with.
            self._probing = self._was_lowered
            if not self._probing:
                self._stretch.skip_probe(_PROBE_EVERY_S)
        self._was_lowered = False
        # All goals probe at the same times, so that they share their readings.
        span = math.floor(now / _PROBE_EVERY_S) + 1
        self._probe_at = (span + span * GOLDEN % 1 / 2) * _PROBE_EVERY_S

    @property
    def _most_tail_ratio(self) -> float:
        """The most that the model's tail may be, against the host's."""
        return (1 + SPENT * self._tolerance) / self._stretch.model_error

    def plan(self, seen: Observation) -> Plan:
        self._in_burst = self._watchful and seen.last_busy.max() > _BURST_BUSY
        if seen.samples:
            self._saturated = seen.samples.mean_busy[self.balance.by_cpu.argmax()] >= SATURATED
        return super().plan(seen)

    def wake(self) -> Wake:
        wake = super().wake()
        if self._probing:
            return Wake(REVIEW_S, self.interval_s)
        if self._watchful and self.level < self.levels.top.core:
            return wake._replace(check_every_s=self.interval_s / 2, most_busy=_BURST_BUSY)
        return wake

    def _draining_level(self) -> int:
        """After a whole step of saturation the host would be at its top, and the promise is against the host."""
        return self.levels.top.core if self.load.is_saturated else 0

    def expected_load(self) -> float:
        if self._in_burst:
            return 1.0
        # A dip in the load says nothing of the next burst.
        # A governor that keeps its clock low would be caught out by that burst too.
        return max(self.load.level, self.balance.usual, self._peak * self.host.mean) / self.balance.servers

    def penalties(self) -> Array | None:
        # The host's clock is only estimated, so no ceiling is sure to cost nothing.
        if not self._tolerance or self._probing:
            return None
        balance, most = self.balance, self._most_tail_ratio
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
        # The second level from the top, or the only one.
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
        if self.stands_aside:
            return Report(
                State.MET, "A lower ceiling would save less than dvfsd's own work costs, so the band is open."
            )
        top_khz = topology.per_cpu(topology.top_khz)[cpu]
        need, host = (FREQUENCY_KHZ.show(share * top_khz) for share in (loads[cpu], self.host.mean))
        clocks = f"The busiest CPU needs {need}, and the host would run it at {host}"
        tolerance = PERCENT.show(self._tolerance)
        if self._stretch.probes < _FEWEST_PROBES:
            lack = "has not been compared yet" if self._is_measured else "is not counted by this kernel"
            modelled = f"the ceiling is set for a tail within {tolerance} of the host's own, by a model"
            return Report(State.MET, f"{clocks}; {modelled}, since run-queue delay {lack}.")
        ratio, deviation = self._stretch.ratio
        met = ratio - _CHANCE_DEVIATIONS * deviation <= 1 + self._tolerance
        evidence = (
            f"Its work takes {percent(round(max(ratio - 1, 0.0), 2))} longer than under the host's own settings, "
        )
        evidence += f"waiting included, against a tolerance of {tolerance}."
        estimates = {"stretch_ratio": (ratio, deviation)}
        return Report(
            State.MET if met else State.MISSED, f"{evidence} {clocks}.", estimates=estimates, evidence=evidence
        )
