"""The budget's protocol under faults, message by message. Hosts are reduced to their caps.

Requests and replies are lost, late and repeated. Hosts are cut off, killed, stopped and started again, and their
clocks differ in origin and in rate. The store goes down, and is restored from backups. The total falls and rises.
"""

import heapq
import math
import random
from collections.abc import Generator
from itertools import count
from typing import Any

from dvfsd.budgets.history import EXPIRY_S
from dvfsd.budgets.member import SETTLE_S, Identity, Member, Proposal
from dvfsd.budgets.record import Record
from dvfsd.budgets.store import TIMEOUT_S
from dvfsd.core.errors import BudgetError
from dvfsd.core.readings import PowerNeed

DURATION_S = 90.0
FALLBACK_WATTS, PEAK_WATTS = 50.0, 200.0
# The protocol promises nothing of a backup that is newer than this when it is restored.
_NEWEST_BACKUP_S = 5.0
_LONGEST_STEP_S, _MOST_CLOCK_ERROR = 1.0, 0.01

# A process yields the time for which it sleeps.
_Process = Generator[float, None, Any]


class _Host:
    def __init__(self, name: str, chance: random.Random) -> None:
        self.name, self.priority = name, chance.choice([0, 0, 1])
        self.origin_s, self.rate = chance.uniform(-1e6, 1e6), 1 + chance.uniform(-1, 1) * _MOST_CLOCK_ERROR
        self.member: Member | None = None
        self.is_leaving, self.wanted_watts, self.cut_until = False, 0.0, 0.0
        self.caps = [(-math.inf, FALLBACK_WATTS)]  # when each was set

    def drawn_watts(self, now: float) -> float:
        """It draws all that it may, and a lower cap is slow to act. One that is not running is at its fallback."""
        while len(self.caps) > 1 and self.caps[1][0] <= now - 0.9 * SETTLE_S:
            del self.caps[0]
        return min(max(watts for _, watts in self.caps), PEAK_WATTS) if self.member else FALLBACK_WATTS


