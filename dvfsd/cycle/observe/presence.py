"""Each named program's share of each CPU. The rest of the busy time is the bystanders'."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array, fair_shares
from dvfsd.core.backend import Backend
from dvfsd.core.logs import fault_of
from dvfsd.core.program import TOTAL, Place, PlaceKey, Usage, Watch
from dvfsd.core.readings import Sample
from dvfsd.cycle.confinement import Confinement
from dvfsd.cycle.observe.totals import PoolTime, Unlocated

# /proc/stat counts in hundredths of a second, and a thread's time is booked a scheduler's tick late.
# So less than this, unexplained on one CPU, may be only rounding.
ROUNDING_S = 0.015
# Where the programs were seen fades by this factor at each step, and counts down to this share of the most.
_FADING, _LATELY = 0.8, 0.05
# Timers and disks keep a CPU in interrupts for up to the first share of its time. A service's own packets add up
# to the second share of the service's time there. Anything more, such as forwarding, is a bystander's work.
_USUAL_INTERRUPTS, _SERVICES_INTERRUPTS = 0.03, 0.5
# Interrupts are counted in whole ticks, so that allowance is saved up to this much.
_MOST_INTERRUPTS_S = 0.05


class Presence(NamedTuple):
    """Who ran where, in shares of the last step.

    A party is a followed program, or the bystanders, whose row is the last. A program's row leaves out any program
    inside it. The bystanders' row has all other work, and leaves out rounding and the usual interrupts.
    """

    rows: Mapping[PlaceKey, int]  # each program's
    shares: Array  # [party, CPU]
    cpus: Array  # each party's sum
    all_cpus: float  # the sum of those
    rest: Array  # what the programs leave of each CPU's busy share, with its rounding and interrupts
    throttled: list[int]  # the rows of the programs that a quota stops
    usages: list[Usage]  # each program's
    confinement: Confinement = Confinement()  # the rows of its unlocated programs are as `Unlocated` shows them


class _NoWatch:
    """Stands in for a watch that could not be opened, until its program is dropped."""

    way = TOTAL

    def read(self, now: float) -> Usage:
        return Usage({})

    def close(self) -> None:
        """Nothing is held."""


class Watches:
    def __init__(self, backend: Backend, way: str) -> None:
        self._backend, self._way = backend, way
        self._watches: dict[PlaceKey, Watch] = {}
        self.rows: dict[PlaceKey, int] = {}
        self._nested: list[tuple[int, int]] = []  # each program's row after its parent's, outermost first
        self.faults: dict[PlaceKey, str] = {}  # of those that cannot be followed, until a `retry`
        self._account, self._cpus = TimeAccount(len(backend.topology.cpus)), backend.topology.cpus
        self._places: dict[PlaceKey, Place] = {}
        self._confinement, self._now = Confinement(), 0.0
        self._pool_times: dict[int, PoolTime] = {}  # by row
        self._unlocated: Unlocated | None = None
        self._peaks: dict[PlaceKey, float] = {}

    def follow(self, places: Iterable[Place], services: Collection[PlaceKey] = ()) -> None:
        """These and no others. Those among `services` answer requests."""
        self._keep_peaks()
        self._places = wanted = {place.key: place for place in places}
        for gone in self._watches.keys() - (wanted.keys() - self.faults.keys()):
            self._watches.pop(gone).close()
        self.faults = {key: fault for key, fault in self.faults.items() if key in wanted}
        for key, place in wanted.items():
            if key not in self._watches and key not in self.faults:
                try:
                    self._watches[key] = self._backend.programs.watch(place, self._way)
                except Exception as error:
                    self.faults[key] = fault_of(error, self._backend.problems)
        self.rows = {key: row for row, key in enumerate(self._watches)}
        self._is_service = np.array([key in services for key in self.rows], dtype=float)
        self._nested, around = [], list[Place]()
        for place in sorted((wanted[key] for key in self.rows), key=lambda place: place.path.split("/")):
            while around and not around[-1].contains(place):
                around.pop()
            if around:
                self._nested.append((self.rows[around[-1].key], self.rows[place.key]))
            around.append(place)
        self._use_totals()

    def confine(self, confinement: Confinement) -> None:
        """From the next step on. A program with a pool, or an unlocated one, has none of its threads read."""
        self._keep_peaks()
        self._confinement = confinement
        self._use_totals()

    def retry(self) -> None:
        """Those that could not be followed are tried again at the next `follow`."""
        self.faults = {key: fault for key, fault in self.faults.items() if key in self._watches}

    def restart(self, now: float) -> None:
        """What ran in unsampled time is dropped."""
        self._usages(now)

    def way(self, place: Place) -> str:
        return self._watches[place.key].way

    def read(self, sample: Sample) -> Presence | None:
        if not self._watches:
            return None
        usages = self._usages(sample.now)
        by_party = np.zeros((len(usages) + 1, len(sample.busy)))
        seconds, unplaced_s = by_party[:-1], np.array([usage.unplaced_s for usage in usages])
        for row, usage in enumerate(usages):
            for cpu, ran_s in usage.seconds.items():
                seconds[row, cpu] = ran_s
        for outer, inner in self._nested:
            seconds[outer] -= seconds[inner]
            unplaced_s[outer] += np.minimum(seconds[outer], 0.0).sum() - unplaced_s[inner]
            seconds[outer], unplaced_s[outer] = np.maximum(seconds[outer], 0.0), max(unplaced_s[outer], 0.0)
        busy_s, unlocated = sample.busy * sample.seconds, self._unlocated
        for row, pool in self._pool_times.items():
            seconds[row], unplaced_s[row] = pool.seconds(unplaced_s.item(row), busy_s, sample.seconds), 0.0
        if unlocated:
            unlocated_cpus, unplaced_s[unlocated.rows] = unplaced_s[unlocated.rows] / sample.seconds, 0.0
        own_s, interrupts_s = self._backend.programs.overhead()
        sampled_s = sum(usage.unplaced_s for usage in usages if usage.sampled)
        by_party[-1] = self._account.reconcile(seconds, unplaced_s, busy_s, own_s + interrupts_s, sampled_s)
        usual_s = _USUAL_INTERRUPTS * sample.seconds + _SERVICES_INTERRUPTS * self._is_service.dot(seconds)
        by_party[-1] += self._account.unusual_s(interrupts_s, usual_s)
        by_party *= 1 / sample.seconds
        np.minimum(seconds, 1.0, out=seconds)
        rest = np.maximum(sample.busy - np.add.reduce(seconds), 0.0)
        if unlocated:
            by_party[-1], rest = (unlocated.left_of(busy, unlocated_cpus) for busy in (by_party[-1], rest))
            by_party[unlocated.rows] = unlocated.shares(unlocated_cpus, sample.seconds)
        throttled = [row for row, usage in enumerate(usages) if usage.throttled]
        cpus = np.add.reduce(by_party, axis=1)
        return Presence(
            self.rows, by_party, cpus, float(np.add.reduce(cpus)), rest, throttled, usages, self._confinement
        )

    def close(self) -> None:
        self.follow(())

    def _keep_peaks(self) -> None:
        if self._unlocated:
            keys, peaks = list(self.rows), self._unlocated.peaks.tolist()
            self._peaks = {keys[row]: peak for row, peak in zip(self._unlocated.rows.tolist(), peaks, strict=True)}

    def _use_totals(self) -> None:
        _, unlocated, pools = self._confinement
        for key, watch in self._watches.items():
            if (wants_total := key in unlocated or key in pools) != (watch.way == TOTAL):
                self._reopen(key, TOTAL if wants_total else self._way)
        rows = self.rows
        self._pool_times = {
            rows[key]: PoolTime(np.isin(self._cpus, list(pools[key]))) for key in pools if key in rows
        }
        masks = {rows[key]: np.isin(self._cpus, list(self._places[key].cpus)) for key in rows if key in unlocated}
        peaks = {rows[key]: peak for key, peak in self._peaks.items() if key in rows}
        self._unlocated = Unlocated(masks, peaks) if masks else None

    def _reopen(self, key: PlaceKey, way: str) -> None:
        self._watches[key].close()
        self._watches[key] = _NoWatch()
        try:
            self._watches[key] = self._backend.programs.watch(self._places[key], way)
            self._watches[key].read(self._now)
        except Exception as error:
            self.faults[key] = fault_of(error, self._backend.problems)

    def _usages(self, now: float) -> list[Usage]:
        usages, self._now = [], now
        for key, watch in self._watches.items():
            try:
                usages.append(watch.read(now))
            except Exception as error:
                self.faults[key] = fault_of(error, self._backend.problems)
                usages.append(Usage({}))
        return usages


class TimeAccount:
    """Sets the programs' time against each CPU's busy time. What may be rounding is carried to the next step."""

    def __init__(self, cpus: int) -> None:
        self._carried_s, self._overhead_s, self._seen_s = np.zeros((3, cpus))
        self._allowance_s: Array = np.full(cpus, _MOST_INTERRUPTS_S)

    def unusual_s(self, interrupts_s: Array, usual_s: Array) -> Array:
        """Each CPU's time in interrupts that is beyond its allowance, which has just gained `usual_s`."""
        left_s = self._allowance_s + usual_s - interrupts_s
        self._allowance_s = np.minimum(np.maximum(left_s, 0.0), _MOST_INTERRUPTS_S)
        unusual_s: Array = np.maximum(-left_s, 0.0)
        return unusual_s

    def reconcile(
        self, seconds: Array, unplaced_s: Array, busy_s: Array, overhead_s: Array, sampled_s: float = 0.0
    ) -> Array:
        """Corrects the programs' `seconds` in place, and returns each CPU's time that was someone else's.

        Time that a CPU was not busy for was put on the wrong one. That, and time with no known CPU, is taken
        evenly from the CPUs with some unexplained, and first from those where the programs were seen of late.
        The part that is `sampled_s` goes only to those, since it could otherwise hide a bystander.
        """
        named_s = np.add.reduce(seconds)
        left_s, self._seen_s = self._carried_s + busy_s - named_s, _FADING * self._seen_s + named_s
        if left_s[left_s.argmin()] < -ROUNDING_S:
            wrong = seconds * ((-ROUNDING_S - left_s) / (named_s + 1e-9)).clip(0.0, 1.0)
            seconds -= wrong
            unplaced_s, left_s = unplaced_s + wrong.sum(axis=1), np.maximum(left_s, -ROUNDING_S)
        if np.count_nonzero(unplaced_s):
            missing_s, room_s = float(unplaced_s.sum()), np.maximum(left_s, 0.0)
            placed_s = fair_shares(missing_s, np.where(self._seen_s > _LATELY * self._seen_s.max(), room_s, 0.0))
            placed_s += fair_shares(max(missing_s - max(placed_s.sum(), sampled_s), 0.0), room_s - placed_s)
            rows = unplaced_s.nonzero()[0]
            seconds[rows] += np.outer(unplaced_s[rows] / missing_s, placed_s)
            left_s -= placed_s
        others_s: Array = np.where(left_s > ROUNDING_S, left_s, 0.0)
        self._carried_s = left_s - others_s
        if np.count_nonzero(overhead_s) or np.count_nonzero(self._overhead_s):
            # Some kernels book an interrupt to the thread that it stopped too, so it only cancels what is left.
            overhead_s = overhead_s + np.minimum(self._overhead_s, 2 * ROUNDING_S)
            excused_s = np.minimum(overhead_s, others_s)
            self._overhead_s, others_s = overhead_s - excused_s, others_s - excused_s
        return others_s
