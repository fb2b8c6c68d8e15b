"""Moving averages in place of the Kalman filters, to see what the filters are worth.

The planner, the guards and the priors stay. Each belief becomes an exponential average of the scale and one for
each setting, which starts as a plain mean and is spread to neighbouring settings in the prior's proportions.
Doubt falls with the number of visits, a step change resets the scale, and each CPU has averages of its own.
A service's load is an average too, and so are its work and its tail. Its margin and its noise come from that
average's own error. It has no backlog, so it meets a surge by the planner's rule for a saturated CPU.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from dvfsd.beliefs import rate, request_time, tail
from dvfsd.beliefs.curve import Curve
from dvfsd.beliefs.layout import SCALE, Layout
from dvfsd.beliefs.levels import Setting
from dvfsd.beliefs.load import Load
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.beliefs.phases import Phase, Phases
from dvfsd.beliefs.variogram import Variogram
from dvfsd.core.arrays import Array
from dvfsd.core.readings import Reading

# Two readings in a row that are off by more than this, on the same side, are a new phase.
_JUMP = 0.07
_POOLED_ITEMS = 12
_NEAR = 0.03**2
_ERROR_WEIGHT = 0.02


class Tuning(NamedTuple):
    scale: float  # the weight of the newest sample, for the level of a quantity
    shape: float = 0.2  # and for the difference between settings
    probing: float = 0.1  # the share of time at the top step, under `slowdown`
    margin: float = 0.0  # for a service, how much of the load's root mean square error counts as doubt

    def __str__(self) -> str:
        return " / ".join(f"{value:g}" for value in ((self.scale, self.margin) if self.margin else self[:3]))


def tunings(goal: str) -> list[Tuning]:
    """Only the weights that matter to the goal are varied."""
    scales = 0.04, 0.15, 0.5
    if goal in ("demand", "latency"):
        return [Tuning(scale, margin=margin) for scale, margin in product(scales, (0.3, 1.0))]
    probing = (0.05, 0.15) if goal == "slowdown" else (0.1,)
    return [Tuning(*each) for each in product(scales, (0.03, 0.1, 0.3), probing)]


class _Averages:
    """Moves a belief's x, and keeps its P as a count of visits would have it."""

    def __init__(self, layout: Layout, tuning: Tuning, scale: int) -> None:
        self._layout, self._tuning, self._scale = layout, tuning, scale
        self._visits, self._row, self._move = np.zeros((3, layout.size))
        self._samples, self._since_move, self._last = 0, 0, 0.0

    def add(self, x: Array, P: Array, H: Array, y: float) -> bool:
        """Returns whether a new phase began."""
        layout, row = self._layout, np.zeros(len(x))
        row[layout.shape] = H[layout.shape]
        moved = abs(row - self._row).max() > 0.5
        self._move, self._since_move = (row - self._row, 0) if moved else (self._move, self._since_move + 1)
        jumped = self._since_move > 1 and min(abs(y), abs(self._last)) > _JUMP and y * self._last > 0
        if jumped:
            self._samples, self._visits = 0, self._visits / 4
        pull, self._row = layout.shape_P @ self._move, row
        spread, explained = float(pull @ self._move), 0.0
        if self._samples and self._since_move < 3 and spread > 0:
            # Just after a move, the difference is put down to the two settings, the more so the further apart.
            visits, explained = self._visits[abs(self._move) > 0.25].min(), spread / (spread + _NEAR)
            change = max(self._tuning.shape, 1 / (visits + 1)) * explained * y * pull / spread
            x += change
            # What was believed of the setting just left stays as it was.
            x[self._scale] -= change @ (row - self._move)
        self._samples += 1
        x[self._scale] += max(self._tuning.scale, 1 / self._samples) * (1 - explained) * y
        self._visits, self._last = 0.999 * self._visits + abs(row), y * (not jumped)
        shrink = 1 / np.sqrt(1 + 10 * self._visits)
        P[:] = layout.shape_P * np.outer(shrink, shrink)
        return jumped


