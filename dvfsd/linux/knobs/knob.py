"""One setting: as it was found, as dvfsd wrote it, who owns it now, and how to give it back."""

import enum
from bisect import bisect_left
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

from dvfsd.core.actuator import Actuator, Value
from dvfsd.core.errors import KernelFileError

# A work item applies each request, so for this many steps a file may still show the one before.
LATE_STEPS = 10


class Owner(enum.StrEnum):
    HOST = "host"  # as it was found
    DVFSD = "dvfsd"  # it holds our request, so the value that was found is owed
    OTHER = "other"  # someone else has written since, and their value stands
    UNCLEAR = "unclear"  # either someone else has written, or a cap that no file shows hides our request


_LOST = (Owner.OTHER, Owner.UNCLEAR)


class State(NamedTuple):
    """What the journal keeps of a knob."""

    owner: Owner
    found: Any
    requests: list[Any]


class Knob(Generic[Value]):
    """Every change of owner is one of the methods here, and reaches the journal through `on_change`.

    HOST -write-> DVFSD -give_back-> HOST;  either -lose-> OTHER or UNCLEAR -recognise, reclaim or adopt-> back
    """

    def __init__(self, name: str, actuator: Actuator[Value], state: State) -> None:
        self.name = name
        self.actuator: Actuator[Value] = actuator
        self.owner = state.owner
        self.lost = state.owner in _LOST
        self.found: Value = state.found
        # The request in force is last, after any that may yet be read back. Empty if they were not recorded.
        self.requests: list[Value] = list(state.requests)
        self._replaced_at: list[int] = [0] * len(self.requests[1:])  # the step, for each request but the last
        self.theirs: Value | None = None  # while it is lost: what the other writer was last seen to ask for
        self.written_at = -1
        self._shows_earlier = self._maybe_reset = False  # since the last write
        self.on_change: Callable[[Knob[Value]], None] | None = None

    @property
    def request(self) -> Value:
        return self.requests[-1] if self.requests else self.found

    @property
    def settled(self) -> bool:
        return len(self.requests) <= 1

    @property
    def owed(self) -> bool:
        return self.owner in (Owner.DVFSD, Owner.UNCLEAR) and set(self.requests) != {self.found}

    def in_doubt(self, step: int) -> bool:
        """It still shows an earlier request. Either the kernel is late, or someone has written that same value."""
        if not self._shows_earlier or self._maybe_reset or self.settled:
            return False
        return 1 < step - self.written_at <= LATE_STEPS + 1

    def forget_earlier(self) -> None:
        """No earlier request can still be on its way, so one that shows from now on is not ours."""
        del self.requests[:-1], self._replaced_at[:]

    def allow_reset(self) -> None:
        """The kernel may have dropped the last request, so an earlier one that shows is ours beyond doubt."""
        self._maybe_reset = True

    def write(self, value: Value, step: int) -> None:
        """The journal learns of the value first, so that a kill at any moment leaves it recognisable."""
        owner = self.owner
        requests: list[Value] = self.requests
        replaced_at: list[int] = self._replaced_at
        late: int = bisect_left(replaced_at, step - LATE_STEPS)
        self.requests = requests[late:]
        self.requests.append(value)
        try:
            # An unrecorded request stays so until it is given back, since no value can stand for it.
            if requests:
                self._replaced_at = [*replaced_at[late:], step]
                self._set_owner(Owner.DVFSD)
            self.actuator.write(value)
        except KernelFileError:
            self.requests, self._replaced_at = requests, replaced_at
            self._set_owner(owner)
            raise
        self.written_at = step
        self._shows_earlier = self._maybe_reset = False
        if value == self.found:
            self._set_owner(Owner.HOST)

    def give_back(self, step: int) -> None:
        if self.owner is Owner.DVFSD:
            self.write(self.found, step)

    def recognise(self, shows: Callable[[Value], bool], step: int) -> bool:
        """Whether the setting `shows` one of our requests. If it does, those before it are forgotten."""
        last = len(self.requests) - 1
        for index, request in enumerate(self.requests):
            if (index == last or step - self._replaced_at[index] <= LATE_STEPS) and shows(request):
                self._shows_earlier = index != last and not shows(self.request)
                del self.requests[:index], self._replaced_at[:index]
                if index or self.lost:
                    owner = Owner.DVFSD if self.lost else self.owner
                    self._set_owner(Owner.HOST if self.requests == [self.found] else owner)
                return True
        return not self.requests

    def recognise_exactly(self, value: Value, step: int) -> bool:
        return self.recognise(lambda request: request == value, step)

    def lose(self, owner: Owner) -> None:
        if owner is not self.owner:
            self.forget_earlier()
            self._set_owner(owner)

    def adopt(self, found: Value) -> None:
        """Take what the setting now holds as the host's own setting."""
        self.found, self.requests, self._replaced_at = found, [found], []
        self._set_owner(Owner.HOST)

    def reclaim(self, request: Value, found: Value) -> None:
        """A displaced request of ours is back, and with it the debt of what had been found."""
        self.found, self.requests, self._replaced_at = found, [request], []
        self._set_owner(Owner.DVFSD)

    def _set_owner(self, owner: Owner) -> None:
        self.owner = owner
        self.lost = owner in _LOST
        if not self.lost:
            self.theirs = None
        if self.on_change:
            self.on_change(self)
