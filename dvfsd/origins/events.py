"""How often a pod's owner is told something. Events cost the whole cluster storage."""

from dvfsd.core.logs import printable
from dvfsd.origins.helper import Message

# The API server keeps an Event for an hour, so one that still holds is repeated within that.
REPEAT_S, RETRY_S = 1800.0, 60.0
# A namespace earns one in this time, and may have this many in hand.
EARNED_S, IN_HAND = 30.0, 10
_MOST_CHARACTERS = 1000


class Events:
    def __init__(self) -> None:
        self._quiet_until: dict[tuple[str, str], float] = {}  # by pod and topic
        self._paid_at: dict[str, float] = {}  # by namespace: when it has earned all that it has used

    def due(self, pod: Message, reason: str, message: str, now: float, *, topic: str = "") -> Message | None:
        """The Event to post, unless it must wait. A new `topic` does not wait for the last of its `reason`."""
        key, paid_at = (pod["uid"], topic or reason), max(self._paid_at.get(pod["namespace"], now), now)
        if now < self._quiet_until.get(key, now) or paid_at - now > (IN_HAND - 1) * EARNED_S:
            return None
        self._quiet_until = {key: at for key, at in self._quiet_until.items() if at > now} | {key: now + REPEAT_S}
        self._paid_at = {name: at for name, at in self._paid_at.items() if at > now}
        self._paid_at[pod["namespace"]] = paid_at + EARNED_S
        about = {key: pod[key] for key in ("uid", "namespace", "name")}
        return about | {"reason": reason, "message": printable(message)[:_MOST_CHARACTERS], "topic": key[1]}

    def failed(self, event: Message, now: float) -> None:
        self._quiet_until[event["uid"], event["topic"]] = now + RETRY_S
