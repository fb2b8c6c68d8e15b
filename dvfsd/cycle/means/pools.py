"""Which programs have a pool, and of which CPUs. A pool is a loan: it is made slowly, and given back at once."""

import math
from collections import deque
from collections.abc import Iterable, Mapping

import numpy as np

from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import RECENT_S, REVIEW_S
from dvfsd.core.program import PlaceKey
from dvfsd.core.scheduler import PoolOffer
from dvfsd.core.timing import Backoff
from dvfsd.core.topology import Topology
from dvfsd.cycle.means.activity import Activity
from dvfsd.cycle.means.domains import Domains
from dvfsd.cycle.means.room import FULL, Room
from dvfsd.cycle.means.runnable import Runnable, sum_of
from dvfsd.cycle.means.sizes import Size, divide, size_for
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.workload import Workload

# A program is watched for this many reviews before it gets a pool.
_FIRST_REVIEWS = 2
# One that keeps less than this busy has too little to save, for the CPU that it would take from everyone.
_LEAST_LOAD_CPUS = 0.1
# A change rebuilds the scheduler's domains. An optional resize waits this long after the last,
# and must change some pool's size by this factor.
_SETTLE_S, _WORTH_A_CHANGE = 10.0, 1.2
# Pools are planned to add only this share of the waiting that is allowed, so that they need seldom shrink.
_PLANNED_SHARE = 0.5
_WATCHING = "it is still being watched"


class Candidate:
    """A program that may have a pool."""

    def __init__(self, workload: Workload, offer: PoolOffer) -> None:
        self.workload, self.offer = workload, offer
        self.cpus = frozenset[int]()  # the pool that it is to have
        self.why_no_pool = _WATCHING
        self.lowered_at = -math.inf  # when its goal last asked for less than the top step
        self.activity: Activity | None = None
        self.usage: Array | float = 0.0  # its share of each CPU, of late
        self._sizes = deque[Size](maxlen=round(RECENT_S / REVIEW_S))
        self._loads = deque[Runnable](maxlen=self._sizes.maxlen)
        self._backoff, self._surged_at = Backoff(3.0, 60.0), -math.inf

    @property
    def peak(self) -> Runnable:
        """At the top step."""
        return max(self._loads, key=lambda load: load.cpus, default=Runnable())

    def note(self, activity: Activity, cpus_per_thread: float) -> None:
        levels, self.activity = self.workload.levels, activity
        slowest = levels.shares.item(levels.lowest_efficient)
        self._sizes.append(size_for(activity, self.offer.threads, slowest, cpus_per_thread))
        self._loads.append(activity.at_top)
        self.usage = (1 - REVIEW_S / RECENT_S) * self.usage + activity.busy

    def size(self, domain: int) -> Size:
        """The largest of late, in whole domains."""
        least, wanted = (domain * math.ceil(max(each) / domain) for each in zip(*self._sizes, strict=True))
        return Size(least, int(max(min(wanted, self.most_cpus), least)))

    def obstacle(self, now: float, domain: int) -> str:
        """Why it should have no pool just now, however much room there is."""
        if len(self._sizes) < _FIRST_REVIEWS:
            return _WATCHING
        if not self._backoff.over(now):
            return "its load has surged beyond its pool"
        if self.peak.cpus < _LEAST_LOAD_CPUS:
            return "it is nearly idle"
        if now - self.lowered_at > RECENT_S:
            return "its goal needs the top step"
        if not self.most_cpus:
            return "a tenant needs a CPU request or a quota to have one"
        if (least := self.size(domain).least) > self.most_cpus:
            return f"it would need {least} CPUs, which is more than its request or its quota"
        return ""

    def has_surged(self, seen: Seen, cpu_mask: Array) -> bool:
        """Whether it has more threads to run than its pool has CPUs, and its goal cannot make up for that."""
        count, topology = len(self.cpus), self.workload.host
        if self.offer.threads <= count or seen.sample.busy.dot(cpu_mask) < FULL * count or not self.activity:
            return False
        work_cpus, serves_arrivals = self.activity.need
        has_faster_steps = topology.per_cpu(seen.in_force.ceiling_khz < topology.top_khz)[cpu_mask].any()
        if work_cpus is not None and (has_faster_steps or not serves_arrivals):
            return False
        now = seen.sample.now
        if now - self._surged_at > 2 * RECENT_S:
            self._backoff.reset()
        self._backoff.begin(now)
        self._surged_at = now
        return True

    @property
    def most_cpus(self) -> float:
        """What a tenant's request or quota allows."""
        if not (tenant := self.workload.config.tenant):
            return math.inf
        cpus = min(tenant.request_cpus or math.inf, self.activity.quota_cpus if self.activity else math.inf)
        return math.ceil(cpus) if cpus < math.inf else 0


