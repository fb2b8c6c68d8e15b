"""One workload's part of what was observed, with its own source."""

import math

import numpy as np

from dvfsd.beliefs.levels import Setting
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.cycle.observe.counters import Counted
from dvfsd.cycle.observe.feed import Feed
from dvfsd.cycle.observe.host import Observer, Seen
from dvfsd.cycle.observe.presence import ROUNDING_S
from dvfsd.goals import LEAST_READ, Goal, Observation, Rates

# A CPU's counters are a workload's if it did this much of the CPU's work.
_OWN_SHARE = 0.85
_METER_PATIENCE_S = 2.5


class View:
    """`frame` is a mask of the host's policies that the goal's arrays are over. It covers those in `mask`."""

    def __init__(
        self,
        subject: str,
        kind: type[Goal],
        source: SourceSpec | None,
        frame: Array,
        mask: Array,
        backend: Backend,
        observer: Observer,
    ) -> None:
        self._subject, self._problems, self._observer, host = subject, backend.problems, observer, backend.topology
        self._frame = None if frame.all() else host.per_cpu(frame)
        self.cpu_mask, self._packages = host.per_cpu(mask), np.unique(host.package_index[mask]).tolist()
        self._caps_power = kind.caps_power
        self.row: int | None = None  # in the presence, if it is a program
        # A goal's default source is the CPUs' own counters, each read by itself.
        self.needs_counters = bool(source and source.location == kind.default_source)
        self.feed: Feed | None = None
        if source and not self.needs_counters:
            cpus = host.cpus[self.cpu_mask].tolist()
            opened = source.inbox or backend.open_source(source, cpus, self._shares)
            self.feed = Feed(opened, source, subject, self._problems)
        self.fault = self._counters_fault = ""
        self.seen: Observation | None = None
        self._own_s: Array | float = 0.0  # on each CPU, since the counters were last read
        self._unmetered_s, self._parts = 0.0, (np.ones(len(host.cpus)),) * 2

    @property
    def blind(self) -> bool:
        return bool(self.fault or (self.feed and not self.feed.heard))

    def own(self, host: Seen) -> tuple[Array, float, bool]:
        """Its share of each of the host's CPUs, its watts, and whether a quota stops it."""
        if host.presence and host.program_watts and not self._caps_power:
            if self.row is None:
                return host.presence.rest, host.program_watts[-1], False
            return host.presence.shares[self.row], host.program_watts[self.row], host.presence.throttled[self.row]
        return host.sample.busy, sum([host.package_watts[index] for index in self._packages]), False

    def observe(
        self, host: Seen, goal: Goal, setting: Setting | None, levels: Array | None, *, idle: bool
    ) -> Observation:
        sample, clocks, reading, rates = host.sample, host.clocks, None, None
        busy, watts, throttled = self.own(host)
        self._parts = busy, sample.busy
        if (goal.wants_counts or self.needs_counters) and not idle:
            self._own_s = self._own_s + busy * sample.seconds
            rates = self._rates(host.counted) if host.counted else None
            self._watch_counters()
        if self._frame is not None:
            busy, clocks = busy[self._frame], clocks[self._frame]
        if self.feed:
            busy_s = 0.0 if idle else float(busy[busy.argmax()]) * sample.seconds
            reading = self.feed.poll(
                sample.now, busy_s, idle=idle, gap_s=0.0 if host.review else goal.reading_gap_s
            )
            self.fault = self.feed.fault
        elif self.needs_counters and rates:
            reading = Reading(rates.total * rates.seconds, restarted=not rates.total)
        elif self._caps_power:
            self._watch_meter(sample.seconds, watts)
        self.seen = Observation(
            sample.now,
            sample.seconds,
            host.review,
            busy,
            clocks,
            throttled,
            reading,
            rates,
            watts,
            setting,
            levels,
        )
        return self.seen

    def close(self) -> None:
        if self.feed:
            self.feed.close()
        self._problems.forget("sensor", self._subject)
        self._problems.forget("source", f"{self._subject}: counters")

    def _shares(self) -> Array:
        own, busy = (part[self.cpu_mask] for part in self._parts)
        shares: Array = (
            np.ones(len(own)) if self._parts[0] is self._parts[1] else own / np.maximum(busy, own + 1e-9)
        )
        return shares

    def _rates(self, counted: Counted) -> Rates:
        # A program's time is known more finely than a CPU's, which is in ticks.
        rounding_s = ROUNDING_S * (self.row is not None)
        own_s, self._own_s = np.minimum(self._own_s, counted.busy_s + rounding_s), 0.0
        by_cpu, worked = counted.by_cpu, self.cpu_mask & (own_s >= LEAST_READ * counted.seconds)
        sound = worked & (own_s + rounding_s / 2 >= _OWN_SHARE * counted.busy_s) & (by_cpu > 0)
        # The work that was read stands for the rest, such as a thread's last moments on the CPU that it left.
        read_s, all_s = (
            float(own_s.dot(sound)),
            float(own_s.dot(self.cpu_mask if self.row is not None else worked)),
        )
        whole = read_s > all_s / 2 if self.row is not None else read_s == all_s > 0
        total = float(by_cpu[sound].dot(own_s[sound])) * all_s / read_s / counted.seconds if whole else 0.0
        by_cpu = np.where(sound, by_cpu, math.nan)
        misses = None if self.row is None else counted.misses
        return Rates(counted.seconds, by_cpu if self._frame is None else by_cpu[self._frame], total, misses)

    def _watch_counters(self) -> None:
        before, fault, spec = self._counters_fault, self._observer.counters_fault, self._observer.counters_spec
        self._counters_fault, subject = fault, f"{self._subject}: counters"
        if self.needs_counters:
            self.fault = fault
        # A PMU that a goal can do without is not missed.
        if fault and (self.needs_counters or spec):
            outcome = (
                "the band is open until they recover" if self.needs_counters else "the goal goes on without them"
            )
            self._problems.report("source", subject, f"{spec.shown if spec else 'the PMU'}: {fault}; {outcome}")
        elif before:
            self._problems.clear("source", subject)

    def _watch_meter(self, seconds: float, watts: float) -> None:
        self._unmetered_s = self._unmetered_s + seconds if math.isnan(watts) else 0.0
        self.fault = "the energy meter gives no reading" if self._unmetered_s > _METER_PATIENCE_S else ""
        if self.fault:
            self._problems.report("sensor", self._subject, f"{self.fault}; the last ceiling stays until it does")
        else:
            self._problems.clear("sensor", self._subject)
