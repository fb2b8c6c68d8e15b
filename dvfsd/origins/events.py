"""How often a pod's owner is told something. Events cost the whole cluster storage."""

from dvfsd.core.logs import printable
from dvfsd.origins.helper import Message

# The API server keeps an Event for an hour, so one that still holds is repeated within that.
REPEAT_S, RETRY_S = 1800.0, 60.0
# Each namespace has a token bucket, which gains one Event in this time and holds this many.
REFILL_S, BURST = 30.0, 10
_MOST_CHARACTERS = 1000


class Events:
    def __init__(self) -> None:
        self._quiet_until: dict[tuple[str, str], float] = {}  # by pod and topic
        self._full_at: dict[str, float] = {}  # by namespace: when its bucket is full again

    def due(self, pod: Message, reason: str, message: str, now: float, *, topic: str = "") -> Message | None:
        """The Event to post, unless it must wait. A new `topic` does not wait for the last of its `reason`."""
        key, full_at = (pod["uid"], topic or reason), max(self._full_at.get(pod["namespace"], now), now)
        if now < self._quiet_until.get(key, now) or full_at - now > (BURST - 1) * REFILL_S:
            return None
        self._quiet_until = {key: at for key, at in self._quiet_until.items() if at > now} | {key: now + REPEAT_S}
        self._full_at = {name: at for name, at in self._full_at.items() if at > now}
        self._full_at[pod["namespace"]] = full_at + REFILL_S
        about = {key: pod[key] for key in ("uid", "namespace", "name")}
        return about | {"reason": reason, "message": printable(message)[:_MOST_CHARACTERS], "topic": key[1]}

    def failed(self, event: Message, now: float) -> None:
        self._quiet_until[event["uid"], event["topic"]] = now + RETRY_S
