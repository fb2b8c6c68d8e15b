"""The planner for services: the cheapest ceiling for the load that is expected, and one rule for surges."""

import math
from abc import abstractmethod

import numpy as np

from dvfsd.beliefs.host_clock import HostClock
from dvfsd.beliefs.levels import Need
from dvfsd.beliefs.load import SATURATED, TICK_S
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.beliefs.service_watts import ServiceWatts
from dvfsd.beliefs.tail import wait_chance
from dvfsd.core.arrays import Array
from dvfsd.goals._base import Context, Goal, GoalSpec, Observation
from dvfsd.goals._plan import BARRED, CAUTION, WriteBudget, cheapest_levels

# A plan is a level for each of these loads on a server, which are finer than any table of P-states.
_CELLS = 64
LOADS: Array = (np.arange(_CELLS + 1) + 0.5) / _CELLS


class Service(Goal):
    """At a review the plan is made for every load, so a step has only to look its level up.

    A ceiling rises at once. It falls at a review or when a surge is over, if there are writes in hand.
    """

    def __init__(self, spec: GoalSpec, context: Context) -> None:
        super().__init__(spec, context)
        beliefs, self._is_program = context.beliefs, context.is_program
        self.host, self._watts = beliefs.of(HostClock), beliefs.of(ServiceWatts, self.levels, beliefs.power)
        # Where the power table or firmware shows the slowest steps to be wasteful, the governor is kept off them.
        self._efficient, self._writes = beliefs.power.lowest_efficient(self.levels), WriteBudget()
        self._energies = self._watts.energies(0.0)
        self.floor = 0
        self.patience_s = 0.0  # the backlog that may build before it counts as a surge
        self.metered = True  # false while the meter has yet to show what the host draws by itself
        self.pause()

    @abstractmethod
    def expected_load(self) -> float:
        """On each server in the next step, with the margin that the goal wants."""

    @abstractmethod
    def penalties(self) -> Array | None:
        """The price of the tail, as [level, one of LOADS], in the top step's energies. None opens the ceiling."""

    def work_done(self) -> tuple[float, float]:
        """Since the last review, and in how many requests. Only some of the work follows the clock."""
        load = self.load
        work = float(np.vdot(load.recent_busy, np.sqrt(load.recent_clocks))) / len(load.recent_busy)
        return work * load.span_s, math.inf

    def pause(self) -> None:
        super().pause()
        self._need, self.level, self._cell = self.levels.open, self.levels.top.core, _CELLS
        self._plan: Array | None = None
        self._offsets: Array | None = None  # in cells, where CPUs have loads of their own
        self._asked: list[int] = []
        self._backlog_s, self._excess, self._unsettled = 0.0, 0.0, False

    def believe(self, seen: Observation) -> None:
        self._asked.append(self.level)
        if not seen.review:
            return
        load, shares, asked, self._asked = self.load, self.levels.shares, self._asked, []
        levels, (work, requests) = self._need.ceiling if seen.levels is None else seen.levels, self.work_done()
        if self.floor or len(asked) != len(load.recent_busy):
            return
        self.host.review(load, np.minimum(shares[asked][:, None], shares[levels]))
        if not seen.watts > 0:
            return
        # While the governor chooses lower clocks by itself, the power says nothing about the ceiling.
        if binding := self.host.held > 1 / 2:
            busy = np.bincount(np.broadcast_to(levels, load.busy.shape), load.busy, len(shares))
            if self._watts.add(load.span_s, seen.watts, work, busy, requests):
                self._energies = self._watts.energies(CAUTION)
        self.metered = self._watts.ready or not binding

    def plan(self, seen: Observation) -> Need:
        self._writes.earn(seen.seconds)
        if seen.review:
            self._replan()
        if self._plan is None:
            return self._ask(self.levels.top.core, self.levels.top.core)
        cell, surging = min(max(int(self.expected_load() * _CELLS), 0), _CELLS), self._surging(seen)
        may_fall, self._unsettled = seen.review or self._unsettled, surging is not None
        if not (may_fall or self._unsettled or cell > self._cell):
            return self._need
        self._cell = cell = cell if may_fall else max(cell, self._cell)
        level = int(self._plan[cell])
        ceiling = level if self._offsets is None else self._plan.take(cell + self._offsets, mode="clip")
        if surging is not None:
            ceiling = np.maximum(ceiling, surging * self._surge_level(seen))
        return self._ask(level, ceiling)

    def _replan(self) -> None:
        load, host, shares, penalties = self.load, self.host, self.levels.shares, self.penalties()
        if penalties is None:
            self._plan = None
            return
        # A ceiling saves only while the governor would go above it, and Cantelli's inequality bounds how often.
        reached = 1 / (1 + (np.maximum(shares - host.mean, 0.0) / (host.deviation + TICK_S)) ** 2)
        energies = np.zeros(len(shares))
        np.cumsum((self._energies[1:] - self._energies[:-1]) * reached[:-1], out=energies[1:])
        energies[: self._efficient] = BARRED
        self._plan, self._offsets = cheapest_levels(energies[:, None] + penalties), None
        if self._is_program:
            return
        excess, quiet = load.own - load.usual / load.servers, load.own < TICK_S
        # A service's next request may go to any CPU, so only other work gets less than the common ceiling.
        apart = (excess if self.serves else abs(excess)) > SURPRISE * load.own_deviation
        if np.count_nonzero(apart) or np.count_nonzero(quiet):
            # A ceiling on an idle CPU saves nothing, and would slow whatever moves there next.
            self._offsets = np.where(quiet, _CELLS, np.ceil(excess * apart * _CELLS).astype(int))
            if len(self.levels.topology.policies) < len(quiet):
                self._offsets[quiet & self.levels.topology.per_cpu(self.levels.topology.highest(~quiet))] = 0

    def _surging(self, seen: Observation) -> Array | None:
        """The saturated CPUs, once the queue behind them may have outgrown the goal's patience.

        Saturation hides how much load is in excess. It is taken to be as much again as the room that it has just
        used up, and to double with each step that it lasts.
        """
        load = self.load
        if not load.saturated:
            self._backlog_s = self._excess = 0.0
            return None
        room = float(self.levels.shares[self.level]) - load.usual / load.servers
        self._excess = min(max(2 * self._excess, room, load.spread), 2.0)
        waiting = float(wait_chance(float(np.add.reduce(seen.busy)) / load.servers, load.servers))
        self._backlog_s += waiting * self._excess * seen.seconds
        return seen.busy >= SATURATED if self._backlog_s > self.patience_s else None

    def _surge_level(self, seen: Observation) -> int:
        """Enough for the excess. Chance seldom fills a whole pool, so then each server's excess is added."""
        shares, servers = self.levels.shares, self.load.servers
        full = np.add.reduce(seen.busy) >= SATURATED * servers
        return int(shares[:-1].searchsorted(shares[self.level] + self._excess * (servers if full else 1)))

    def _ask(self, level: int, ceiling: Array | int) -> Need:
        before, floor = self._need, max(self.floor, self._efficient)
        if isinstance(ceiling, int) and isinstance(before.ceiling, int):
            writes, rises = float(ceiling != before.ceiling), ceiling > before.ceiling
        else:
            highest, cpus = self.levels.topology.highest, self.load.busy.shape
            change = highest(np.broadcast_to(ceiling, cpus)) - highest(np.broadcast_to(before.ceiling, cpus))
            writes, rises = np.count_nonzero(change) / len(change), bool(change[change.argmax()] > 0)
        writes += floor != before.floor
        if not writes:
            self.level = level
        elif self._writes.spend(writes, urgent=rises or floor > before.floor):
            self.level, self._need = level, Need(ceiling, floor)
        else:
            self._unsettled = True
        return self._need
