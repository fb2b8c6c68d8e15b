"""What each party loses by arriving on a clock that was lowered for another, and how low that lets clocks go.

An arrival costs one step at the wrong clock. With r arrivals a second, steps of t, and a clock that is a share d
below its need, a party loses r t d. That is held to its allowance, and what is overspent is repaid.

A party that is confined to some CPUs arrives only on those. So its arrivals on clocks that it has not used of
late are also counted apart, and those clocks are held up only as far as such arrivals call for.
"""

import math

import numpy as np

from dvfsd.core.arrays import Array, carried
from dvfsd.core.horizons import MINUTE_S, RECENT_S

# Bystanders are promised 2 %, and a fifth of that is kept for what cannot be seen.
BYSTANDER_LOSS = 0.016
# A program with a goal makes up for what it loses, so this bounds only what it must make up.
PROGRAM_LOSS = 0.01
# The rate of arrivals is a mean over this long.
_MEMORY_S = 20.0
# Arrivals on unusual clocks may spend this share of the allowance.
_UNUSUAL_SHARE = 0.25


class LossAccount:
    """The last party is the bystanders."""

    def __init__(self, parties: int, policies: int) -> None:
        self._allowed: Array = np.append(np.full(parties - 1, PROGRAM_LOSS), BYSTANDER_LOSS)
        self._credit_s: Array = np.zeros(parties)
        self._arrivals_per_s: Array = np.zeros(parties)  # r
        self._cost_per_s: Array = np.zeros(parties)  # r d, had no clock been held up for the party
        self._unusual_per_s: Array = np.zeros(parties)  # the part of r that is on unusual clocks
        self._usual_for_s: Array = np.zeros((parties, policies))  # how much longer each clock counts as usual
        self._clocks_khz: tuple[Array, Array, Array] = np.zeros(1), np.zeros(1), np.zeros(1)
        self._unbooked_s = 0.0

    def take_over(self, old: "LossAccount", rows: Array) -> None:
        self._credit_s, self._arrivals_per_s = carried(old._credit_s, rows), carried(old._arrivals_per_s, rows)
        self._cost_per_s, self._unusual_per_s = carried(old._cost_per_s, rows), carried(old._unusual_per_s, rows)
        self._usual_for_s = carried(old._usual_for_s, rows)

    @property
    def usual_clocks(self) -> Array:
        """A mask, as [party, policy]."""
        return self._usual_for_s > 0

    def expect(self, policies: Array) -> None:
        """The bystanders are taken to have just used the policies of that mask."""
        self._usual_for_s[-1, policies] = MINUTE_S

    def note(self, needs_khz: Array, unprotected_khz: Array, given_khz: Array) -> None:
        """The clocks of the step that begins: without regard for arrivals, and as they are."""
        self._clocks_khz = needs_khz, unprotected_khz, given_khz

    def charge(self, shares: Array, pace_setters: Array, seconds: float, *, review: bool) -> bool:
        """A party loses in full when `pace_setters` of its work is slowed. Returns whether any has arrived."""
        self._unbooked_s += seconds
        needs_khz, unprotected_khz, given_khz = self._clocks_khz
        present, was_usual_for_s = shares > 0, self._usual_for_s
        self._usual_for_s = np.where(present, MINUTE_S, was_usual_for_s - seconds)
        arrived = present & (unprotected_khz < needs_khz)
        has_arrived = np.count_nonzero(arrived)
        if has_arrived or review:
            span_s, self._unbooked_s = self._unbooked_s, 0.0
            self._arrivals_per_s *= math.exp(-span_s / _MEMORY_S)
            self._cost_per_s *= math.exp(-span_s / _MEMORY_S)
            self._unusual_per_s *= math.exp(-span_s / _MEMORY_S)
            earned_s = np.where(pace_setters > 1e-6, self._allowed * span_s, 0.0)
            self._credit_s = np.minimum(self._credit_s + earned_s, self._allowed * RECENT_S)
        if not has_arrived:
            return False
        party, policy = arrived.nonzero()
        work, need_khz, count = shares[party, policy], needs_khz[party, policy], len(shares)
        arrivals = np.bincount(party, work, count)
        scale = 1 / np.maximum(pace_setters, arrivals)
        self._credit_s -= (
            seconds * scale * np.bincount(party, work * np.maximum(1 - given_khz[policy] / need_khz, 0.0), count)
        )
        self._arrivals_per_s += scale * arrivals / _MEMORY_S
        unusual = np.bincount(party, work * (was_usual_for_s[party, policy] <= 0), count)
        self._unusual_per_s += scale * unusual / _MEMORY_S
        self._cost_per_s += (
            scale * np.bincount(party, work * (1 - unprotected_khz[policy] / need_khz), count) / _MEMORY_S
        )
        return True

    def harmless_step_s(self, parties: Array) -> float:
        """The longest step at which no clock need be held up for the parties in that mask."""
        worst = float(np.maximum.reduce(self._cost_per_s / self._allowed, where=parties, initial=0.0))
        return 1 / worst if worst else math.inf

    def least_shares(self, step_s: float, *, repaying: bool = True) -> Array:
        """The share of its need that each party must find on its usual clocks."""
        return _least_shares(self._spendable if repaying else self._allowed, self._arrivals_per_s, step_s)

    def least_shares_elsewhere(self, step_s: float) -> Array:
        """The same for the other clocks. A debt is repaid on the usual ones, where nearly all of it is run up."""
        return _least_shares(_UNUSUAL_SHARE * self._allowed, self._unusual_per_s, step_s)

    @property
    def _spendable(self) -> Array:
        spendable: Array = np.maximum(self._allowed + self._credit_s / RECENT_S, 0.0)
        return spendable


def _least_shares(spendable: Array, arrivals_per_s: Array, step_s: float) -> Array:
    least: Array = np.maximum(1 - spendable / (arrivals_per_s * step_s + 1e-9), 0.0)
    return least