class Pools:
    def __init__(self, topology: Topology) -> None:
        self._topology, self._domains = topology, Domains(topology)
        self._threads_per_core = max((policy.threads_per_core for policy in topology.policies), default=1)
        self.candidates: dict[PlaceKey, Candidate] = {}
        self._masks: dict[PlaceKey, Array] = {}
        self._changed_at = -math.inf
        self._cpus_per_thread = 1.0

    @property
    def wanted(self) -> dict[PlaceKey, frozenset[int]]:
        return {key: each.cpus for key, each in self.candidates.items() if each.cpus}

    def offer(self, offers: Mapping[PlaceKey, tuple[Workload, PoolOffer]]) -> None:
        """These are the candidates. A pool on CPUs that are no longer free ends at once."""
        before, self.candidates = self.candidates, {}
        for key, (workload, offer) in offers.items():
            self.candidates[key] = each = before.get(key) or Candidate(workload, offer)
            each.workload, each.offer = workload, offer
            if not each.cpus <= offer.free_cpus:
                self.dissolve([each], "a cpuset has changed")

    def dissolve(self, candidates: Iterable[Candidate], why: str) -> None:
        for each in candidates:
            if each.cpus:
                each.cpus, each.why_no_pool = frozenset(), why

    def guard(self, seen: Seen) -> None:
        """At each step."""
        for key, each in self.candidates.items():
            if each.cpus and each.has_surged(seen, self._masks[key]):
                self.dissolve([each], each.obstacle(seen.sample.now, self._domains.size))

    def note(self, activities: Mapping[PlaceKey, Activity], host_cpus: float) -> None:
        """At each review. While the host need not use SMT siblings, a pool has one core for each thread."""
        self._cpus_per_thread = clamp(len(self._topology.cpus) / max(host_cpus, 1.0), 1.0, self._threads_per_core)
        for key, each in self.candidates.items():
            each.note(activities[key], self._cpus_per_thread)

    def plan(self, room: Room, members: list[Candidate], most_pooled: float, now: float) -> None:
        """At each review, for the candidates that share one room."""
        in_room = Runnable()
        for each in members:
            if each.activity and not (each.cpus and each.cpus.isdisjoint(room.shared)):
                in_room = in_room.plus(each.activity.load)
        others, domain = room.peak_without(in_room), self._domains.size
        elsewhere = frozenset[int]().union(
            *(each.cpus for each in self.candidates.values() if each not in members)
        )
        for each in members:
            each.why_no_pool = each.obstacle(now, domain) or (
                "other programs have waited for a CPU" if room.is_backing_off(now) else ""
            )
        # A program that has a pool keeps it. Then come the higher priorities, and then those with most to save.
        chosen = sorted(
            (each for each in members if not each.why_no_pool),
            key=lambda each: (not each.cpus, -each.workload.config.priority, -each.peak.cpus),
        )
        cpus, most_allowed = (
            len(room.cpus - elsewhere),
            math.floor(most_pooled * len(self._topology.cpus)) - len(elsewhere),
        )
        most_new = most_kept = 0
        while chosen:
            left_out = (each.peak for each in members if each not in chosen)
            most_new, most_kept = self._available(
                room, cpus, sum_of([others, *left_out]), sum_of(each.peak for each in chosen)
            )
            least = sum(each.size(domain).least for each in chosen)
            if least <= min(most_kept if chosen[-1].cpus else most_new, most_allowed):
                break
            chosen.pop().why_no_pool = (
                "most_pooled leaves too few CPUs" if least <= most_new else "the other programs leave too few CPUs"
            )
        for each in members:
            each.cpus = each.cpus if each in chosen else frozenset()
        if chosen:
            self._resize(chosen, min(most_new, most_allowed), min(most_kept, most_allowed), elsewhere, now)

    def _available(self, room: Room, cpus: int, others: Runnable, pooled: Runnable) -> tuple[int, int]:
        """How many CPUs new pools may take from the `others`, and how many old ones may keep."""
        usual = min(others.plus(pooled).waiting(cpus), room.allowed_waiting)
        cores = math.ceil(others.cpus * self._cpus_per_thread) if self._cpus_per_thread > 1 else 0
        planned = max(others.cpus_for(usual + _PLANNED_SHARE * room.allowed_waiting), cores)
        return cpus - planned - round(room.margin_cpus), cpus - others.cpus_for(usual + 2 * room.allowed_waiting)

    def _resize(
        self, chosen: list[Candidate], most_new: int, most_kept: int, taken: frozenset[int], now: float
    ) -> None:
        domain = self._domains.size
        sizes = [each.size(domain) for each in chosen]
        targets = divide(max(most_new, sum(size.least for size in sizes)), sizes)
        counts = [len(each.cpus) for each in chosen]
        will_do = (
            size.least <= len(each.cpus) <= each.most_cpus for each, size in zip(chosen, sizes, strict=True)
        )
        if sum(counts) <= most_kept and all(will_do):
            gain = max(max(new / old, old / new) for new, old in zip(targets, counts, strict=True))
            if gain < _WORTH_A_CHANGE or 0 <= now - self._changed_at < _SETTLE_S:
                return
        self._changed_at = now
        # Those that shrink go first, so that the others find their CPUs free.
        for each, size, target in sorted(zip(chosen, sizes, targets, strict=True), key=_growth):
            others = taken.union(*(other.cpus for other in chosen if other is not each))
            free = each.offer.free_cpus - others
            each.cpus = self._domains.pick(size.least, target, free, each.cpus, np.asarray(each.usage))
            each.why_no_pool = "" if each.cpus else "too few whole cores of the kind that it uses are free"
        self._masks = {key: np.isin(self._topology.cpus, list(cpus)) for key, cpus in self.wanted.items()}


def _growth(change: tuple[Candidate, Size, int]) -> int:
    return change[2] - len(change[0].cpus)
