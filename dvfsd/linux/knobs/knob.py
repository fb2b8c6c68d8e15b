"""One setting: as it was found, as dvfsd wrote it, who owns it now, and how to give it back."""

import enum
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

from dvfsd.core.errors import KernelFileError
from dvfsd.linux.sysfs import Sysfs

Value = TypeVar("Value", int, str)

# A work item applies each request, so for this many steps a file may still show the one before.
LATE_STEPS = 10


class Owner(enum.StrEnum):
    HOST = "host"  # as it was found
    DVFSD = "dvfsd"  # it holds our request, so the value that was found is owed
    OTHER = "other"  # someone else has written since, and their value stands
    UNCLEAR = "unclear"  # either someone else has written, or a cap that no file shows hides our request


class Knob(Generic[Value]):
    """Every change of owner is one of the methods here, and reaches the journal through `on_change`.

    HOST -write-> DVFSD -give_back-> HOST;  either -lose-> OTHER or UNCLEAR -recognise, reclaim or adopt-> back
    """

    __slots__ = (
        *("_behind", "_excused", "_replaced_at", "_sysfs", "companions", "found", "on_change"),
        *("owner", "path", "requests", "theirs", "written_at"),
    )

    def __init__(
        self,
        sysfs: Sysfs,
        path: str,
        found: Value,
        owner: Owner = Owner.HOST,
        requests: Sequence[Value] | None = None,
        companions: Mapping[str, str] | None = None,
    ) -> None:
        self._sysfs, self.path, self.owner = sysfs, path, owner
        self.found: Value = found
        # The request in force is last, after any that the file may yet show. Empty if they were not recorded.
        self.requests: list[Value] = [found] if requests is None else list(requests)
        self._replaced_at: list[int] = [0] * len(self.requests[1:])
        self.companions = companions  # files that the kernel resets when this one changes, by path
        self.theirs: Value | None = None  # while it is lost: what the other writer was last seen to ask for
        self.written_at, self._behind, self._excused = -1, False, False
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

    @property
    def lost(self) -> bool:
        return self.owner in (Owner.OTHER, Owner.UNCLEAR)

    def in_doubt(self, step: int) -> bool:
        """It still shows an earlier request. Either the kernel is late, or someone has written that same value."""
        overdue = 1 < step - self.written_at <= LATE_STEPS + 1
        return overdue and self._behind and not (self.settled or self._excused)

    def forget_earlier(self) -> None:
        del self.requests[:-1], self._replaced_at[:]

    def excuse(self) -> None:
        """The kernel may have dropped the last request, so an earlier value is no sign of another writer."""
        self._excused = True

    def write(self, value: Value, step: int) -> None:
        """The journal learns of the value first, so that a kill at any moment leaves it recognisable."""
        before = self.owner, self.requests, self._replaced_at
        late: int = bisect_left(self._replaced_at, step - LATE_STEPS)
        self.requests = self.requests[late:]
        self.requests.append(value)
        self._replaced_at = [*self._replaced_at[late:], step] if before[1] else []
        try:
            # An unrecorded request stays so until it is given back, since no value can stand for it.
            if before[1]:
                self._become(Owner.DVFSD)
            self._sysfs.write(self.path, value)
            self.written_at, self._behind, self._excused = step, False, False
            if value == self.found and self.companions:
                for path, word in self.companions.items():
                    if self._sysfs.word(path) != word:
                        self._sysfs.write(path, word)
        except KernelFileError:
            _, self.requests, self._replaced_at = before
            self._become(before[0])
            raise
        if value == self.found:
            self._become(Owner.HOST)

    def give_back(self, step: int) -> None:
        if self.owner is Owner.DVFSD:
            self.write(self.found, step)

    def recognise(self, shows: Callable[[Value], bool], step: int) -> bool:
        """Whether the file `shows` one of our requests. If it does, those before it are forgotten."""
        last = len(self.requests) - 1
        for index, request in enumerate(self.requests):
            if (index == last or step - self._replaced_at[index] <= LATE_STEPS) and shows(request):
                self._behind = index != last and not shows(self.request)
                del self.requests[:index], self._replaced_at[:index]
                if index or self.lost:
                    self._become(Owner.HOST if self.requests == [self.found] else self._kept_owner())
                return True
        return not self.requests

    def lose(self, owner: Owner) -> None:
        if owner is not self.owner:
            self.forget_earlier()
            self._become(owner)

    def adopt(self, found: Value) -> None:
        """Take what the file now holds as the host's own setting."""
        self.found, self.requests, self._replaced_at, self.companions = found, [found], [], None
        self._become(Owner.HOST)

    def reclaim(self, request: Value, found: Value) -> None:
        """A displaced request of ours is back, and with it the debt of what had been found."""
        self.found, self.requests, self._replaced_at = found, [request], []
        self._become(Owner.DVFSD)

    def _kept_owner(self) -> Owner:
        return Owner.DVFSD if self.lost else self.owner

    def _become(self, owner: Owner) -> None:
        self.owner = owner
        if not self.lost:
            self.theirs = None
        if self.on_change:
            self.on_change(self)
