"""Gives each program the best means that its `steer` allows, and falls back when one stops working."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from dvfsd.config import Config
from dvfsd.core.backend import Backend
from dvfsd.core.horizons import MINUTE_S, REVIEW_S
from dvfsd.core.means import STEERS
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.program import PlaceKey
from dvfsd.core.scheduler import READ_ONLY, Grants
from dvfsd.cycle.caps.stage import Ceilings
from dvfsd.cycle.confinement import Confinement
from dvfsd.cycle.means.activity import Activity, Tally
from dvfsd.cycle.means.choice import Choices, choose
from dvfsd.cycle.means.clamps import Clamps, least_speeds
from dvfsd.cycle.means.pools import Candidate, Pools
from dvfsd.cycle.means.room import Room, Withheld
from dvfsd.cycle.means.runnable import sum_of
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.workload import Workload, Workloads
from dvfsd.goals import Need

# With a review to wait for, this follows an administrator's change to a cpuset within three seconds.
_LOOK_S = 1.5


class InUse(NamedTuple):
    """How one program gets its speed just now."""

    steer: str
    means: str
    pool: frozenset[int]
    speed: float  # that its clamp allows, as a share of the top step
    is_held_up: bool  # its clamp is higher than its goal asks, so that others do not wait for a CPU
    obstacles: Mapping[str, str]  # for each better means that it asks for


class Prospect(NamedTuple):
    """What `steer = "auto"` would give a program that does not ask for it."""

    means: str  # "clocks" if it would give nothing better
    needs_opt_in: bool  # the administrator must first let dvfsd write to cgroups
    obstacles: Mapping[str, str]  # for each better means


class Means:
    """For one topology. A step calls `observe`, then `wanted`, and then `granted` with the host's answer."""

    def __init__(self, backend: Backend, need_of: Callable[[Workload], Need]) -> None:
        self._backend, self._need_of, topology = backend, need_of, backend.topology
        self._clamps, self._pools = Clamps(topology, backend.scheduler.clamp_gain), Pools(topology)
        self._rooms: dict[frozenset[int], Room] = {}
        self._choices, self._in_force, self._wanted = Choices(), Grants(), Grants()
        self._now, self._looked_at, self._is_paused = 0.0, -math.inf, False
        self._plans: dict[str, Plan] = {}
        self._activities: dict[PlaceKey, Activity] = {}
        self._least_speeds: dict[PlaceKey, float] = {}
        self._wanted_speeds: dict[PlaceKey, float] = {}
        self._misled: list[str] = []
        self.speeds: dict[PlaceKey, float] = {}  # those of the clamps in force

    @property
    def confinement(self) -> Confinement:
        """A CPU counts as a pool's only after it has been taken, and until it is about to be given back."""
        pools = {
            key: cpus & self._wanted.pools.get(key, frozenset()) for key, cpus in self._in_force.pools.items()
        }
        return Confinement(
            frozenset(self._choices.clamped), self._unlocated, {key: cpus for key, cpus in pools.items() if cpus}
        )

    def follow(self, workloads: Workloads, config: Config) -> None:
        self._workloads, self._most_pooled, self._tally = workloads, config.most_pooled, Tally()
        self._steers = {each.name: each.config.steer or config.steer for each in workloads.programs}
        self._asking = {
            each.name: steer
            for each in workloads.goals
            if STEERS[steer := self._steers.get(each.name, "clocks")] and not each.config.dry_run
        }
        self._plans = {name: self._plans.get(name, OPEN) for name in self._asking}
        self.speeds = {key: speed for key, speed in self.speeds.items() if key in workloads.rows}
        self._prospects: dict[str, Prospect] = {}
        self._prospects_at = -math.inf
        self._look()

    def pause(self, *, paused: bool) -> None:
        """While the host has its own settings back, it has all its CPUs too. The same pools return afterwards."""
        if self._is_paused and not paused:
            self._look()
        self._is_paused, self._tally = paused, Tally()

    def observe(self, seen: Seen | None, now: float, *, review: bool, idle: bool) -> bool:
        """Returns whether what is `wanted` may have changed."""
        self._now, pools = now, self._pools
        if not (self._asking or self._in_force.pools or self._in_force.clamps):
            return False
        before = pools.wanted, dict(self._least_speeds)
        if review:
            self._note_in_force(self._backend.scheduler.review(now))
            if not 0 <= now - self._looked_at < _LOOK_S:
                self._look()
        if idle or not (seen and seen.presence):
            # Nobody would be watching closely enough to give the CPUs back at once.
            pools.dissolve(
                pools.candidates.values(), "the host is idle" if idle else "the host could not be sampled"
            )
        elif self._rooms and not self._is_paused:
            self._tally.add(seen)
            self._clamps.add(seen, self.speeds)
            pools.guard(seen)
            for room in self._rooms.values():
                if room.charge(seen.sample):
                    self._give_back(room)
            if review:
                self._review()
        return review or before != (pools.wanted, self._least_speeds)

    def take_misled(self) -> list[str]:
        """The workloads whose clamps have proved to be ignored, so that what their goals have learned is wrong."""
        misled, self._misled = self._misled, []
        return misled

    def wait_s(self) -> float:
        """Until the next look at whether anyone is waiting."""
        is_withholding = any(room.is_withholding for room in self._rooms.values())
        return min(self._workloads.interval_s, REVIEW_S / 2) if is_withholding else math.inf

    def wanted(self, plans: Mapping[str, Plan], caps: Ceilings | None) -> Grants:
        """`plans` has those that have changed."""
        self._plans.update((name, plan) for name, plan in plans.items() if name in self._plans)
        for each in self._pools.candidates.values():
            if self._plans[each.workload.name].speed < 1:
                each.lowered_at = self._now
        speeds = {key: self._speed(key, workload, caps) for key, workload in self._choices.clamped.items()}
        self._wanted_speeds = {} if self._is_paused else {key: speed for key, speed in speeds.items() if speed < 1}
        clamps = {key: self._clamps.clamp_for(speed) for key, speed in self._wanted_speeds.items()}
        self._wanted = Grants(clamps, {} if self._is_paused else self._pools.wanted)
        return self._wanted

    def granted(self, in_force: Grants) -> None:
        self.speeds = {key: speed for key, speed in self._wanted_speeds.items() if key in in_force.clamps}
        self._note_in_force(in_force)

    def in_use(self, workload: Workload) -> InUse:
        assert workload.place
        key, obstacles = workload.place.key, dict(self._choices.obstacles.get(workload.name, {}))
        pool, speed = self._in_force.pools.get(key, frozenset()), self.speeds.get(key, 1.0)
        if (candidate := self._pools.candidates.get(key)) and not pool:
            obstacles["pool"] = "steering is paused" if self._is_paused else candidate.why_no_pool
        means = "uclamp" if key in self._choices.clamped else "pool" if pool else "clocks"
        is_held_up = self._least_speeds.get(key, 0.0) > self._plans.get(workload.name, OPEN).speed
        return InUse(self._steers[workload.name], means, pool, speed, is_held_up, obstacles)

    def prospects(self, names: Collection[str]) -> Mapping[str, Prospect]:
        """For at least those workloads. Finding them reads every cpuset, so they are kept for a minute."""
        if not 0 <= self._now - self._prospects_at < MINUTE_S:
            self._prospects, self._prospects_at = {}, self._now
        if new := {name: "auto" for name in names if name not in self._prospects}:
            barred = {"uclamp": self._clamps.obstacle(self._now)}
            choices = choose(self._workloads, new, self._backend.scheduler, barred, self._now)
            self._prospects |= {name: _prospect(obstacles) for name, obstacles in choices.obstacles.items()}
        return self._prospects

    def _look(self) -> None:
        workloads, barred = self._workloads, {"uclamp": self._clamps.obstacle(self._now)}
        if self._backend.dry_run:
            barred = dict.fromkeys(STEERS["auto"], "a dry run writes nothing")
        self._looked_at, before = self._now, self._rooms
        self._choices = choices = choose(workloads, self._asking, self._backend.scheduler, barred, self._now)
        self._pools.offer(choices.poolable)
        # A clamped program's time on each CPU is needed only for hardware counters, or for a cap with priorities.
        is_ranked = len(workloads.priorities) > 1 and bool(workloads.power_caps)
        self._unlocated = frozenset(
            key for key, workload in choices.clamped.items() if not (is_ranked or workload.reads_cpu_counters)
        )
        self._clamped_in = defaultdict[frozenset[int], list[PlaceKey]](list)
        self._candidates_in = defaultdict[frozenset[int], list[Candidate]](list)
        for key, workload in choices.clamped.items():
            self._clamped_in[workload.place.cpus if workload.place else frozenset()].append(key)
        for candidate in self._pools.candidates.values():
            self._candidates_in[candidate.offer.parent_cpus].append(candidate)
        self._rooms = {
            cpus: before.get(cpus) or Room(workloads.topology, cpus, self._backend.scheduler)
            for cpus in (*self._clamped_in, *self._candidates_in)
        }

    def _speed(self, key: PlaceKey, workload: Workload, caps: Ceilings | None) -> float:
        """A clamp holds all of a program's threads, so it allows what the neediest of them wants."""
        plan = self._plans[workload.name]
        speed = max(plan.speed, plan.light_speed, plan.saturated_speed, self._least_speeds.get(key, 0.0))
        if caps and len(caps.khz) > 1:
            # On a clock that it shares with a higher priority, only its clamp can make it give way first.
            allowed = caps.khz[self._workloads.priorities.index(workload.config.priority)] / workload.host.top_khz
            speed = min(speed, float(allowed[workload.mask].max()))
        return speed

    def _note_in_force(self, in_force: Grants) -> None:
        before, self._in_force = self._in_force, in_force
        lost = self._wanted.pools.keys() - in_force.pools.keys()
        if lost or self._wanted.clamps.keys() - in_force.clamps.keys():
            # The next look will say why, or will find that it can be made again.
            self._pools.dissolve(
                (each for key, each in self._pools.candidates.items() if key in lost),
                "its partition was removed or refused",
            )
            self._looked_at = -math.inf
        if before.pools != in_force.pools:
            self._note_withheld()

    def _give_back(self, room: Room) -> None:
        withholding = (each for each in self._pools.candidates.values() if not each.cpus.isdisjoint(room.cpus))
        self._pools.dissolve(withholding, "other programs have waited for a CPU")
        self._plan_least_speeds()

    def _review(self) -> None:
        rows, tally, self._tally = self._workloads.rows, self._tally, Tally()
        everyone = {
            **self._choices.clamped,
            **{key: each.workload for key, each in self._pools.candidates.items()},
        }
        self._activities = {
            key: tally.of(rows[key], self._need_of(workload), is_located=key not in self._unlocated)
            for key, workload in everyone.items()
        }
        if self._clamps.review(self._now):
            self._misled = [workload.name for workload in self._choices.clamped.values()]
            self._look()
        self._pools.note(self._activities, tally.host_cpus_s / tally.seconds)
        for cpus, room in self._rooms.items():
            if room.review(self._now):
                self._give_back(room)
            if members := self._candidates_in.get(cpus):
                self._pools.plan(room, members, self._most_pooled, self._now)
        self._plan_least_speeds()
        self._note_withheld()

    def _plan_least_speeds(self) -> None:
        self._least_speeds, activities, clamped = {}, self._activities, self._choices.clamped
        for cpus, keys in self._clamped_in.items():
            if known := [key for key in keys if key in activities]:
                planned = [(activities[key], self._plans[clamped[key].name].speed) for key in known]
                self._least_speeds.update(
                    zip(known, least_speeds(self._rooms[cpus], planned, self._now), strict=True)
                )

    def _note_withheld(self) -> None:
        activities = self._activities
        for cpus, room in self._rooms.items():
            pools = {key: own for key, own in self._in_force.pools.items() if not own.isdisjoint(cpus)}
            clamped = {key: activities[key] for key in self._clamped_in.get(cpus, ()) if key in activities}
            slowed = (each for key, each in clamped.items() if key in self.speeds)
            room.withhold(
                Withheld(
                    frozenset[int]().union(*pools.values()),
                    sum_of(activities[key].at_top for key in pools if key in activities),
                    sum(each.load.bursty - each.at_top.bursty for each in slowed),
                    sum(each.load.cpu_bound for each in clamped.values()),
                )
            )


def _prospect(obstacles: Mapping[str, str]) -> Prospect:
    means = next((means for means in STEERS["auto"] if obstacles.get(means) in (None, READ_ONLY)), "clocks")
    return Prospect(means, READ_ONLY in obstacles.values(), obstacles)
