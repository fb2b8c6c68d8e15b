"""What is believed of a program's speed and power before any measurement. Curves are logs, against the top."""

from itertools import product
from typing import NamedTuple

import numpy as np

from dvfsd.beliefs.levels import Levels
from dvfsd.beliefs.power import PowerModel
from dvfsd.core.arrays import Array

# Time for each item is cycles / f and a stall, of which any share is as likely as another. Exponents above 1 let
# the two overlap, as under a bandwidth limit.
_STALLS, _OVERLAPS = np.linspace(0, 1, 8), np.geomspace(1, 4, 3)
# An operator's table was measured, though not with this workload.
_TABLE_DOUBT = 0.4


class Prior(NamedTuple):
    """Over the levels of the cores and then those of the uncore."""

    mean: Array
    covariance: Array


def speed_prior(levels: Levels) -> Prior:
    return _joined(_speed(levels.shares), _speed(levels.uncore_shares))


def watts_prior(levels: Levels, power: PowerModel, busy: Array | float) -> Prior:
    """From the power model, with the CPUs that `busy` at each level."""
    watts, doubt = power.curve(levels, busy), _TABLE_DOUBT if power.is_given(levels) else 1.0
    mean = np.log(watts / watts[-1])
    # The share of power that follows the clock depends on how many cores are busy, and with what.
    core = mean, doubt**2 * (0.5**2 * np.outer(mean, mean) + _wander(levels.shares, 0.12, top_step=0.1, own=0.015))
    # An uncore draws about a third of a server's package power, and most of that follows its clock.
    mean = np.log(0.72 + 0.28 * levels.uncore_shares**2)
    return _joined(
        core, (mean, 0.6**2 * np.outer(mean, mean) + _wander(levels.uncore_shares, 0.08, top_step=0.02))
    )


def energy_prior(levels: Levels, power: PowerModel) -> Prior:
    """Of the energy that a unit of work adds to the idle power."""
    watts = power.curve(levels, 1.0) - power.curve(levels, 0.0)[0]
    mean = np.log(np.maximum(watts, 1e-9) / watts[-1] / levels.shares)
    return Prior(np.r_[mean, np.zeros(len(levels.uncore_shares))], watts_prior(levels, power, 1.0).covariance)


def _speed(shares: Array) -> tuple[Array, Array]:
    curves = np.array(
        [
            np.log(((1 - stall) ** p + stall**p) / (((1 - stall) / shares) ** p + stall**p)) / p
            for stall, p in product(_STALLS, _OVERLAPS)
        ]
    )
    apart = curves - curves.mean(axis=0)
    return curves.mean(axis=0), apart.T @ apart / len(curves) + _wander(shares, 0.05, top_step=0.02, own=0.003)


def _wander(shares: Array, across: float, *, top_step: float, own: float = 0.0) -> Array:
    """A random walk down from the top, of deviation `across` over the whole range, so that a level informs
    its neighbours. The top step often stands for a turbo range, and each level is also off by its `own`.
    """
    below = shares < 1
    walk = np.minimum.outer(1 - shares, 1 - shares) * across**2
    covariance: Array = walk + np.outer(below, below) * top_step**2 + np.diag(below) * own**2
    return covariance


def _joined(core: tuple[Array, Array], uncore: tuple[Array, Array]) -> Prior:
    count = len(core[0])
    covariance = np.zeros((count + len(uncore[0]),) * 2)
    covariance[:count, :count], covariance[count:, count:] = core[1], uncore[1]
    return Prior(np.r_[core[0], uncore[0]], covariance)
