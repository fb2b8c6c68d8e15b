"""What a recording shows with hindsight."""

import math
from typing import NamedTuple

import numpy as np

from dvfsd.analysis.recording import Recorded
from dvfsd.beliefs.levels import Levels, Setting
from dvfsd.beliefs.rate import Rate
from dvfsd.core.arrays import Array
from dvfsd.core.readings import Reading
from dvfsd.core.topology import Policy, Topology
from dvfsd.estimation import fit_noise, ljung_box, smooth

# Longer recordings are averaged in blocks for the smoother, and fitted on their latest part.
_MOST_SMOOTHED, _MOST_FITTED, _MOST_TIMED = 6000, 1200, 3000
_LAGS, _WHITE_BELOW = 10, 23.21  # the 99th percentile of χ² with 10 degrees of freedom
_TYPICAL_STALL = 0.1
_SHAPE_DRIFT = 10.0


class Hindsight(NamedTuple):
    columns: dict[str, Array]  # the recording's, with the demand smoothed
    step_s: float
    Q: float
    R: float
    innovation_mean: float
    nis: float
    ljung_box: float
    white: bool
    speed: dict[str, tuple[float, float]]  # empty without a counter

    @property
    def stall(self) -> float:
        """A typical share where the recording does not show its own."""
        stall, stddev = self.speed.get("stall_ratio", (0.0, math.inf))
        return stall if stddev < 0.15 else _TYPICAL_STALL


def analyse(recorded: Recorded) -> Hindsight:
    """Fit a random walk to the demand by maximum likelihood, and smooth with it."""
    block = math.ceil(len(recorded.columns["seconds"]) / _MOST_SMOOTHED)
    whole = recorded.columns | {"measured": recorded.columns["busy"] * recorded.columns["share"]}
    starts = np.arange(0, len(whole["seconds"]), block)
    seconds = np.add.reduceat(whole["seconds"], starts)
    columns = {
        name: np.add.reduceat(values * whole["seconds"], starts) / seconds for name, values in whole.items()
    }
    columns["seconds"], z = seconds, columns["measured"]

    guess = max(float(np.var(np.diff(z))) / 2, 1e-8)
    fit = fit_noise(z[-_MOST_FITTED:], 0.0, 1.0, F=1, H=1, Q=guess / 10, R=guess, burn_in=1)
    Q, R = max(fit.Q.item(), 1e-12), max(fit.R.item(), 1e-10)
    run = smooth(z, 0.0, 1.0, F=1, H=1, Q=Q, R=R)
    columns |= {"demand": run.x[:, 0], "demand_stddev": np.sqrt(run.P[:, 0, 0].clip(0))}
    e = run.y[1:, 0] / np.sqrt(run.S[1:, 0, 0])
    statistic = float(ljung_box(e, _LAGS)) if len(e) > _LAGS else 0.0
    step_s, health = float(np.median(seconds)), (float(e.mean()), float((e * e).mean()))
    return Hindsight(columns, step_s, Q, R, *health, statistic, statistic < _WHITE_BELOW, _speed(recorded))


def _speed(recorded: Recorded) -> dict[str, tuple[float, float]]:
    steps_khz = tuple(map(round, recorded.table.khz))
    levels = Levels(Topology([Policy(0, (0,), (0,), 0, steps_khz, steps_khz[-1], "recorded")]))
    rate, columns = Rate(levels, _SHAPE_DRIFT), {name: x[-_MOST_TIMED:] for name, x in recorded.columns.items()}
    cores = abs(columns["share"][:, None] - levels.shares).argmin(axis=1).tolist()
    for core, seconds, busy, count in zip(
        cores, *(columns[name].tolist() for name in ("seconds", "busy", "count")), strict=True
    ):
        rate.step(
            seconds,
            busy * seconds,
            rate.layout.row(Setting(core, 0)),
            None if math.isnan(count) else Reading(count),
        )
    return rate.estimates(levels, round(np.median(cores[-100:]))) if rate.counting else {}
