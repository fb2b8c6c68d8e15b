"""The Kalman update for one measured number. Every one of the daemon's models is corrected by it.

It works in place on plain arrays and checks no shapes, because it runs hundreds of times a second.
"""

import math

from dvfsd.estimation._algebra import Array

# The short form of the covariance update loses about as many digits as this ratio of S to R has.
_ILL_CONDITIONED = 1e6


def innovation_variance(P: Array, H: Array, R: float) -> float:
    # S = H P Hᵀ + R
    return max(float(P.dot(H).dot(H)), 0.0) + R


def scalar_update(x: Array, P: Array, H: Array, y: float, R: float) -> float:
    """Corrects x and P by the innovation y = z − H x, where z has the variance R. Returns S."""
    PHt = P.dot(H)
    # S = H P Hᵀ + R
    S = max(float(PHt.dot(H)), 0.0) + R
    # K = P Hᵀ / S
    K = PHt / S
    # x = x + K y
    x += K * y
    if S < _ILL_CONDITIONED * R:
        # P = P − K S Kᵀ, as the product of one vector with itself, so that P stays symmetric
        root = K * math.sqrt(S)
        P -= root[:, None] * root
    else:
        # P = (I − K H) P (I − K H)ᵀ + K R Kᵀ, Joseph's form, which rounding cannot make indefinite
        left = P - K[:, None] * PHt
        joseph = left - (left.dot(H) - K * R)[:, None] * K
        P[:] = (joseph + joseph.T) / 2
    return S
