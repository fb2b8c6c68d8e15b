"""How a run is judged, from the plant's own books and never from the daemon's."""

from typing import NamedTuple

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.goals import GoalSpec
from dvfsd_sim.apps import Job
from dvfsd_sim.plant import Books

_WARM_UP_S = 5
# What still counts as keeping each promise, in the unit of `Score.miss`.
_SHORTFALL_PERCENT, _SLOWDOWN_SLACK_PERCENT, _OVER_PERCENT, _TOLERANCE = 1.0, 0.5, 2.0, 0.15
_CAP_TOLERANCE = 1.02


class Score(NamedTuple):
    watts: float
    cost: float  # what the goal minimises
    cost_name: str
    miss: float  # what the promise bounds
    miss_name: str
    allowed: float
    items_per_s: float | None = None  # of a job whose cost is not for equal work

    @property
    def met(self) -> bool:
        return self.miss <= self.allowed


def score(plant: Books, goal: GoalSpec, host: Books) -> Score:
    """`host` is the same run under the host's own governor."""
    joules, done, top_done = np.diff(np.array(plant.marks), axis=0)[_WARM_UP_S:].T
    watts, target, items = float(joules.mean()), goal.target or 0.0, max(float(done.mean()), 1e-9)
    is_job = bool(plant.scenario.load.job_rate)
    if not is_job:
        # The most that could have been done is what arrived.
        top_done = np.array(
            [len(plant.work.second(k).arrivals) for k in range(_WARM_UP_S, _WARM_UP_S + len(done))]
        )
    if goal.name == "throughput":
        # The rate is promised over ten of the counter's gaps.
        window_s = min(max(round(10 * plant.scenario.load.refresh_s), 1), len(done))
        done, top_done = (
            x[: len(x) // window_s * window_s].reshape(-1, window_s).mean(axis=1) for x in (done, top_done)
        )
        due = np.minimum(target, top_done)
        shortfall = (due - done).clip(0).sum() if is_job else max(due.sum() - np.minimum(done, target).sum(), 0)
        return Score(
            watts,
            watts,
            "energy",
            float(100 * shortfall / max(due.sum(), 1e-9)),
            "% short",
            _SHORTFALL_PERCENT,
            items if is_job else None,
        )
    if goal.name == "power":
        over = 100 * float((joules > _CAP_TOLERANCE * target).mean())
        return Score(watts, 1 / items, "time/item", over, "% of seconds over", _OVER_PERCENT)
    if goal.name == "latency":
        late = 100 * float((_latencies_s(plant) > target).mean())
        return Score(watts, watts, "energy", late, "% late", round(100 * (1 - goal.options["quantile"]), 9))
    if goal.name == "slowdown" or is_job:
        slower = 100 * (float(top_done.mean()) / items - 1)
        if plant.scenario.load.programs and isinstance(plant.app, Job):
            # The promise is to each program.
            slower = 100 * (plant.now / min(plant.app.progress_s) - 1)
        return Score(
            watts, watts / items, "energy/item", slower, "% slower", 100 * target + _SLOWDOWN_SLACK_PERCENT
        )
    ours_s, theirs_s = (float(np.quantile(_latencies_s(run), 0.99)) for run in (plant, host))
    allowed = 1 + goal.options.get("tolerance", _TOLERANCE)
    return Score(watts, watts, "energy", ours_s / theirs_s if theirs_s else 1.0, "× the host's p99", allowed)


def _latencies_s(plant: Books) -> Array:
    """Requests that are still waiting count at their age, so that falling behind hides nothing."""
    waiting = [plant.now - arrived for arrived in plant.app.waiting_since()]
    return np.array([*(plant.app.latencies_s or []), *waiting] or [0.0])
