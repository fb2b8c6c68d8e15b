"""A member, and its exchanges with the store. They run beside the control loop, which never waits for one."""

import random
import threading
import time
from collections.abc import Callable
from typing import Any

from dvfsd.budgets.member import Member
from dvfsd.budgets.record import encode
from dvfsd.budgets.store import TIMEOUT_S, Store, read_record
from dvfsd.budgets.summary import summary
from dvfsd.core.errors import BudgetError, StoreError
from dvfsd.core.readings import PowerNeed

# The time between readings, give or take a fifth: usually, and while the member's share is on the move.
_POLL_S, _UNSETTLED_POLL_S = 1.0, 0.5
# After a lost compare-and-swap, it waits for up to the first time. Further losses double that, to the second.
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 1.6
_LEAVING_S = TIMEOUT_S + 1.0


def boot_time_s() -> float:
    """Unlike the monotonic clock, it runs on during a suspend, as the other members' clocks do."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Link:
    """`find_budget` gives the budget's name, and may ask the store. A link that only `watches` never writes."""

    def __init__(
        self,
        member: Member,
        store: Store,
        find_budget: Callable[[], str],
        *,
        watches: bool = False,
        clock: Callable[[], float] = boot_time_s,
        seed: int | None = None,
    ) -> None:
        self._member, self._store, self._find_budget, self._watches = member, store, find_budget, watches
        self._clock, self._random = clock, random.Random(seed)
        self._lock, self._leaving = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._retry_s, self._may_have_written = _FIRST_RETRY_S, False
        self._lost_swap = False  # its last compare-and-swap
        self.budget, self.fault, self._is_store_up = "", "", False

    def start(self) -> None:
        """A simulation calls `exchange` itself instead."""
        self._thread.start()

    def cap_watts(self, need: PowerNeed) -> float:
        with self._lock:
            return self._member.cap_watts(self._clock(), need)

    def status(self) -> dict[str, Any]:
        record, member = self._member.history.latest, self._member
        own = {"name": self.budget, "member": member.identity.name, "fallback_watts": member.fallback_watts}
        entry = record.members.get(member.identity.name) if record else None
        is_member = bool(entry and (entry.run, entry.state) == (member.identity.run, "active") and not self.fault)
        own |= {"only_watches": self._watches}
        return own | {"is_member": is_member, "store_up": self._is_store_up, "record": record and summary(record)}

    def leave(self, *, wait: bool) -> None:
        """The others then count this host at its peak."""
        self._leaving.set()
        if wait and self._thread.is_alive():
            self._thread.join(_LEAVING_S)

    def exchange(self) -> float:
        """Reads the record, and writes it if need be. Returns the time until the next exchange."""
        try:
            self._lost_swap = self._loses_swap()
            self.fault, self._is_store_up = "", True
        except BudgetError as error:
            self._lost_swap, self.fault, self._is_store_up = False, str(error), not isinstance(error, StoreError)
        except Exception as error:
            self._lost_swap, self.fault = False, f"dvfsd has a bug, {error!r}; please report it"
        if self._lost_swap:
            wait_s, self._retry_s = (
                self._random.uniform(0, self._retry_s),
                min(2 * self._retry_s, _LONGEST_RETRY_S),
            )
            return wait_s
        self._retry_s = _FIRST_RETRY_S
        is_calm = self._member.is_settled or self.fault or self._watches
        return (_POLL_S if is_calm else _UNSETTLED_POLL_S) * self._random.uniform(0.8, 1.2)

    def _loses_swap(self) -> bool:
        """Reads, and writes if need be. Returns whether another member wrote first."""
        self.budget = self.budget or self._find_budget()
        record, revision = read_record(self._store, self.budget)
        with self._lock:
            if self._watches:
                self._member.history.follow(record, self._clock())
                return False
            proposal = self._member.propose(record, self._clock(), leaving=self._leaving.is_set())
        if proposal:
            sent_at, self._may_have_written = self._clock(), True
            if not self._store.swap(self.budget, revision, encode(proposal.record)):
                return True
            with self._lock:
                self._member.confirm(proposal, sent_at)
        record.check_fallbacks()
        return False

    def _run(self) -> None:
        while not self._leaving.wait(self.exchange()):
            pass
        deadline = self._clock() + _LEAVING_S
        while self._may_have_written and self._clock() < deadline:
            self.exchange()
            if not self._lost_swap:
                return
            time.sleep(self._random.uniform(0, _FIRST_RETRY_S))
