"""From counters that only rise, to what was added since the last look."""

from collections import deque
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Reading

K = TypeVar("K", bound=Hashable)
_MOST_REMEMBERED = 20_000
# A restart or a torn read is rare. This many falls in this time, and in this share of the changes, are neither.
_FALLS, _FALLS_S, _FALL_SHARE = 3, 60.0, 0.03
# New series that bring this many times the usual increase have come with a past of their own.
_MOST_NEW, _LEAST_USUAL, _USUAL_KEPT = 10.0, 100.0, 0.95


class Differ(Generic[K]):
    """Follows each series on its own, so that one that restarts, appears or vanishes moves no other."""

    def __init__(self) -> None:
        self._last: dict[K, float] = {}
        self._seen: Mapping[K, float] = {}
        self._fell, self._usual = False, 0.0
        self._falls: deque[tuple[float, int]] = deque(maxlen=_FALLS)  # when, and after how many changes
        self._changes, self._distrusted_until = 0, float("-inf")
        self.restarted = False  # at the last call, there was nothing to compare with

    def increases(self, values: Mapping[K, float], now: float) -> dict[K, float] | None:
        """None if it is too soon to say. After a restart they are all 0."""
        if not all(0 <= value < 1e30 for value in values.values()):
            raise SourceError(
                "a count is negative, infinite or not a number, so this is no counter; choose another"
            )
        last = self._last
        added = {key: value - last.get(key, 0.0) for key, value in values.items()}
        fell = min(added.values(), default=0.0) < 0
        self._refuse_a_gauge(values, now, fell=fell)
        if fell and not self._fell:
            # A half-written file looks like a restart, so believe it only the second time.
            self._fell = True
            return None
        self._fell = False
        self.restarted = fell or last.keys().isdisjoint(values) or len(last) > _MOST_REMEMBERED
        if self.restarted:
            self._last = dict(values)
        else:
            self.restarted = self._has_backlog(added)
            last.update(values)
        return dict.fromkeys(values, 0.0) if self.restarted else added

    def carry_over(self, predecessors: Mapping[K, K | None]) -> None:
        """These series are new, but their counts so far were those of others, or 0."""
        self._last |= {
            key: self._last.get(old, 0.0) if old else 0.0 for key, old in predecessors.items() if self._last
        }

    def reading(self, values: Mapping[K, float], now: float) -> Reading | None:
        added = self.increases(values, now)
        return None if added is None else Reading(sum(added.values()), self.restarted)

    def _has_backlog(self, added: Mapping[K, float]) -> bool:
        """As when a proxy or a federated page begins to show a server that has long been running."""
        new = sum(added[key] for key in added.keys() - self._last.keys())
        if known := sum(added.values()) - new:
            self._usual = max(known, _USUAL_KEPT * self._usual)
        return new > _MOST_NEW * max(self._usual, _LEAST_USUAL)

    def _refuse_a_gauge(self, values: Mapping[K, float], now: float, *, fell: bool) -> None:
        if values != self._seen:
            self._changes += 1
        if fell and any(value < self._seen.get(key, 0.0) for key, value in values.items()):
            self._falls.append((now, self._changes))
            first_at, first_changes = self._falls[0]
            often = now - first_at < _FALLS_S and (self._changes - first_changes) * _FALL_SHARE < _FALLS
            if len(self._falls) == _FALLS and often:
                self._distrusted_until = now + _FALLS_S
        self._seen = values
        if now < self._distrusted_until:
            self._last = dict(values)
            raise SourceError(
                "the counter keeps falling, so it is a gauge, or each of several workers answers with its own; "
                "under gunicorn and its like, switch on the client's multiprocess mode"
            )