@contextmanager
def moving_averages(tuning: Tuning) -> Iterator[None]:
    def averages(model: Curve | Phases, key: int, scale: int = SCALE) -> _Averages:
        kept: dict[int, _Averages] = vars(model).setdefault("averages", {})
        return kept.setdefault(key, _Averages(model.layout, tuning, scale))

    def correct(curve: Curve, H: Array, y: float, seconds: float) -> bool:
        curve.ready = True
        return averages(curve, SCALE).add(curve.x, curve.P, H, y)

    def take_count(model: rate.Rate, reading: Reading, pace: float, done: float) -> float:
        x, counted = model.x, reading.total / model._first_rate
        expected, anchored, model._anchored = float(x[rate._PROGRESS]), model._anchored, True
        x[rate._PROGRESS] = 0.0
        if anchored and expected > 0 and model._last_row is not None:
            # A few whole items are too coarse for a rate, so they are pooled first.
            pool = vars(model).get("pool", (0.0, 0.0, 0.0))
            counts, hoped, rows = pool[0] + counted, pool[1] + expected, pool[2] + expected * model._last_row
            vars(model)["pool"] = counts, hoped, rows
            if counts * model._first_rate >= _POOLED_ITEMS:
                del vars(model)["pool"]
                averages(model, rate._ITEMS, rate._ITEMS).add(x, model.P, rows / hoped, math.log(counts / hoped))
                x[model.layout.core] = x[model.layout.core].clip(model._spin[model.layout.core], 0.0)
        return counted if anchored else expected

    def update_phases(model: Phases, seconds: float, log_rates: Array, cores: Array, uncore: int) -> float:
        layout, is_read = model.layout, ~np.isnan(log_rates)
        model.known = model.known or [Phase(layout, 0.0) for _ in cores]
        model.chances, model.born = np.vstack([np.diag(is_read), np.zeros(len(cores))]), []
        for cpu, phase in enumerate(model.known):
            phase.cpus, phase.row = int(is_read[cpu]), layout.row(Setting(int(cores[cpu]), uncore))
            if not phase.cpus:
                continue
            x, is_first = phase.x, cpu not in vars(model).get("averages", ())
            if averages(model, cpu).add(x, phase.P, phase.row, log_rates[cpu] - x[SCALE] - phase.row @ x):
                # It is another program, so its curve starts afresh, with a probe.
                del vars(model)["averages"][cpu]
                x[layout.shape] = layout.prior_x[layout.shape]
            elif is_first:
                model.born.append(cpu)
        return 0.0

    def update_load(load: Load, now: float, seconds: float, z: float, full_cpus: float = 0.0) -> None:
        level, error = load.level, vars(load).get("error")
        load._age_s += seconds
        load.x[0] = z if error is None else level + tuning.scale * (z - level)
        if error and abs(z - level) > SURPRISE * math.sqrt(error):
            load._jumped_at_age_s = load._age_s
        vars(load)["error"] = error = 0.0 if error is None else error + _ERROR_WEIGHT * ((z - level) ** 2 - error)
        load.q, load.r = 0.0, error * seconds

    def average(x: Array, P: Array, H: Array, y: float, R: float) -> None:
        """A fixed share of the error is put right, and shared among the states as their priors would have it."""
        pull = P.diagonal() * H
        x += tuning.shape * y * pull / pull.dot(H)

    with (
        patch.object(Curve, "correct", correct),
        patch.object(rate.Rate, "_take_count", take_count),
        patch.object(Phases, "update", update_phases),
        patch.object(Load, "update", update_load),
        patch.object(Variogram, "estimate", lambda _: None),
        patch.object(Variogram, "add", lambda *_: None),
        patch.object(Load, "next_sample", lambda load, _: (tuning.scale, math.inf)),
        patch.object(
            Load, "deviation", lambda load, ahead_s=0: tuning.margin * math.sqrt(vars(load).get("error", 0.0))
        ),
        patch.object(tail, "scalar_update", average),
        patch.object(request_time, "scalar_update", average),
        patch.multiple("dvfsd.goals.slowdown", _LEAST_PROBING=tuning.probing, _MOST_PROBING=tuning.probing),
    ):
        yield
