"""What a simulated run achieved over time, from the plant's own books."""

import numpy as np

from dvfsd.analysis.outcome import AXES, Outcome
from dvfsd.core.arrays import Array
from dvfsd.goals import GoalSpec
from dvfsd_sim.plant import Books

# A quantile needs this long to have requests enough, and a slowdown to span a probe.
_WINDOW_S = 5


def of_simulation(goal: GoalSpec, ours: Books, host: Books, *, met: bool) -> Outcome:
    name = "slowdown" if goal.name not in AXES and ours.scenario.load.job_rate else goal.name
    lines = {"dvfsd": _line(name, goal, ours), ours.scenario.governor: _line(name, goal, host)}
    if name in AXES:
        return Outcome(AXES[name][0], AXES[name][1] * (goal.target or 0.0), met, lines)
    # The promise moves with the host's own tail, so each window is shown against that.
    (times, tail), (_, host_tail) = lines.values()
    ratio = np.divide(tail, host_tail, out=np.full(len(tail), np.nan), where=host_tail > 0)
    return Outcome(
        "p99 against the host's own", 1 + goal.options.get("tolerance", 0.15), met, {"dvfsd": (times, ratio)}
    )


def _line(name: str, goal: GoalSpec, plant: Books) -> tuple[Array, Array]:
    window_s = 1 if name in ("throughput", "power") else _WINDOW_S
    marks = np.array(plant.marks)[::window_s]
    (joules, done, top_done), times = (
        np.diff(marks, axis=0).T / window_s,
        window_s * (np.arange(len(marks) - 1) + 0.5),
    )
    if name in ("throughput", "power"):
        return times, done if name == "throughput" else joules
    if name == "slowdown":
        return times, 100 * (top_done / np.maximum(done, 1e-9) - 1)
    windows = np.split(np.array(plant.app.latencies_s), marks[1:, 1].astype(int))[:-1]
    quantile = goal.options.get("quantile", 0.99)
    return times, np.array([1e3 * np.quantile(window, quantile) if len(window) else np.nan for window in windows])
