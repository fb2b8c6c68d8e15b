"""Each named program's share of each CPU. The rest of the busy time is the bystanders'."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.errors import PresenceError
from dvfsd.core.program import Place, Watch
from dvfsd.core.readings import Sample

# /proc/stat counts in hundredths of a second, and a thread's time is booked a scheduler's tick late.
# So less than this, unexplained on one CPU, may be only rounding.
ROUNDING_S = 0.015
# Where the programs were seen fades by this factor at each step, and counts down to this share of the most.
_FADING, _LATELY = 0.8, 0.05


class Presence(NamedTuple):
    """In shares of the last step."""

    shares: Array  # [program, CPU], without the programs inside it
    rest: Array  # what is left of each CPU's busy share, with its rounding
    others: Array  # the same without rounding or interrupts. A little work shows once it has added up
    throttled: list[bool]


class Watches:
    def __init__(self, backend: Backend, way: str) -> None:
        self._backend, self._way = backend, way
        self._watches: dict[Place, Watch] = {}
        self.rows: dict[Place, int] = {}  # in a Presence
        self.faults: dict[Place, str] = {}
        self._books = Books(len(backend.topology.cpus))
        self._nested: list[tuple[int, int]] = []  # each program's row after its parent's, outermost first

    def follow(self, places: Iterable[Place]) -> None:
        """These and no others. Those that cannot be followed are in `faults`, until a `retry`."""
        wanted = dict.fromkeys(places)
        for gone in self._watches.keys() - (wanted.keys() - self.faults.keys()):
            self._watches.pop(gone).close()
        self.faults = {place: fault for place, fault in self.faults.items() if place in wanted}
        for place in wanted:
            if place not in self._watches and place not in self.faults:
                try:
                    self._watches[place] = self._backend.programs.watch(place, self._way)
                except PresenceError as error:
                    self.faults[place] = str(error)
        if list(self.rows) != list(self._watches):
            self.rows = {place: row for row, place in enumerate(self._watches)}
            self._find_nested()

    def retry(self) -> None:
        self.follow([*self._watches])

    def restart(self, now: float) -> None:
        """What ran in unsampled time is dropped."""
        for place, watch in self._watches.items():
            try:
                watch.read(now)
            except PresenceError as error:
                self.faults[place] = str(error)

    def way(self, place: Place) -> str:
        return self._watches[place].way

    def read(self, sample: Sample) -> Presence | None:
        if not self._watches:
            return None
        seconds, unplaced_s = np.zeros((len(self._watches), len(sample.busy))), np.zeros(len(self._watches))
        throttled = [False] * len(unplaced_s)
        for row, (place, watch) in enumerate(self._watches.items()):
            try:
                seconds[row], unplaced_s[row], throttled[row] = watch.read(sample.now)
            except PresenceError as error:
                self.faults[place] = str(error)
        for outer, inner in self._nested:
            seconds[outer] -= seconds[inner]
            unplaced_s[outer] += np.minimum(seconds[outer], 0.0).sum() - unplaced_s[inner]
            seconds[outer], unplaced_s[outer] = np.maximum(seconds[outer], 0.0), max(unplaced_s[outer], 0.0)
        overhead_s, per_s = self._backend.programs.overhead_s(), 1 / sample.seconds
        others_s = self._books.reconcile(seconds, unplaced_s, sample.busy * sample.seconds, overhead_s)
        shares = np.minimum(seconds * per_s, 1.0)
        return Presence(shares, np.maximum(sample.busy - np.add.reduce(shares), 0.0), others_s * per_s, throttled)

    def close(self) -> None:
        self.follow(())

    def _find_nested(self) -> None:
        self._nested, around = [], list[Place]()
        for place in sorted(self.rows, key=lambda place: place.path.split("/")):
            while around and not around[-1].contains(place):
                around.pop()
            self._nested += [(self.rows[outer], self.rows[place]) for outer in around[-1:]]
            around.append(place)


class Books:
    """Sets the programs' time against each CPU's busy time. What may be rounding is carried to the next step."""

    def __init__(self, cpus: int) -> None:
        self._carried_s, self._overhead_s, self._seen_s = np.zeros((3, cpus))

    def reconcile(self, seconds: Array, unplaced_s: Array, busy_s: Array, overhead_s: Array) -> Array:
        """Corrects the programs' `seconds` in place, and returns each CPU's time that was someone else's.

        Time that a CPU was not busy for was put on the wrong one. That, and time with no known CPU, is taken
        evenly from the CPUs with some unexplained, and first from those where the programs were seen of late.
        """
        named_s = np.add.reduce(seconds)
        left_s, self._seen_s = self._carried_s + busy_s - named_s, _FADING * self._seen_s + named_s
        if left_s[left_s.argmin()] < -ROUNDING_S:
            wrong = seconds * ((-ROUNDING_S - left_s) / (named_s + 1e-9)).clip(0.0, 1.0)
            seconds -= wrong
            unplaced_s, left_s = unplaced_s + wrong.sum(axis=1), np.maximum(left_s, -ROUNDING_S)
        if np.count_nonzero(unplaced_s):
            missing_s, room_s = float(unplaced_s.sum()), np.maximum(left_s, 0.0)
            placed_s = _poured(missing_s, room_s * (self._seen_s > _LATELY * self._seen_s.max()))
            placed_s += _poured(max(missing_s - placed_s.sum(), 0.0), room_s - placed_s)
            seconds += np.outer(unplaced_s / missing_s, placed_s)
            left_s -= placed_s
        others_s: Array = left_s * (left_s > ROUNDING_S)
        self._carried_s = left_s - others_s
        if np.count_nonzero(overhead_s) or np.count_nonzero(self._overhead_s):
            # Some kernels book an interrupt to the thread that it stopped too, so it only cancels what is left.
            overhead_s = overhead_s + np.minimum(self._overhead_s, 2 * ROUNDING_S)
            excused_s = np.minimum(overhead_s, others_s)
            self._overhead_s, others_s = overhead_s - excused_s, others_s - excused_s
        return others_s


def _poured(amount: float, room: Array) -> Array:
    """`amount` shared equally, but for those that have less room."""
    rising = np.sort(room)
    level = ((amount - rising.cumsum() + rising) / np.arange(len(room), 0, -1)).max()
    poured: Array = np.minimum(room, level)
    return poured
