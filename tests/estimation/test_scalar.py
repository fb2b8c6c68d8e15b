"""The one update that every model of the daemon calls."""

from fractions import Fraction

import filterpy.kalman
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.estimation._scalar import innovation_variance, scalar_update
from matrices import close, problems


@given(problems(), st.integers(-12, 6))
def test_it_equals_filterpy_however_precise_the_measurement(p, exponent):
    H, z, R = p.H[0], p.z[0], 10.0**exponent
    x, P, *_, S, _ = filterpy.kalman.update(p.x, p.P, z, R, H[None], return_all=True)
    assert innovation_variance(p.P, H, R) == scalar_update(p.x, p.P, H, z - H @ p.x, R) == pytest.approx(S.item())
    close(p.x, x)
    close(p.P, P)
    assert (p.P == p.P.T).all()


@pytest.mark.parametrize("prior", [1.0, 1e4, 1e10, 1e18])
def test_a_vague_prior_leaves_the_variance_of_the_measurement(prior):
    P, R = np.diag([prior, 1.0]), 1e-3
    scalar_update(np.zeros(2), P, np.array([1.0, 0.0]), 1.0, R)
    assert P[0, 0] == pytest.approx(float(1 / (1 / Fraction(prior) + 1 / Fraction(R))), rel=1e-6)


@given(problems())
def test_the_covariance_stays_positive_through_many_updates(p):
    for _ in range(200):
        scalar_update(p.x, p.P, p.random.normal(size=p.n), 0.0, 10 ** p.random.uniform(-8, 2))
    assert np.linalg.eigvalsh(p.P).min() > 0
