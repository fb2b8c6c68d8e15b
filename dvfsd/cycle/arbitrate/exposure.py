"""What each party loses by arriving on a clock that was lowered for another, and how low that lets clocks go."""

import math

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.horizons import RECENT_S
from dvfsd.cycle.arbitrate.footprints import carried

# Bystanders are promised 2 %, and a fifth of that is kept for what cannot be seen.
BYSTANDER_LOSS = 0.016
# A program with a goal makes up for what it loses, so this bounds only what it must make up.
PROGRAM_LOSS = 0.01


class Exposure:
    """An arrival costs one step at the wrong clock. With r arrivals a second, steps of t, and a clock that is a
    share d below its need, a party loses r t d. That is held to its allowance, and what is overspent is repaid.
    """

    def __init__(self) -> None:
        self._allowed: Array = np.zeros(0)
        self._credit_s = self._arrivals_per_s = self._cost_per_s = self._allowed  # the last is r d, unprotected
        self._unprotected: Array | None = None  # d, as [party, policy], had nothing been done about it
        self._protected: Array | None = None
        self._unbooked_s = 0.0

    def regroup(self, rows: Array) -> None:
        """The last party is the bystanders."""
        self._allowed = np.append(np.full(len(rows) - 1, PROGRAM_LOSS), BYSTANDER_LOSS)
        self._credit_s, self._arrivals_per_s, self._cost_per_s = (
            carried(values, rows, 0.0) for values in (self._credit_s, self._arrivals_per_s, self._cost_per_s)
        )
        self._unprotected = self._protected = None

    def note(self, needs_khz: Array, unprotected_khz: Array, protected_khz: Array) -> None:
        """The clocks of the step that begins."""
        self._unprotected = np.maximum(1 - unprotected_khz / needs_khz, 0.0)
        same = protected_khz is unprotected_khz
        self._protected = self._unprotected if same else np.maximum(1 - protected_khz / needs_khz, 0.0)

    def charge(self, shares: Array, pace_setters: Array, seconds: float, *, review: bool) -> bool:
        """A party loses in full when that much of its work is slowed. Returns whether any was exposed."""
        cost = None if self._unprotected is None else shares * self._unprotected
        self._unbooked_s += seconds
        if not ((exposed_now := cost is not None and np.count_nonzero(cost)) or review):
            return False
        span_s, self._unbooked_s = self._unbooked_s, 0.0
        fading, weight = math.exp(-span_s / (2 * RECENT_S)), 1 / (2 * RECENT_S)
        self._arrivals_per_s, self._cost_per_s = fading * self._arrivals_per_s, fading * self._cost_per_s
        earned_s = self._allowed * (span_s * (pace_setters > 1e-6))
        self._credit_s = np.minimum(self._credit_s + earned_s, self._allowed * RECENT_S)
        if cost is None or not exposed_now:
            return False
        exposed = np.add.reduce(shares * (cost > 0), axis=1)
        scale = 1 / np.maximum(pace_setters, exposed)
        self._credit_s -= seconds * scale * np.add.reduce(shares * self._protected, axis=1)
        self._arrivals_per_s += weight * scale * exposed
        self._cost_per_s += weight * scale * np.add.reduce(cost, axis=1)
        return True

    def harmless_step_s(self, parties: Array) -> float:
        """The longest step at which no clock need be held up for the parties in that mask."""
        worst = float((parties * self._cost_per_s / self._allowed).max())
        return 1 / worst if worst else math.inf

    def least_shares(self, step_s: float, *, repaying: bool = True) -> Array:
        """The share of its need that each party must find on any clock that it may arrive on."""
        spendable = np.maximum(self._allowed + repaying * self._credit_s / RECENT_S, 0.0)
        least: Array = np.maximum(1 - spendable / (self._arrivals_per_s * step_s + 1e-9), 0.0)
        return least
