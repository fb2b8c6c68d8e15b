"""The planner for services: the cheapest ceiling for the load and the backlog that are expected."""

import math
from abc import abstractmethod

import numpy as np

from dvfsd.beliefs.host_clock import HostClock
from dvfsd.beliefs.levels import Setting
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.beliefs.request_time import USUAL_GAMMA
from dvfsd.beliefs.service_watts import ServiceWatts
from dvfsd.core.arrays import Array, clamp
from dvfsd.core.horizons import MINUTE_S, RECENT_S, REVIEW_S, Average
from dvfsd.core.plan import OPEN, Plan
from dvfsd.core.readings import NEGLIGIBLE_LOAD, SATURATED
from dvfsd.goals._base import Context, Goal, GoalSpec, Observation, Wake
from dvfsd.goals._plan import BARRED, OPTIMISM, WriteBudget, cheapest_levels

# A server is one of the CPUs that, in effect, share the load.
# The table has a level for each of these loads on a server, which are finer than any list of P-states.
_CELLS = 64
LOADS: Array = (np.arange(_CELLS + 1) + 0.5) / _CELLS
# A clock is read to within about this share of the top step.
_CLOCK_ERROR = 0.01
# A change of load comes half way through a step, on average, and shows in the next whole one.
REACTION_STEPS = 1.5
# The work that is due is planned for with the first of these many standard deviations to spare. Where a mistake
# would take a minute to show, it is the second.
_BACKLOG_DEVIATIONS = 1.5, 2.5
# With no writes in hand, only a fall by this share of the top step is worth one. Smaller falls are soon undone.
_WORTH_A_WRITE = 0.15
# A clock is read at the end of a step, which says little of a step that is longer than this many intervals.
_LONGEST_READ_STEPS = 3.5
# A CPU's saturation is put down to chance while some CPU would be saturated that long at least this often.
_BY_CHANCE = 0.05
# The excess of a surge is never taken to be more than this many times what a CPU can do.
_MOST_EXCESS = 2.0
# While all is well, the time between reviews is this share of the time since the load last changed, up to a limit.
_SLEEP_SHARE, _LONGEST_SLEEP_S = 0.5, 4.0
# One surge now and then is chance. A load with more is near its limit, and is reviewed every second.
_RARE_SURGES = 1.5
# The usual period of a CPU quota, within which a burst must fit.
_QUOTA_PERIOD_S = 0.1
# Watching a ceiling at every interval costs dvfsd about this much CPU time for each step. See docs/performance.md.
_STEP_COST_S = 0.0006


