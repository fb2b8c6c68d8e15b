"""Moving averages in place of the Kalman filters, to see what the filters are worth.

The planner, the guards and the priors stay. Each belief becomes an exponential average of the scale and one for
each setting, which starts as a plain mean and is spread to neighbouring settings in the prior's proportions.
Doubt falls with the number of visits, a step change resets the scale, and each CPU has averages of its own.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from dvfsd.backend import Array, Reading
from dvfsd.estimation import InnovationMonitor
from dvfsd.models import rate
from dvfsd.models.curve import SCALE, Curve, Layout
from dvfsd.models.demand import DemandModel
from dvfsd.models.levels import Setting
from dvfsd.models.noise import Noise
from dvfsd.models.programs import Programs
from dvfsd.models.tail import QuantileModel

# Two readings in a row that are off by more than this, on the same side, are a new phase.
_JUMP = 0.07
_POOLED_ITEMS = 12
_NEAR = 0.03**2


class Tuning(NamedTuple):
    scale: float  # the weight of the newest sample, for the level of a quantity
    shape: float = 0.2  # and for the difference between settings
    probing: float = 0.1  # the share of time at the top step, under `slowdown`

    def __str__(self) -> str:
        return " / ".join(f"{value:g}" for value in self)


def tunings(goal: str) -> list[Tuning]:
    """Only the weights that matter to the goal are varied."""
    shapes = (0.2,) if goal in ("demand", "latency") else (0.03, 0.1, 0.3)
    return [
        Tuning(*each)
        for each in product((0.04, 0.15, 0.5), shapes, (0.05, 0.15) if goal == "slowdown" else (0.1,))
    ]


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


class _AverageFilter:
    """Stands in for the quantile's scalar filter."""

    def __init__(self, weight: float) -> None:
        self.x, self.P, self.y, self.S = np.full(1, np.nan), np.full((1, 1), 0.01), np.zeros(1), np.ones((1, 1))
        self._weight = weight

    def predict(self, Q: float) -> None:
        """An average predicts no change."""

    def update(self, z: float, R: float) -> "_AverageFilter":
        self.x = np.where(np.isnan(self.x), z, self.x + self._weight * (z - self.x))
        return self


@contextmanager
def moving_averages(tuning: Tuning) -> Iterator[None]:
    def averages(model: Curve | Programs, key: int, scale: int = SCALE) -> _Averages:
        kept: dict[int, _Averages] = vars(model).setdefault("averages", {})
        return kept.setdefault(key, _Averages(model.layout, tuning, scale))

    def correct_scale(curve: Curve, H: Array, y: float, seconds: float) -> bool:
        curve.ready = True
        return averages(curve, SCALE).add(curve.x, curve.P, H, y)

    def take_count(model: rate.Rate, reading: Reading, pace: float, done: float) -> float:
        x, counted = model.x, reading.total / model._unit
        expected, anchored, model._anchored = float(x[rate._PROGRESS]), model._anchored, True
        x[rate._PROGRESS] = 0.0
        if anchored and expected > 0 and model._before is not None:
            # A few whole items are too coarse for a rate, so they are pooled first.
            pool = vars(model).get("pool", (0.0, 0.0, 0.0))
            counts, hoped, rows = pool[0] + counted, pool[1] + expected, pool[2] + expected * model._before
            vars(model)["pool"] = counts, hoped, rows
            if counts * model._unit >= _POOLED_ITEMS:
                del vars(model)["pool"]
                averages(model, rate._ITEMS, rate._ITEMS).add(x, model.P, rows / hoped, math.log(counts / hoped))
                x[model.layout.core] = x[model.layout.core].clip(model._spin[model.layout.core], 0.0)
        return counted if anchored else expected

    def update_programs(model: Programs, seconds: float, log_rates: Array, cores: Array, uncore: int) -> float:
        layout, count, seen = model.layout, len(cores), np.flatnonzero(~np.isnan(log_rates)).tolist()
        if not len(model.x):
            model.x, model.P = np.tile(layout.x, (count, 1)), np.tile(layout.shape_P, (count, 1, 1))
            model.noises = [Noise(0.0) for _ in cores]
        model.rows = np.array([layout.row(Setting(core, uncore)) for core in cores.tolist()])
        model.members = (~np.isnan(log_rates)).astype(int)
        model.chances, model.born = np.vstack([np.diag(model.members), np.zeros(count)]), []
        for cpu in seen:
            x, row, first = model.x[cpu], model.rows[cpu], cpu not in vars(model).get("averages", ())
            if averages(model, cpu).add(x, model.P[cpu], row, log_rates[cpu] - x[SCALE] - row @ x):
                # It is another program, so its curve starts afresh, with a probe.
                del vars(model)["averages"][cpu]
                x[layout.shape], first = layout.x[layout.shape], False
            model.born += [cpu] * first
        return 0.0

    def average_quantile(tail_share: float) -> QuantileModel:
        model = QuantileModel(tail_share)
        vars(model).update(_filter=_AverageFilter(tuning.scale), monitor=InnovationMonitor())
        return model

    with (
        patch.object(Curve, "correct_scale", correct_scale),
        patch.object(rate.Rate, "_take_count", take_count),
        patch.object(Programs, "update", update_programs),
        patch.object(DemandModel, "_steady_gain", lambda model: np.full(len(model._drift), tuning.scale)),
        patch.multiple("dvfsd.goals.slowdown", _LEAST_PROBING=tuning.probing, _MOST_PROBING=tuning.probing),
        patch("dvfsd.goals.latency.QuantileModel", average_quantile),
    ):
        yield
