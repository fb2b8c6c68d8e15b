"""The last minute, so that `top` has a past from its first frame."""

import math
from collections import deque
from itertools import islice
from typing import Any

import numpy as np

from dvfsd.daemon import Cycle

_SPAN_S, _EVERY_S = 60.0, 2.0
# No screen shows the past of more.
_MOST_WORKLOADS = 16


class History:
    def __init__(self) -> None:
        self._points: deque[tuple[float, dict[str, Any]]] = deque(maxlen=round(_SPAN_S / _EVERY_S) + 1)
        self._due = -math.inf

    def add(self, cycle: Cycle) -> None:
        """After each step."""
        if not (cycle.pace.review and cycle.seen and cycle.pace.now >= self._due):
            return
        self._due, samples = cycle.pace.now + 0.9 * _EVERY_S, cycle.observer.meter.samples
        busy = np.add.reduce([sample.busy for sample in samples]) / len(samples)
        hertz = 1e3 * cycle.backend.topology.per_cpu(samples[-1].khz)
        seeing = (w for w in cycle.workloads.running if w.aim.goal.target and not cycle.standing(w).fault)
        point = {
            "watts": sum(cycle.totals.coarse_watts.values()) or None,
            "clock": float(hertz.dot(busy + 1e-6) / (busy + 1e-6).sum()),
            "load": float(busy.mean()),
            "goals": {workload.name: cycle.report(workload).value for workload in islice(seeing, _MOST_WORKLOADS)},
        }
        self._points.append((cycle.pace.now, point))

    def points(self, now: float, names: set[str]) -> list[dict[str, Any]]:
        """Oldest first, and of those workloads only."""
        return [
            point | {"age_seconds": now - at, "goals": {k: v for k, v in point["goals"].items() if k in names}}
            for at, point in self._points
        ]