class Service(Goal):
    """A review makes a table with a level for every load. The goal then sleeps until the load needs another level.

    A ceiling rises at once. It falls at a review or when a surge is over, if there are writes in hand.
    """

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        beliefs, self._is_program = context.beliefs, context.is_program
        self.host, self._watts = beliefs.of(HostClock), beliefs.of(ServiceWatts, self.levels, beliefs.power)
        # Where the power table or firmware shows the slowest steps to be wasteful, the governor is kept off them.
        self._efficient, self._writes = beliefs.power.lowest_efficient(self.levels), WriteBudget()
        self._energies = self._watts.energies(0.0, USUAL_GAMMA)
        self.floor = 0
        self.patience_s = 0.0  # how long queued work may wait
        self.feedback_s = 0.0  # how long late requests take to show
        self.throttled = False  # within the last RECENT_S
        self._throttled_at = -math.inf
        self._unreviewed_s = 0.0
        self._surges = Average(RECENT_S)  # its amount counts the steps of surge of late
        self.level_s = 0.0  # since the level last changed
        self._saving = Average(MINUTE_S)  # the most that the table's ceiling could give, in CPUs at the top step
        self._saving_s = 0.0  # for which that has been estimated
        self._unwatched_s = 0.0  # since the host's clock was last measured
        self.pause()

    @property
    def stands_aside(self) -> bool:
        """Over a minute's loads, a ceiling would save less than it costs to watch one."""
        return self._saving_s >= MINUTE_S and self._saving.mean < _STEP_COST_S / self.interval_s

    @abstractmethod
    def expected_load(self) -> float:
        """On each server in the next step, with the margin that the goal wants."""

    @abstractmethod
    def penalties(self) -> Array | None:
        """The price of the tail, as [level, one of LOADS], in the top step's energies. None opens the ceiling."""

    def margin(self) -> float:
        """How much of the load that is expected, over all servers, is beyond the filter's level."""
        return 0.0

    def is_at_ease(self) -> bool:
        """Whether nothing but a change of load would call for a review."""
        return not self.throttled and self._surges.amount < _RARE_SURGES

    def gamma(self) -> float:
        """A request's CPU time goes as the clock to the power of minus this."""
        return USUAL_GAMMA

    def pause(self) -> None:
        self.level = self.levels.top.core  # for most of its CPUs
        self._plan, self._planned_floor = OPEN, 0
        self._ceiling: int | Array = self.level  # for each CPU, if they differ
        self._table: Array | None = None  # a level for each of LOADS
        self._cell = _CELLS  # the place in it that is in use
        self._offsets: Array | None = None  # in cells, where CPUs have loads of their own
        self._step_levels: list[int] = []  # since the last review
        self._saturated_steps: Array | None = None  # in a row, for each CPU, if any is saturated
        self._excess = 0.0
        # A lowering was put off, by a surge or for lack of writes, and need not await a review.
        self._may_fall = False

    def believe(self, seen: Observation) -> None:
        self._step_levels += [self.level] * seen.steps
        if seen.throttled:
            self._throttled_at = seen.now
        self.throttled = 0 <= seen.now - self._throttled_at < RECENT_S
        if not seen.samples or seen.levels is None:
            return
        samples, shares = seen.samples, self.levels.shares
        self._unwatched_s += samples.seconds
        step_levels, self._step_levels = self._step_levels, []
        if samples.seconds > _LONGEST_READ_STEPS * self.interval_s * len(samples.busy):
            return
        self._unwatched_s = 0.0
        if not self.floor and len(step_levels) == len(samples.busy):
            self.host.update(samples, np.minimum(shares.take(step_levels)[:, None], shares.take(seen.levels)))
        if seen.watts > 0:
            self._watts.update(samples, seen.watts, seen.others_watts)
            self._energies = self._watts.energies(OPTIMISM, self.gamma())

    def plan(self, seen: Observation) -> Plan:
        self._writes.earn(seen.seconds)
        self.level_s += seen.seconds
        self._unreviewed_s = 0.0 if seen.review else self._unreviewed_s + seen.seconds
        if seen.review or self.throttled:
            self._make_table(seen)
        if self._table is None:
            self._may_fall = False
            return self._ask(self.levels.top.core, self.levels.top.core)
        hot_level = self._hot_level(seen)
        # Saturation hides the load, so the table is left where it was, and the backlog alone raises the level.
        if not self.load.is_saturated:
            cell = self._expected_cell()
            self._cell = cell if seen.review or self._may_fall else max(cell, self._cell)
        self._may_fall = bool(hot_level or self.load.is_saturated)
        self._surges.add(seen.seconds, 1.0 if self._may_fall else 0.0, seen.seconds)
        level = max(int(self._table[self._cell]), self._draining_level())
        if self._is_program:
            return self._ask(level, level)._replace(
                saturated_speed=self.levels.shares.item(hot_level) if hot_level else 0.0
            )
        ceiling = level if self._offsets is None else self._table.take(self._cell + self._offsets, mode="clip")
        if hot_level or (self.load.is_saturated and self._offsets is not None):
            # What a saturated CPU has served says nothing of its load, so it gets no less than the others.
            ceiling = np.where(seen.last_busy >= SATURATED, np.maximum(ceiling, hot_level or level), ceiling)
        return self._ask(level, ceiling)

    def wake(self) -> Wake:
        table, after_s = self._table, REVIEW_S - self._unreviewed_s
        if self.stands_aside and not self.floor and self._unwatched_s < RECENT_S:
            return Wake(after_s)
        # Whether a jump of one step was a new load is known at the next review.
        if table is not None and self.is_at_ease() and self.load.calm_s >= REVIEW_S:
            after_s = clamp(_SLEEP_SHARE * self.balance.calm_s, REVIEW_S, _LONGEST_SLEEP_S) - self._unreviewed_s
        most_jump = SURPRISE * self.load.next_sample(self.interval_s)[1]
        if table is None:
            return Wake(after_s, self.interval_s, most_jump=most_jump)
        level, cell_load = table[self._cell], self.balance.servers / _CELLS
        others = (table != level).nonzero()[0]
        below, above = np.split(others, [others.searchsorted(self._cell)])
        # A load that rests on the edge of its level is no reason to wake.
        least_load = (below[-1] if len(below) else -1) * cell_load - self.margin()
        if self._offsets is None and level == self.levels.top.core and not len(above):
            return Wake(after_s, self.interval_s, most_jump=most_jump, least_load=least_load)
        if self._excess or self.load.is_saturated:
            return Wake(self.interval_s / 2, self.interval_s)
        if self._may_fall:
            after_s = min(after_s, self._writes.wait_s)
        next_cell = self._cell + 1 if self._offsets is not None else above[0] if len(above) else math.inf
        return Wake(
            after_s, self.interval_s, next_cell * cell_load - self.margin(), most_jump, SATURATED, least_load
        )

    def _expected_cell(self) -> int:
        return min(max(int(self.expected_load() * _CELLS), 0), _CELLS)

    def _draining_level(self) -> int:
        """The least that keeps the backlog within the goal's patience until the next plan is in force."""
        if not self.load.is_saturated:
            return 0
        ahead_s = REACTION_STEPS * self.interval_s
        work_s, deviation_s = self.load.work_due(ahead_s)
        deviations = float(np.interp(self.feedback_s, (0.0, MINUTE_S), _BACKLOG_DEVIATIONS))
        speed = (work_s + deviations * deviation_s) / self.balance.servers / (ahead_s + self.patience_s)
        return int(self.levels.reaching(speed))

    def _make_table(self, seen: Observation) -> None:
        shares, quota_cpus, self._table, self._offsets = self.levels.shares, seen.quota_cpus, None, None
        if (penalties := self.penalties()) is None or self.throttled:
            return
        # A ceiling saves only while the governor would go above it, and Cantelli's inequality bounds how often.
        chance_above = 1 / (
            1 + (np.maximum(shares - self.host.mean, 0.0) / (self.host.deviation + _CLOCK_ERROR)) ** 2
        )
        energies = np.zeros(len(shares))
        np.add.accumulate((self._energies[1:] - self._energies[:-1]) * chance_above[:-1], out=energies[1:])
        costs = energies[:, None] + penalties
        costs[: self._efficient] += BARRED
        # Whatever the tail may be like, a level must keep up with the load, though not with the margin too.
        costs[:-1][shares[:-1, None] < LOADS - self.margin() / self.balance.servers] = math.inf
        if quota_cpus < math.inf:
            # The same work takes more CPU time at a lower clock, and must still fit in the quota.
            loads = LOADS * self.balance.servers
            bursts = loads + SURPRISE * self.load.noise(loads, _QUOTA_PERIOD_S)
            costs[:-1][bursts > quota_cpus * shares[:-1, None]] = math.inf
        table, seconds = cheapest_levels(costs), seen.samples.seconds if seen.samples else seen.seconds
        saving_cpus = max(self.load.level, 0.0) * float(energies[-1] - energies[table[self._expected_cell()]])
        self._saving.add(seconds, seconds * saving_cpus, seconds)
        self._saving_s += seconds
        if self.stands_aside:
            return
        self._table = table
        if not self._is_program:
            self._offsets = self._own_offsets()

    def _own_offsets(self) -> Array | None:
        balance, topology = self.balance, self.levels.topology
        excess, idle = balance.by_cpu - balance.usual / balance.servers, balance.by_cpu < NEGLIGIBLE_LOAD
        if self.reads == "histogram":
            # In a lull all CPUs are idle. A goal that can see what the next burst costs keeps its ceiling for it.
            idle &= excess < -SURPRISE * balance.by_cpu_deviation
        # A service's next request may go to any CPU, so only other work gets less than the common ceiling.
        apart = (excess if self.reads == "histogram" else abs(excess)) > SURPRISE * balance.by_cpu_deviation
        if not np.count_nonzero(apart | idle):
            return None
        offsets = np.where(apart, np.ceil(excess * _CELLS), 0).astype(int)
        if np.count_nonzero(idle):
            # A ceiling on an idle clock saves nothing, and would slow whatever moves there next.
            offsets[idle] = np.where(topology.per_cpu(topology.highest(~idle))[idle], 0, _CELLS)
        return offsets

    def _hot_level(self, seen: Observation) -> int:
        """For the saturated CPUs, if one has stayed so beyond chance while others had time to spare.

        It then has a queue of its own, whose excess load cannot be seen. That is taken to be as much again as the
        room that it has used up, and to double with each step that it lasts. With no such CPU, this returns 0.
        """
        balance, shares, saturated = self.balance, self.levels.shares, seen.last_busy >= SATURATED
        if not (count := np.count_nonzero(saturated)):
            self._saturated_steps, self._excess = None, 0.0
            return 0
        before = 0 if self._saturated_steps is None or seen.steps > 1 else self._saturated_steps
        self._saturated_steps = np.where(saturated, before + 1, 0)
        steps = int(self._saturated_steps.max())
        by_chance = max(balance.saturated_share, (count - 1) / max(balance.servers - 1, 1.0))
        if self.load.is_saturated or balance.servers * by_chance**steps > _BY_CHANCE:
            self._excess = 0.0
            return 0
        room = shares.item(self.level) - balance.usual / balance.servers
        self._excess = excess = min(max(2 * self._excess, room, balance.burstiness), _MOST_EXCESS)
        if excess * steps * seen.last_step_s <= self.patience_s:
            return 0
        return int(self.levels.reaching(shares[self.level] + excess))

    def _ask(self, level: int, ceiling: Array | int) -> Plan:
        floor, before = max(self.floor, self._efficient), self._ceiling
        if isinstance(ceiling, int) and isinstance(before, int):
            writes, rises = 0.0 if ceiling == before else 1.0, ceiling > before
        else:
            highest, zeros = self.levels.topology.highest, np.zeros(len(self.balance.by_cpu))
            change = highest(zeros + ceiling) - highest(zeros + before)
            writes, rises = np.count_nonzero(change) / len(change), bool(change[change.argmax()] > 0)
        if floor != self._planned_floor:
            writes, rises = writes + 1, rises or floor > self._planned_floor
        if writes and not rises and floor == self._planned_floor:
            fall = float(np.max(self.levels.shares[before] - self.levels.shares[ceiling]))
            if fall < _WORTH_A_WRITE * self._writes.scarcity:
                return self._plan
        if writes and not self._writes.spend(writes, urgent=rises):
            self._may_fall = True
            return self._plan
        if level != self.level:
            self.level, self.level_s = level, 0.0
        if writes:
            self._ceiling, self._planned_floor = ceiling, floor
            self._plan = self.levels.plan(Setting(level, self.levels.top.uncore), floor)
            if not isinstance(ceiling, int):
                self._plan = self._plan._replace(speed_by_cpu=tuple(self.levels.shares.take(ceiling).tolist()))
        return self._plan
