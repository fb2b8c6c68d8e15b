"""Governors that know the future. No real one can."""

from bisect import bisect_left

from dvfsd.goals import GoalSpec
from dvfsd_sim.apps import Job, Requests
from dvfsd_sim.hardware import Domain
from dvfsd_sim.plant import Plant
from dvfsd_sim.settings import lower_hull, nearest, true_settings

_HORIZON_S = 0.1


class JobOracle:
    """Knows each setting's true speed and power, and time-shares the best two. For one domain, or for all."""

    def __init__(self, goal: GoalSpec, *, with_uncore: bool = False, domain: Domain | None = None) -> None:
        # Each switch costs time, so it switches fast only for promises that are judged by the second.
        self.period_s = 0.1 if goal.name == "slowdown" else 0.02
        self._goal, self._target, self._version, self._owed = goal.name, goal.target or 0.0, -1, 0.0
        self._with_uncore, self._domains = with_uncore, [domain] if domain else []

    def __call__(self, plant: Plant) -> list[int]:
        if plant.version != self._version:
            self._settings = true_settings(plant, self._domains, with_uncore=self._with_uncore)
            self._version, self._hull = plant.version, lower_hull(self._settings.speeds, self._settings.watts)
        (levels, uncores, speeds, watts), hull = self._settings, self._hull
        along, wanted = speeds, 1.0
        if self._goal == "power":
            along, wanted = watts, self._target
        elif self._goal == "slowdown":
            wanted = max(1 / (1 + self._target), speeds[min(hull, key=lambda k: watts[k] / speeds[k])])
        elif self._goal == "throughput" and isinstance(plant.app, Job):
            wanted = self._target / plant.app.top_rate(plant.now)
        wanted = min(max(wanted, along[hull[0]]), along[hull[-1]])
        chosen = nearest(hull, along, wanted + self._owed)
        self._owed += wanted - along[chosen]
        plant.set_uncore(uncores[chosen])
        return levels[chosen]


class ProgramsOracle:
    """Holds each of several programs at its own limit, wherever it runs."""

    period_s = 0.1

    def __init__(self, goal: GoalSpec, plant: Plant) -> None:
        self._each = [JobOracle(goal, domain=domain) for domain in plant.domains]

    def __call__(self, plant: Plant) -> list[int]:
        return [oracle(plant)[0] for oracle in self._each]


class RequestOracle:
    """Sees the queue and the next 100 ms of arrivals, and runs `margin` faster than they need."""

    period_s = 0.02

    def __init__(self, margin: float) -> None:
        self._margin, self._version = margin, -1

    def __call__(self, plant: Plant) -> list[int]:
        app, now = plant.app, plant.now
        assert isinstance(app, Requests)
        if plant.version != self._version:
            self._version, self._settings = plant.version, true_settings(plant)
        work_s = sum(max(free - now, 0.0) * speed for free, speed in zip(app.free_at, app.speeds, strict=True))
        for second in {int(now), int(now + _HORIZON_S)}:
            arrivals = plant.work.second(second).arrivals
            soon = arrivals[bisect_left(arrivals, (now,)) : bisect_left(arrivals, (now + _HORIZON_S,))]
            work_s += sum(size_s for _, size_s in soon)
        wanted = work_s / _HORIZON_S / plant.work.capacity + self._margin
        return self._settings.levels[
            next((k for k, speed in enumerate(self._settings.speeds) if speed >= wanted), -1)
        ]
