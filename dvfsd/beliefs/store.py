"""The learned power model, kept from one run to the next."""

from collections.abc import Mapping

import numpy as np

from dvfsd.beliefs.learned_power import PRIOR_SHAPE
from dvfsd.core.backend import Backend
from dvfsd.core.state_file import StateFile
from dvfsd.estimation import Estimate

VERSION = 1


class ModelStore:
    def __init__(self, backend: Backend) -> None:
        self._file = StateFile(backend, "power-model.json", VERSION, "power model")

    def load(self) -> dict[int, Estimate]:
        return (
            self._file.load(lambda record: {int(n): _checked(**fit) for n, fit in record["packages"].items()})
            or {}
        )

    def save(self, estimates: Mapping[int, Estimate]) -> None:
        packages = {n: {"theta_watts": x.tolist(), "covariance": P.tolist()} for n, (x, P) in estimates.items()}
        if packages:
            self._file.save({"packages": packages})


def _checked(theta_watts: list[float], covariance: list[list[float]]) -> Estimate:
    x, P, n = np.array(theta_watts, dtype=float), np.array(covariance, dtype=float), len(PRIOR_SHAPE)
    if x.shape != (n,) or P.shape != (n, n) or not (np.abs(np.r_[x, P.ravel()]) < 1e12).all():
        raise ValueError("its numbers are damaged")
    if x.sum() <= 1e-6 or np.linalg.eigvalsh(P).min() <= 0:
        raise ValueError("its numbers are damaged")
    return Estimate(x, P)
