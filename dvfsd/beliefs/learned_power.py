"""Each package's power, fitted to its energy meter by recursive least squares.

    watts = θ₀ + mean over CPUs of busy × (θ₁ + θ₂ x + θ₃ x³),   x = f / f_max

θ₁ is the cost of being awake at all. Where it is large, racing to idle wins.
"""

from collections.abc import Mapping

import numpy as np

from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.arrays import Array
from dvfsd.core.readings import PowerTable
from dvfsd.core.topology import Topology
from dvfsd.estimation import Estimate, RecursiveLeastSquares

# Switching power is C V² f. Voltage is flat at low steps (x) and rises with frequency above them (x³).
PRIOR_SHAPE = np.array([0.1, 0.0, 0.4, 0.5])
_FORGETTING = 1 - 1 / 600  # about half an hour
_MISFIT = 0.05  # relative error of one sample
_TRUSTED_ERROR = 0.1  # a looser fit is no better than the prior
_CHECKED_SHARES = np.array([0.4, 0.7, 1.0])
# Shapes are drawn from a Dirichlet distribution, which puts most idle powers between 3 and 37 % of the full one.
_SHAPE_CONCENTRATION, _CANDIDATES_FOR_EACH = 6.0, 10
_BUSY_TERMS = np.array([0.0, 1.0, 1.0, 1.0])


def _basis(x: Array) -> Array:
    return np.stack([np.ones_like(x), np.ones_like(x), x, x**3], axis=-1)


def _errors(phi: Array, fit: RecursiveLeastSquares) -> Array:
    """The standard deviation of each row's φᵀ θ."""
    errors: Array = np.sqrt(((phi @ fit.P) * phi).sum(axis=1))
    return errors


def polynomial_table(theta: Array, top_khz: float) -> PowerTable:
    x = np.linspace(0.05, 1.25, 49)
    idle = max(float(theta[0]), 0.0)
    busy = np.maximum.accumulate(np.maximum(_basis(x) @ theta, 1.001 * idle + 1e-6))
    return PowerTable(tuple((x * top_khz).tolist()), tuple(busy.tolist()), (idle,) * len(x))


class LearnedPower:
    def __init__(self, topology: Topology, known: Mapping[int, Estimate]) -> None:
        self._packages = topology.packages
        members = topology.package_index == np.arange(len(self._packages))[:, None]
        hardware_khz = np.array([policy.hardware_max_khz for policy in topology.policies], dtype=float)
        self._top_khz = (members * hardware_khz).max(axis=1, initial=0.0)
        self._per_khz = 1 / self._top_khz[topology.package_index]
        self._cpus = members @ topology.sizes
        self._weights = members * topology.sizes / self._cpus[:, None]
        self._fits: dict[int, RecursiveLeastSquares] = {}
        for package, (theta, P) in known.items():
            self._fits[package] = self._new_fit(theta.sum())
            self._fits[package].reset(theta, P)

    def update(self, seconds: Array, busy: Array, khz: Array, watts: Array) -> None:
        """Learn from steps of the given lengths, as [step, policy], and each package's mean power over them."""
        x, time = khz * self._per_khz, seconds / seconds.sum()
        linear = busy * x
        features = self._weights @ np.array([time @ busy, time @ linear, time @ (linear * x * x)]).T
        for package, row, measured in zip(self._packages, features.tolist(), watts.tolist(), strict=True):
            if measured > 0:
                phi = np.array([1.0, *row])
                if package not in self._fits:
                    self._fits[package] = self._new_fit(measured / (phi @ PRIOR_SHAPE))
                self._fits[package].update(phi, measured, (_MISFIT * measured) ** 2)

    def estimates(self) -> dict[int, Estimate]:
        return {package: Estimate(fit.x, fit.P) for package, fit in self._fits.items()}

    def tables(self) -> dict[int, PowerTable]:
        """Watts for each CPU, for the packages whose fit is tight across the range."""
        tables, phi = {}, _basis(_CHECKED_SHARES)
        for package, cpus, top_khz in zip(self._packages, self._cpus, self._top_khz, strict=True):
            if fit := self._fits.get(package):
                watts, error = phi @ fit.x, _errors(phi, fit)
                if (error < _TRUSTED_ERROR * watts).all() and (np.diff(watts) > 0).all():
                    tables[package] = polynomial_table(fit.x / cpus, top_khz)
        return tables

    def shapes(self, package: int, x: Array, count: int) -> tuple[Array, Array]:
        """Draws of the idle power, and of what work adds at each x, as shares of the power at full load.

        Shapes are drawn around the prior, and are kept in proportion to how well they agree with the fit.
        """
        chance = np.random.default_rng(0)
        theta = chance.dirichlet(_SHAPE_CONCENTRATION * PRIOR_SHAPE + 1, _CANDIDATES_FOR_EACH * count)
        weights = np.ones(len(theta))
        if fit := self._fits.get(package):
            # The polynomial is not the real curve, so even a long fit leaves this much doubt.
            precision = np.linalg.inv(fit.P + np.eye(len(fit.x)) * (_TRUSTED_ERROR * fit.x.sum()) ** 2)
            scale = theta @ precision @ fit.x / ((theta @ precision) * theta).sum(axis=1)
            errors = scale[:, None] * theta - fit.x
            distances = ((errors @ precision) * errors).sum(axis=1)
            weights = np.exp((distances.min() - distances) / 2)
        theta = chance.choice(theta, count, p=weights / weights.sum())
        return theta[:, 0], theta @ (_basis(x) * _BUSY_TERMS).T

    def surely_dearer(self, package: int, khz: Array, than_khz: float) -> Array:
        """A mask of the clocks at which a cycle costs more above idle power, by more than the fit's own error."""
        fit, x = self._fits[package], np.append(khz, than_khz) / self._top_khz[self._packages.index(package)]
        per_cycle = _basis(x) * _BUSY_TERMS / x[:, None]
        phi = per_cycle[:-1] - per_cycle[-1]
        dearer: Array = phi @ fit.x > SURPRISE * _errors(phi, fit)
        return dearer

    @staticmethod
    def _new_fit(full_load_watts: float) -> RecursiveLeastSquares:
        P = np.eye(len(PRIOR_SHAPE)) * (0.5 * full_load_watts) ** 2
        return RecursiveLeastSquares(PRIOR_SHAPE * full_load_watts, P, forgetting=_FORGETTING)
