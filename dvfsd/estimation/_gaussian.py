"""The state and the two equations that the linear and the extended filter share."""

import math

import numpy as np
from numpy.typing import ArrayLike

from dvfsd.estimation._algebra import Array, Batch, Single, apply
from dvfsd.estimation._scalar import scalar_update

_LOG_2PI = math.log(2 * math.pi)


class Innovation:
    """What one update saw. Components that were not measured have y = 0 and count for nothing."""

    __slots__ = ("_K", "_S", "_layout", "_seen", "_y")

    def __init__(self, layout: Single, y: Array, S: Array, K: Array, seen: Array | None) -> None:
        self._layout, self._y, self._S, self._K, self._seen = layout, y, S, K, seen

    @property
    def y(self) -> Array:
        """The measurement less its prediction."""
        return self._layout.outward(self._y)[..., 0]

    @property
    def S(self) -> Array:
        """The covariance of y."""
        return self._layout.outward(self._S)

    @property
    def K(self) -> Array:
        """The gain."""
        return self._layout.outward(self._K)

    @property
    def nis(self) -> Array:
        """The normalised innovation squared, yᵀ S⁻¹ y. In a consistent filter its mean is the length of y."""
        return np.asarray((self.y * apply(np.linalg.inv(self.S), self.y)).sum(axis=-1))

    @property
    def log_likelihood(self) -> Array:
        count = len(self._y) if self._seen is None else self._seen.sum(axis=(0, 1))
        return np.asarray(-0.5 * (self.nis + np.linalg.slogdet(self.S)[1] + count * _LOG_2PI))


class Gaussian:
    """A belief N(x, P) that can be propagated and corrected."""

    def __init__(self, x: ArrayLike, P: ArrayLike) -> None:
        x = np.atleast_1d(np.asarray(x, dtype=float))
        if x.ndim > 2:
            raise ValueError(f"x must have shape (n,) or (batch, n), not {x.shape}")
        self._layout = Batch(len(x)) if x.ndim == 2 else Single()
        self._n = x.shape[-1]
        self._I = self._layout.matrix("I", np.eye(self._n))
        self._x = self._layout.vector("x", x, self._n).copy()
        self.reset(x, P)

    @property
    def x(self) -> Array:
        """The state's mean."""
        return self._layout.outward(self._x)[..., 0]

    @property
    def P(self) -> Array:
        """The state's covariance."""
        return self._layout.outward(self._P)

    def reset(self, x: ArrayLike, P: ArrayLike) -> None:
        """Replace the belief."""
        # Adding zeros makes a copy, and gives each batch member its own.
        zeros = np.zeros(self._x.shape)
        self._x, self._P = self._layout.vector("x", x, self._n) + zeros, self._square("P", P, self._n) + zeros

    def _square(self, name: str, value: ArrayLike, size: int) -> Array:
        A = self._layout.matrix(name, value)
        if A.shape[:2] != (size, size):
            raise ValueError(f"{name} must be {size} by {size}, not {A.shape[0]} by {A.shape[1]}")
        return A

    def _propagated(self, P: Array, F: Array, Q: Array) -> Array:
        mul = self._layout.mul
        # P = F P Fᵀ + Q
        result: Array = mul(mul(F, P), F.swapaxes(0, 1)) + Q
        return result

    def _correct(self, y: Array, H: Array, R: Array, skip: ArrayLike | None) -> Innovation:
        layout, P, seen = self._layout, self._P, None
        mul = layout.mul
        if R.shape[0] != len(y) or R.shape[1] != len(y):
            raise ValueError(f"R must be {len(y)} by {len(y)}, not {R.shape[0]} by {R.shape[1]}")
        if skip is not None or math.isnan(np.vdot(y, y)):
            # A missing component gets a zero row in H and a noise of its own, so its gain is zero.
            seen = ~np.isnan(y) & ~np.asarray(False if skip is None else skip, dtype=bool)
            y, H = np.where(seen, y, 0.0), np.where(seen, H, 0.0)
            R = np.where(seen & seen.swapaxes(0, 1), R, layout.matrix("I", np.eye(len(y))))

        PHt = mul(P, H.swapaxes(0, 1))
        if H.shape == (1, self._n):
            # New arrays leave alone any x and P that the caller has kept.
            self._x, self._P = self._x.copy(), (P + P.T) / 2
            variance = scalar_update(self._x[:, 0], self._P, H[0], y.item(), R.item())
            return Innovation(layout, y, np.array([[variance]]), PHt / variance, seen)
        # S = H P Hᵀ + R
        S = mul(H, PHt) + R
        # K = P Hᵀ S⁻¹
        K = mul(PHt, layout.inv(S))
        # x = x + K y
        self._x = self._x + mul(K, y)
        # P = (I − K H) P (I − K H)ᵀ + K R Kᵀ, Joseph's form, which rounding cannot make indefinite
        A = self._I - mul(K, H)
        P = mul(mul(A, P), A.swapaxes(0, 1))
        P += mul(mul(K, R), K.swapaxes(0, 1))
        self._P = P + P.swapaxes(0, 1)
        self._P *= 0.5
        return Innovation(layout, y, S, K, seen)
