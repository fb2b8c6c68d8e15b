"""The two kinds of application. Each runs for a span at the CPUs' present speeds."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import deque
from collections.abc import Collection

from dvfsd_sim.load import SLOTS_PER_S, Work
from dvfsd_sim.scenario import Load

# prometheus-client's default buckets.
BOUNDS_S = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 2.5, 5.0, 7.5, 10.0)
_MOST_QUEUED = 20_000


class App(ABC):
    def __init__(self, load: Load, work: Work, speeds: list[float]) -> None:
        self._load, self._work, self.speeds = load, work, speeds
        self.paces = speeds  # each CPU's progress for each busy second, in the last span
        self.done = self.latency_sum_s = 0.0
        self.buckets = [0] * (len(BOUNDS_S) + 1)
        self.latencies_s: list[float] | None = None  # kept only when a list is put here

    def set_speed(self, cpu: int, speed: float, now: float, halted_s: float) -> None:
        self.speeds[cpu] = speed

    @abstractmethod
    def run(self, start: float, end: float) -> list[float]:
        """Returns each CPU's busy seconds. The span never crosses a slot's edge."""

    def waiting_since(self) -> list[float]:
        return []


class Spin(App):
    """Keeps some CPUs busy and the rest idle, for calibration."""

    busy_cpus: Collection[int] = ()

    def run(self, start: float, end: float) -> list[float]:
        return [(end - start) * (cpu in self.busy_cpus) for cpu in range(len(self.speeds))]


class Job(App):
    """Always has work."""

    def __init__(self, load: Load, work: Work, speeds: list[float]) -> None:
        super().__init__(load, work, speeds)
        self.places = list(range(len(load.programs) or load.threads or len(speeds)))  # each thread's CPU
        self.progress_s = [0.0] * len(self.places)  # each thread's work, in seconds at the top step
        self._capacity, self._halted_s = sum(speeds[cpu] for cpu in self.places), 0.0

    def set_speed(self, cpu: int, speed: float, now: float, halted_s: float) -> None:
        super().set_speed(cpu, speed, now, halted_s)
        self._halted_s += halted_s * speed * (cpu in self.places)

    def top_rate(self, now: float, *, noisy: bool = True) -> float:
        slot = int(now * SLOTS_PER_S + 1e-6)
        second = self._work.second(slot // SLOTS_PER_S)
        return (self._load.job_rate or 0.0) / (second.costs if noisy else second.levels)[slot % SLOTS_PER_S]

    def run(self, start: float, end: float) -> list[float]:
        seconds, paces = end - start, [self.speeds[cpu] for cpu in self.places]
        if self._load.barrier:
            paces = [min(paces)] * len(paces)
        self.progress_s = [done_s + pace * seconds for done_s, pace in zip(self.progress_s, paces, strict=True)]
        work_s = sum(paces) * seconds
        lost_s = min(self._halted_s, work_s)
        self._halted_s -= lost_s
        self.done += self.top_rate(start) * (work_s - lost_s) / self._capacity
        busy, self.paces = [0.0] * len(self.speeds), [0.0] * len(self.speeds)
        for cpu, pace in zip(self.places, paces, strict=True):
            busy[cpu], self.paces[cpu] = seconds * self._load.job_busy, pace
        return busy


class Requests(App):
    """Each request joins the CPU that will be free first, which amounts to one queue for all."""

    def __init__(self, load: Load, work: Work, speeds: list[float]) -> None:
        super().__init__(load, work, speeds)
        self.free_at, self.waited_s = [0.0] * len(speeds), [0.0] * len(speeds)
        self._queues: list[deque[list[float]]] = [deque() for _ in speeds]  # [finish, arrival]
        self._arrivals: deque[tuple[float, float]] = deque()
        self._next_second = 0

    def set_speed(self, cpu: int, speed: float, now: float, halted_s: float) -> None:
        if queue := self._queues[cpu]:
            stretch = self.speeds[cpu] / speed
            for request in queue:
                request[0] = now + halted_s + (request[0] - now) * stretch
            self.free_at[cpu] = queue[-1][0]
        super().set_speed(cpu, speed, now, halted_s)

    def run(self, start: float, end: float) -> list[float]:
        arrivals, free_at, queues = self._arrivals, self.free_at, self._queues
        while self._next_second < end:
            arrivals.extend(self._work.second(self._next_second).arrivals)
            self._next_second += 1
        busy = [(free if free < end else end) - start if free > start else 0.0 for free in free_at]
        while arrivals and arrivals[0][0] < end:
            arrived, size_s = arrivals.popleft()
            cpu = free_at.index(min(free_at))
            if len(queues[cpu]) >= _MOST_QUEUED:
                # Shed, so that an overloaded live run keeps its memory. It counts as having waited its turn.
                self._finish(free_at[cpu] - arrived)
                continue
            begins = max(free_at[cpu], arrived)
            self.waited_s[cpu] += begins - arrived
            free_at[cpu] = finish = begins + size_s / self.speeds[cpu]
            queues[cpu].append([finish, arrived])
            if begins < end:
                busy[cpu] += min(finish, end) - begins
        for queue in queues:
            while queue and queue[0][0] <= end:
                finish, arrived = queue.popleft()
                self.done += 1
                self._finish(finish - arrived)
        return busy

    def waiting_since(self) -> list[float]:
        return [arrived for queue in self._queues for _, arrived in queue]

    def _finish(self, latency_s: float) -> None:
        latency_s += self._load.outside_delay_s
        self.buckets[bisect_left(BOUNDS_S, latency_s)] += 1
        self.latency_sum_s += latency_s
        if self.latencies_s is not None:
            self.latencies_s.append(latency_s)
