"""How often a pod's owner is told something. Events cost the whole cluster storage."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from dvfsd.core.logs import printable
from dvfsd.origins.helper import Message

# The API server keeps an Event for an hour, so one that still holds is repeated within that.
REPEAT_S, RETRY_S = 1800.0, 60.0
# Each namespace has a token bucket, which gains one Event in this time and holds this many.
REFILL_S, BURST = 30.0, 10
_MOST_CHARACTERS = 1000


class Notice(NamedTuple):
    """Something that holds of a pod just now."""

    pod: Message
    reason: str
    message: str
    topic: str  # repeats are limited by topic, so a new topic need not wait

    @property
    def for_pod(self) -> tuple[str, str]:
        return self.pod["uid"], self.topic

    @property
    def for_namespace(self) -> tuple[str, str]:
        return self.pod["namespace"], self.topic


class Events:
    def __init__(self) -> None:
        self._told_at: dict[tuple[str, str], float] = {}  # by topic, for each pod and for each namespace
        self._full_at: dict[str, float] = {}  # by namespace: when its bucket is full again

    def due(self, notices: Iterable[Notice], now: float) -> list[Message]:
        """The Events to post. Topics take turns, so that many pods with one mistake cannot hide another's."""
        self._told_at = {key: at for key, at in self._told_at.items() if now - at < 2 * REPEAT_S}
        self._full_at = {namespace: at for namespace, at in self._full_at.items() if at > now}
        waiting, events = [each for each in notices if now - self._last(each.for_pod) >= REPEAT_S], []
        while waiting := [each for each in waiting if self._has_token(each.pod["namespace"], now)]:
            notice = min(waiting, key=lambda each: (self._last(each.for_namespace), self._last(each.for_pod)))
            waiting.remove(notice)
            self._told_at[notice.for_pod] = self._told_at[notice.for_namespace] = now
            self._full_at[notice.pod["namespace"]] = self._full_at.get(notice.pod["namespace"], now) + REFILL_S
            events.append(_event(notice))
        return events

    def failed(self, event: Message, now: float) -> None:
        self._told_at[event["uid"], event["topic"]] = now + RETRY_S - REPEAT_S

    def _last(self, key: tuple[str, str]) -> float:
        return self._told_at.get(key, -math.inf)

    def _has_token(self, namespace: str, now: float) -> bool:
        return self._full_at.get(namespace, now) - now <= (BURST - 1) * REFILL_S


def _event(notice: Notice) -> Message:
    about = {key: notice.pod[key] for key in ("uid", "namespace", "name", "static_hash")}
    message = printable(notice.message)[:_MOST_CHARACTERS]
    return about | {"reason": notice.reason, "message": message, "topic": notice.topic}
