"""One workload's goal at work: it gathers the steps since its last turn, and has the goal believe and plan."""

import math

import numpy as np

from dvfsd.beliefs.balance import Samples
from dvfsd.beliefs.beliefs import Beliefs
from dvfsd.beliefs.levels import Setting
from dvfsd.core.arrays import Array
from dvfsd.core.backend import Backend
from dvfsd.core.horizons import REVIEW_S
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.program import Usage
from dvfsd.core.readings import SATURATED, Reading, RunQueues
from dvfsd.cycle.observe.counters import Counters
from dvfsd.cycle.observe.feed import Feed
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.observe.view import Energy, Instructions, own_busy, own_clocks
from dvfsd.cycle.standing import SourceHealth, Standing
from dvfsd.cycle.workload import Workload
from dvfsd.goals import GOALS, Context, Observation, Wake

# Work on a CPU sets a workload's pace if it is this share of the work on its busiest one.
_SETS_THE_PACE = 0.5
_NO_QUOTA = Usage({})


class Controller:
    def __init__(
        self, workload: Workload, beliefs: Beliefs, backend: Backend, counters: Counters, interval_s: float
    ) -> None:
        self.workload, self._backend, self._counters, self._interval_s = workload, backend, counters, interval_s
        kind, source = GOALS[workload.aim.goal.name], workload.aim.source
        # A goal's default source is the CPUs' own counters, each read by itself.
        self.needs_counters = bool(source and source.location == kind.default_source)
        has_feed = bool(source) and not self.needs_counters
        context = Context(beliefs, interval_s, has_feed, bool(workload.place), self._run_queues)
        self.goal = kind(workload.aim.goal, context)
        self.plan, self.wake = OPEN, Wake(interval_s)
        self._first_plan: Plan | None = None  # the plan that `Wake.then` has replaced since the last turn
        self.steps: list[Seen] = []  # since its last turn
        self.turn_at = self.review_at = -math.inf  # its last turn, and its next review
        self.awaits_counts = False
        self.busiest = 0.0  # the CPUs that it keeps busy; or if it names no program, its share of the busiest
        self.reading: Reading | None = None  # that its next turn will take
        self.review_busy: Array = np.zeros(len(workload.levels.topology.cpus))  # its share of each CPU, of late
        self._energy = Energy(workload, is_service=self.goal.follows_load)
        self._instructions = Instructions(workload, counters.totals)
        self._unreviewed: list[tuple[float, Array, Array]] = []  # the seconds, busy shares and clocks of each turn
        self._usage, self._counters_fault, self._is_located = _NO_QUOTA, "", True
        self.feed = self._open_feed() if has_feed else None

    @property
    def wants_counts(self) -> bool:
        return self.needs_counters or (self.goal.wants_counts and self._is_located)

    @property
    def fault(self) -> str:
        """Why it has no measurement to trust, if it has lost one."""
        return self.feed.fault if self.feed else self._counters_fault if self.needs_counters else ""

    def retarget(self, workload: Workload) -> None:
        """A histogram is checked against its target, so that source is opened again."""
        before, self.workload = self.workload.aim, workload
        if workload.aim.goal.target and workload.aim.goal.target != before.goal.target:
            self.goal.retarget(workload.aim.goal.target)
        if self.feed and workload.aim.source != before.source:
            self.feed.close()
            self.feed = self._open_feed()

    def poll_remote(self, now: float, *, idle: bool) -> bool:
        """At each step, for a source that is fetched beside the steps. Returns whether it has news."""
        assert self.feed
        self.reading = self.feed.poll(now, idle=idle)
        return bool(self.reading)

    def observe(self, *, idle: bool) -> Observation:
        """Also brings the beliefs that every goal has up to date."""
        workload, goal, (steps, self.steps) = self.workload, self.goal, (self.steps, [])
        last, cpus = steps[-1], workload.cpu_index
        now, lengths_s = last.sample.now, [step.sample.seconds for step in steps]
        seconds, is_first, self.turn_at = sum(lengths_s), self.turn_at == -math.inf, now
        if is_first:
            self.review_at = now - seconds + REVIEW_S - self._interval_s / 2
        review = now >= self.review_at
        by_step = np.array([own_busy(workload, step) for step in steps])
        weights_s, rates = np.array(lengths_s), None
        for step in steps:
            self._energy.add(step)
        if workload.place and last.presence:
            self._usage = last.presence.usages[last.presence.rows[workload.place.key]]
            _, unlocated, pools = last.presence.confinement
            self._is_located = workload.place.key not in unlocated
            goal.balance.most_servers = len(pools.get(workload.place.key, workload.host.cpus))
        if self.wants_counts and not idle:
            rates = self._instructions.rates(steps, weights_s, by_step)
            self._watch_counters()
        else:
            self._instructions.skip_to(last.counted)
        by_step = by_step[:, cpus]
        busy = weights_s.dot(by_step) / seconds
        if self.feed:
            self._last = last
            self._poll(
                self.feed, now, 0.0 if idle else busy.item(busy.argmax()) * seconds, review=review, idle=idle
            )
        elif self.needs_counters and rates:
            self.reading = Reading(rates.total * rates.seconds, restarted=not rates.total)
        reading, self.reading = self.reading, None
        samples = self._follow_load(steps, by_step, busy, lengths_s, review=review)
        if is_first:
            self.review_busy = busy
        if review or is_first:
            # A program's work may be spread thinly over many CPUs.
            self.busiest = float((np.add if workload.place else np.maximum).reduce(self.review_busy))
        throttled, quota_cpus = self._usage.throttled, self._usage.quota_cpus
        seen = Observation(
            now,
            seconds,
            len(steps),
            review,
            busy,
            lengths_s[-1],
            by_step[-1],
            samples,
            throttled,
            quota_cpus,
            reading,
            rates,
        )
        if goal.reads_watts:
            return self._with_settings(seen, steps, by_step)
        return self._with_settings(seen, steps[-1:], by_step[-1:]) if review else seen

    def decide(self, seen: Observation, *, idle: bool, steering: bool) -> None:
        """Without a measurement to trust, the plan is the open one."""
        if not steering or self.fault or (self.feed and not self.feed.heard):
            self.fail_open()
        elif idle:
            self.plan, self.wake, self.awaits_counts = self.goal.rest(seen), Wake(self._interval_s), False
        else:
            self.goal.believe(seen)
            self.plan = self.goal.plan(seen)
            self.wake, self.awaits_counts = self.goal.wake(), self.needs_counters
        # A goal's mistake must be found here, where it is contained, and not in a stage that all goals share.
        if not 0 <= self.plan.speed <= 1 or math.isnan(self.wake.after_s):
            raise ValueError(f"it planned a speed of {self.plan.speed} for {self.wake.after_s} s")

    def take_second_plan(self) -> Plan:
        assert self.wake.then
        self._first_plan, self.plan, self.wake = self.plan, self.wake.then[1], self.wake._replace(then=None)
        return self.plan

    def fail_open(self) -> None:
        self.goal.pause()
        self.plan, self.wake, self.awaits_counts = OPEN, Wake(self._interval_s), False

    def interrupt(self) -> None:
        """Some time went unsampled."""
        self.steps = []
        self.turn_at = -math.inf
        self.fail_open()
        if self.feed:
            self.feed.interrupt()

    def standing(self, load_now: float) -> Standing:
        feed, load = self.feed, self.goal.load
        source = SourceHealth(feed.moving, feed.uncounted_s, feed.unread_share) if feed else None
        demand = load_now, load.deviation()
        return Standing(
            self.review_busy,
            demand,
            load.innovations,
            self.plan == OPEN,
            self.fault,
            self._usage.throttled,
            source,
            self.goal.lost_s,
        )

    def close(self) -> None:
        if self.feed:
            self.feed.close()
        self._backend.problems.forget("source", f"{self.workload.subject}: counters")

    def _open_feed(self) -> Feed:
        workload, source = self.workload, self.workload.aim.source
        assert source
        cpus = workload.host.cpus[workload.cpu_mask].tolist()
        opened = source.inbox or self._backend.open_source(source, cpus, self._part_of_work)
        return Feed(opened, source, workload.subject, self._backend.problems)

    def _run_queues(self) -> RunQueues | None:
        queues, cpus = self._backend.run_queues(), self.workload.cpu_index
        return queues and RunQueues(queues.ran_s[cpus], queues.waited_s[cpus])

    def _part_of_work(self) -> Array:
        """On each of its CPUs, in the last step."""
        own, all_work = (
            busy[self.workload.cpu_mask] for busy in (own_busy(self.workload, self._last), self._last.sample.busy)
        )
        return own / np.maximum(all_work, own + 1e-9) if self._last.presence else np.ones(len(own))

    def _poll(self, feed: Feed, now: float, busy_s: float, *, review: bool, idle: bool) -> None:
        feed.add_work(busy_s)
        # A URL is polled at every step, and a histogram is too dear to parse more than once a review.
        if not feed.is_remote and (review or self.goal.reads != "histogram"):
            self.reading = feed.poll(now, idle=idle)

    def _follow_load(
        self, steps: list[Seen], by_step: Array, busy: Array, lengths_s: list[float], *, review: bool
    ) -> Samples | None:
        load, balance, cpus, now = (
            self.goal.load,
            self.goal.balance,
            self.workload.cpu_index,
            steps[-1].sample.now,
        )
        seconds = sum(lengths_s)
        if self.goal.follows_load:
            clocks = np.array([own_clocks(self.workload, step) for step in steps])[:, cpus]
            totals = np.add.reduce(by_step, axis=1)
            full = (totals >= SATURATED * balance.servers) & (np.maximum.reduce(by_step, axis=1) >= SATURATED)
            load.follow(
                now,
                lengths_s,
                np.add.reduce(by_step * clocks, axis=1).tolist(),
                np.where(full, totals, 0.0).tolist(),
            )
            self._unreviewed.append((seconds, by_step, clocks))
        elif review:
            load.follow(now, [seconds], [float(busy.dot(own_clocks(self.workload, steps[-1])[cpus]))], [0.0])
        if not review:
            return None
        self.review_at, self.review_busy = now + REVIEW_S - self._interval_s / 2, busy
        load.learn_noise()
        turns, self._unreviewed = self._unreviewed, []
        if not self.goal.follows_load:
            return None
        if len(turns) > 1:
            turns_s, busy_parts, clock_parts = zip(*turns, strict=True)
            seconds, by_step, clocks = sum(turns_s), np.concatenate(busy_parts), np.concatenate(clock_parts)
            self.review_busy = np.add.reduce(by_step) / len(by_step)
        balance.update(samples := Samples(seconds, by_step, clocks, self.review_busy), load.r)
        return samples

    def _with_settings(self, seen: Observation, steps: list[Seen], by_step: Array) -> Observation:
        """Adds the watts, and the settings that were really in force."""
        workload, levels = self.workload, self.workload.levels
        planned, self._first_plan = [levels.setting(plan) for plan in (self._first_plan, self.plan) if plan], None
        in_force = np.array([step.in_force.levels(levels, workload.policy_index) for step in steps])
        if workload.place and any(step.speeds for step in steps):
            speeds = [step.speeds.get(workload.place.key, 1.0) for step in steps]
            in_force = np.minimum(in_force, levels.shares[1:].searchsorted(speeds, "right")[:, None])
        # On a policy with coarse steps several levels have one clock, and the planned one is then taken to hold.
        for core, _ in planned if levels.has_repeats else ():
            in_force[in_force == levels.within(levels.khz[core])] = core
        sets_pace = by_step >= _SETS_THE_PACE * np.maximum.reduce(by_step, axis=1, keepdims=True)
        cores = np.minimum.reduce(in_force, axis=1, where=sets_pace, initial=levels.top.core).tolist()
        seconds_at: dict[Setting, float] = {}
        for step, core in zip(steps, cores, strict=True):
            setting = Setting(core, self._uncore_in_force(step) if workload.uncores else 0)
            seconds_at[setting] = seconds_at.get(setting, 0.0) + step.sample.seconds
        total_s, by_cpu = sum(seconds_at.values()), in_force[0]
        if len(steps) > 1:
            by_cpu = in_force[by_step.argmax(axis=0), np.arange(by_step.shape[1])]
        watts, others_watts = self._energy.take_watts()
        return seen._replace(
            watts=watts,
            others_watts=others_watts,
            levels=by_cpu,
            settings={setting: seconds / total_s for setting, seconds in seconds_at.items()},
            as_planned=all(setting in planned for setting in seconds_at),
        )

    def _uncore_in_force(self, seen: Seen) -> int:
        workload, host = self.workload, self.workload.host
        packages = workload.uncores
        if workload.place:
            packages = (host.packages[host.per_cpu(host.package_index)[own_busy(workload, seen).argmax()]],)
        return seen.in_force.uncore_level(workload.levels, packages)

    def _watch_counters(self) -> None:
        before, self._counters_fault, spec = self._counters_fault, self._counters.fault, self._counters.spec
        problems, subject = self._backend.problems, f"{self.workload.subject}: counters"
        # A PMU that a goal can do without is not missed.
        if self._counters_fault and (self.needs_counters or spec):
            outcome = (
                "the band is open until they recover" if self.needs_counters else "the goal goes on without them"
            )
            problems.report(
                "source", subject, f"{spec.shown if spec else 'the PMU'}: {self._counters_fault}; {outcome}"
            )
        elif before:
            problems.clear("source", subject)