class ProtocolRun:
    """`kind` is the member to try, which may be one that breaks a rule."""

    def __init__(self, seed: int, kind: type[Member] = Member) -> None:
        self._chance, self._kind = random.Random(seed), kind
        self._hosts = [_Host(f"host{number}", self._chance) for number in range(self._chance.randint(2, 5))]
        self._loss = self._chance.choice([0.0, 0.03, 0.15])
        self._now, self._order = 0.0, count()
        self._queue: list[tuple[float, int, _Process]] = []
        self._record, self._revision = Record("budget", self._new_total_watts()), 0
        self._backups, self._totals = [(0.0, self._record)], [(-math.inf, self._record.total_watts)]
        self._down_until, self._restarts = 0.0, 0
        self.worst_ratio = self.raised_watts = 0.0  # of the caps' sum to the total; the most above the fallbacks

    def play(self) -> "ProtocolRun":
        for host in self._hosts:
            self._start(host)
        self._spawn(self._faults())
        while self._now < DURATION_S:
            self._now, _, process = heapq.heappop(self._queue)
            if (wait_s := next(process, None)) is not None:
                heapq.heappush(self._queue, (self._now + wait_s, next(self._order), process))
        return self

    def _spawn(self, process: _Process, after_s: float = 0.0) -> None:
        heapq.heappush(self._queue, (self._now + after_s, next(self._order), process))

    def _new_total_watts(self) -> float:
        return len(self._hosts) * self._chance.uniform(FALLBACK_WATTS, 0.7 * PEAK_WATTS)

    def _clock(self, host: _Host) -> float:
        return host.origin_s + host.rate * self._now

    def _start(self, host: _Host) -> None:
        host.member = self._kind(Identity(host.name, "", str(next(self._order))), FALLBACK_WATTS, host.priority)
        host.is_leaving, host.caps = False, [(-math.inf, FALLBACK_WATTS)]
        self._spawn(self._control_loop(host, host.member))
        self._spawn(self._exchanges(host, host.member))

    def _control_loop(self, host: _Host, member: Member) -> _Process:
        while host.member is member:
            if self._chance.random() < 0.06:
                host.wanted_watts = self._chance.choice([0.0, PEAK_WATTS, PEAK_WATTS * self._chance.random()])
            # Until all have joined, the others cannot know to leave room for a host's fallback.
            wanted_watts = host.wanted_watts if self._all_have_joined else 0.0
            cap_watts = member.cap_watts(self._clock(host), PowerNeed(wanted_watts, 0.0, PEAK_WATTS))
            if cap_watts != host.caps[-1][1]:
                host.caps.append((self._now, cap_watts))
            self._check()
            yield self._chance.uniform(0.1, _LONGEST_STEP_S)

    @property
    def _all_have_joined(self) -> bool:
        return len(self._backups[0][1].members) == len(self._hosts)

    def _check(self) -> None:
        """A host that is cut off has a lease's time to learn of a lower total."""
        while len(self._totals) > 1 and self._totals[1][0] < self._now - EXPIRY_S:
            del self._totals[0]
        drawn_watts = sum(host.drawn_watts(self._now) for host in self._hosts)
        self.worst_ratio = max(self.worst_ratio, drawn_watts / max(watts for _, watts in self._totals))
        self.raised_watts = max(self.raised_watts, drawn_watts - FALLBACK_WATTS * len(self._hosts))

    def _exchanges(self, host: _Host, member: Member) -> _Process:
        while host.member is member:
            if read := (yield from self._request(host, None)):
                try:
                    proposal = member.propose(read[0], self._clock(host), leaving=(leaving := host.is_leaving))
                except BudgetError:
                    proposal = None
                sent_at = self._clock(host)
                if proposal and (yield from self._request(host, (proposal, read[1]))):
                    member.confirm(proposal, sent_at)
                    host.member = None if leaving and host.member is member else host.member
            yield self._chance.uniform(0.05, 1.2)

    def _delay_s(self, host: _Host) -> float:
        """Of one message. It is infinite if that is lost."""
        luck = self._chance.random()
        if luck < self._loss or self._now < host.cut_until:
            return self._chance.choice([math.inf, self._chance.uniform(0, 25)])
        return self._chance.expovariate(50)

    def _request(self, host: _Host, write: tuple[Proposal, int] | None) -> _Process:
        """Returns the store's answer, or None after a timeout."""
        replies: list[tuple[float, Any]] = []
        for _ in range(2 if self._chance.random() < self._loss else 1):
            self._spawn(self._serve(host, write, replies, self._restarts), self._delay_s(host))
        deadline, wait_s = self._now + TIMEOUT_S, 0.03
        while self._now < deadline:
            yield wait_s
            wait_s *= 3
            if arrived := [answer for at, answer in replies if at <= self._now]:
                return arrived[0]
        return None

    def _serve(
        self, host: _Host, write: tuple[Proposal, int] | None, replies: list[tuple[float, Any]], restarts: int
    ) -> _Process:
        """A connection does not outlast a restart of the store."""
        if self._now >= self._down_until and restarts == self._restarts:
            answer: Any = self._record, self._revision
            if write and (answer := write[1] == self._revision):
                self._store(write[0].record)
            replies.append((self._now + self._delay_s(host), answer))
        yield from ()

    def _store(self, record: Record) -> None:
        self._record, self._revision = record, self._revision + 1
        if not self._all_have_joined:
            self._backups = []
        self._backups.append((self._now, record))
        if record.total_watts != self._totals[-1][1]:
            self._totals.append((self._now, record.total_watts))

    def _faults(self) -> _Process:
        chance = self._chance
        while True:
            yield chance.expovariate(1 / 6)
            host, fault = chance.choice(self._hosts), chance.choice(["cut", "life", "total", "down", "restore"])
            if fault == "cut":
                host.cut_until = self._now + chance.uniform(1, 40)
            elif fault == "life" and not host.member:
                self._start(host)
            elif fault == "life":
                host.is_leaving, host.member = True, chance.choice([None, host.member])
            elif fault == "total" and self._now >= self._down_until:
                self._store(self._record.changed(total_watts=self._new_total_watts()))
            elif fault == "down":
                self._down_until, self._restarts = self._now + chance.uniform(0, 25), self._restarts + 1
            elif fault == "restore":
                self._restore()

    def _restore(self) -> None:
        """Either the whole store goes back, revision and all, or someone writes an old record into it."""
        # A record is a backup's for as long as no other has replaced it.
        spans = zip(self._backups, self._backups[1:], strict=False)
        if old := [record for (_, record), (until, _) in spans if until <= self._now - _NEWEST_BACKUP_S]:
            self._store(self._chance.choice(old))
            if self._chance.random() < 0.5:
                self._revision, self._restarts = self._chance.randrange(self._revision), self._restarts + 1
                self._down_until = self._now + self._chance.uniform(TIMEOUT_S, 10)
