"""Confidence intervals for paired measurements."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

CONFIDENCE = 0.95


class Difference(NamedTuple):
    """Two means, and the second's change against the first as a ratio, with its interval."""

    host: float
    dvfsd: float
    change: float
    low: float
    high: float

    @property
    def significant(self) -> bool:
        return self.low > 0 or self.high < 0


@lru_cache(maxsize=64)
def student_t(confidence: float, degrees: int) -> float:
    """The t for which P(|T| < t) = confidence."""
    # With t = √ν tan θ, the density is proportional to cos^(ν−1) θ on a finite range.
    theta = np.linspace(0, math.pi / 2, 20_001)
    density = np.cos((theta[1:] + theta[:-1]) / 2) ** (degrees - 1)
    area = np.r_[0.0, np.cumsum(density)]
    return math.sqrt(degrees) * math.tan(np.interp(confidence * area[-1], area, theta))


class Pairs:
    """Running means and co-moments of the host's values and dvfsd's, by Welford's method."""

    def __init__(self, count: int = 0, host: float = 0.0, dvfsd: float = 0.0, *sums: float) -> None:
        self.count, self.means = int(count), (float(host), float(dvfsd))
        self._aa, self._ab, self._bb, *cubes = map(float, sums or (0, 0, 0))
        (self._cubes,) = cubes or [0.0]  # the sum of the cubes of each pair's difference, less the mean one

    @property
    def moments(self) -> list[float]:
        """The arguments that make these pairs again."""
        return [self.count, *self.means, self._aa, self._ab, self._bb, self._cubes]

    def add(self, host: float, dvfsd: float) -> None:
        """A pair with a NaN is left out."""
        if not math.isfinite(host + dvfsd):
            return
        self.count += 1
        da, db, weight = host - self.means[0], dvfsd - self.means[1], 1 - 1 / self.count
        apart, squares = db - da, self._aa - 2 * self._ab + self._bb
        self._cubes += apart**3 * weight * (1 - 2 / self.count) - 3 * apart * squares / self.count
        self.means = self.means[0] + da / self.count, self.means[1] + db / self.count
        self._aa, self._ab, self._bb = (
            self._aa + weight * da * da,
            self._ab + weight * da * db,
            self._bb + weight * db * db,
        )

    def difference(self, *, relative: bool = True) -> Difference | None:
        """None with fewer than three pairs. If not `relative`, the change is absolute."""
        (a, b), n = self.means, self.count
        if n < 3 or (relative and a <= 0):
            return None
        # The delta method for a ratio of means: the residuals b − r a carry its error.
        r, scale = (b / a, a) if relative else (1.0, 1.0)
        variance = max(self._bb - 2 * r * self._ab + r * r * self._aa, 0.0) / (n - 1)
        t = student_t(CONFIDENCE, n - 1)
        change, half = (b - a) / scale, t * math.sqrt(variance / n) / scale
        if not relative and variance > 1e-12 * a * a:
            # Rare, costly events such as probes skew the differences. Johnson's correction (1978) allows for that.
            half += (1 + 2 * t * t) * abs(self._cubes) / max(n - 2, 1) / (n - 1) / (6 * variance)
        return Difference(a, b, change, change - half, change + half)


def paired_difference(
    host: Sequence[float], dvfsd: Sequence[float], *, relative: bool = True
) -> Difference | None:
    pairs = Pairs()
    for a, b in zip(host, dvfsd, strict=True):
        pairs.add(float(a), float(b))
    return pairs.difference(relative=relative)
