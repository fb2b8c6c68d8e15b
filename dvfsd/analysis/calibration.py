"""Sweeps of the frequency steps, for a power table or for one program's surface."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dvfsd.config.power_table import HEADER
from dvfsd.core.backend import Backend
from dvfsd.core.errors import DvfsdError, SourceError
from dvfsd.core.readings import Source
from dvfsd.core.timing import Clock
from dvfsd.core.topology import Band
from dvfsd.core.units import show_cpus
from dvfsd.inputs.surface import Point

_SETTLE_SHARE = 0.3
_MOST_BACKGROUND_LOAD = 0.2
_POLL_S = 0.05


class Row(NamedTuple):
    freq_khz: int
    busy_watts: float
    idle_watts: float
    delivered_khz: int


class Setting(NamedTuple):
    khz: int
    uncore_khz: int = 0  # 0 leaves it alone


class _Measured(NamedTuple):
    watts: float
    busy: float  # the whole host's utilisation
    delivered_khz: float
    rate_per_s: float  # NaN unless a source counted work


def as_csv(rows: list[Row]) -> str:
    lines = (f"{row.freq_khz},{row.busy_watts:.4f},{row.idle_watts:.4f},{row.delivered_khz}\n" for row in rows)
    return f"{HEADER},delivered_khz\n{''.join(lines)}"


def _spread(steps: Sequence[int], most: int) -> list[int]:
    return [steps[k] for k in np.unique(np.linspace(0, len(steps) - 1, most).round().astype(int))] if steps else []


class Calibration:
    def __init__(
        self, backend: Backend, clock: Clock, cpus: frozenset[int] | None, most_steps: int, dwell_s: float
    ) -> None:
        self._backend, self._clock, self._dwell_s = backend, clock, dwell_s
        topology = self._topology = backend.topology
        self._mask = topology.covering(cpus)
        policies = self._policies = [
            policy for policy, mine in zip(topology.policies, self._mask, strict=True) if mine
        ]
        if not policies:
            raise DvfsdError(f"no policy has those CPUs; choose from {show_cpus(topology.cpus.tolist())}")
        kinds = {
            p.steps_khz: show_cpus(c for q in policies if q.steps_khz == p.steps_khz for c in q.cpus)
            for p in policies
        }
        if len(kinds) > 1:
            raise DvfsdError(
                f"these CPUs differ in their steps; calibrate each kind with --cpus: {' or '.join(kinds.values())}"
            )
        self._packages = {policy.package for policy in policies}
        if not self._packages <= backend.metered_packages():
            raise DvfsdError(
                "there is no readable energy meter, so there is nothing to measure; see `dvfsd doctor`"
            )
        if len(steps := policies[0].steps_khz) < 2:
            raise DvfsdError("the limits leave only one step; widen scaling_min_freq and scaling_max_freq first")
        self.cpus = [cpu for policy in policies for cpu in policy.cpus]
        self.steps_khz = _spread(steps, most_steps)
        uncores = {topology.uncore_steps_khz.get(package, ()) for package in self._packages}
        self._uncore_steps_khz = _spread(uncores.pop(), most_steps // 2 + 1) if len(uncores) == 1 else []

    def settings(self, *, uncore: bool) -> list[Setting]:
        """With the uncore, they make a cross through the top."""
        if not uncore:
            return [Setting(khz) for khz in self.steps_khz]
        if len(self._uncore_steps_khz) < 2:
            raise DvfsdError("these CPUs have no uncore that can be steered; leave out --uncore")
        *lower, top = self._uncore_steps_khz
        return [Setting(self.steps_khz[-1], khz) for khz in lower] + [Setting(khz, top) for khz in self.steps_khz]

    def surface(self, settings: Sequence[Setting], source: Source, on_step: Callable[[], bool]) -> list[Point]:
        """Down the settings and up again, so that a steady drift in the program cancels out.

        `on_step` says whether the program still runs. Only settings that were measured both ways are returned.
        """
        # The program gets one dwell in which to start.
        self._clock.sleep_until(self._clock.now() + self._dwell_s)
        self._backend.claim(self._mask)
        visits: dict[Setting, list[tuple[float, float]]] = {}
        for setting in [*reversed(settings), *settings]:
            khz, uncore_khz = setting
            self._backend.apply_uncore(dict.fromkeys(self._packages, uncore_khz) if uncore_khz else {})
            if not (measured := self._measure(khz, source)) or not on_step():
                break
            if not measured.rate_per_s > 0:
                raise DvfsdError(f"the program counted no work in {self._dwell_s:g} s; give it a longer --dwell")
            visits.setdefault(setting, []).append((measured.rate_per_s, measured.watts))
        return [
            Point(*key, *np.mean(both, axis=0).tolist()) for key, both in sorted(visits.items()) if len(both) == 2
        ]

    def run(self, load: Callable[[Sequence[int]], None], on_step: Callable[[], None]) -> list[Row]:
        """`load` keeps the CPUs that it is given busy. An interrupted sweep returns its finished steps."""
        load(())
        self._backend.claim(self._mask)
        idle_watts, rows = [], []
        for khz in self.steps_khz:
            if not (measured := self._measure(khz)):
                return []
            if measured.busy > _MOST_BACKGROUND_LOAD:
                busy = f"{100 * measured.busy:.0f} %"
                raise DvfsdError(f"the host is {busy} busy, which hides its idle power; stop its work first")
            idle_watts.append(measured.watts)
            on_step()
        load(self.cpus)
        for khz, idle in zip(self.steps_khz, idle_watts, strict=True):
            if not (measured := self._measure(khz)):
                break
            rows.append(Row(khz, measured.watts, min(idle, measured.watts), round(measured.delivered_khz)))
            on_step()
        return rows

    def _measure(self, khz: int, source: Source | None = None) -> _Measured | None:
        """One dwell, pinned at `khz`. None if it was interrupted."""
        backend, clock, topology = self._backend, self._clock, self._topology
        backend.sample(clock.now())
        backend.apply(Band(*(np.where(self._mask, khz, limit) for limit in topology.open_band)), clock.now())
        for share in (_SETTLE_SHARE, 1 - _SETTLE_SHARE):
            began, counts, samples = clock.now(), [], []
            # A source is polled often, so that work can be timed from one change of its counter to another.
            polls = math.ceil(share * self._dwell_s / _POLL_S) if source else 1
            for poll in range(1, polls + 1):
                if not clock.sleep_until(began + share * self._dwell_s * poll / polls):
                    return None
                samples.append(sample := backend.sample(now := clock.now()))
                counts += _count(source, now) if source else []
            joules, seconds = backend.energy_joules(now), now - began
        times, amounts = zip(*counts, strict=True) if len(counts) > 1 else ((0.0, math.nan), (0.0,))
        rate_per_s = sum(amounts[1:]) / (times[-1] - times[0])
        causes = [why for policy in self._policies if (why := backend.hands_off().get(policy.number))]
        if causes or backend.problems.active:
            raise DvfsdError(f"the step could not be held: {[*causes, *backend.problems.active.values()][0]}")
        if not sample or not all(samples) or backend.topology is not topology:
            raise DvfsdError("the host changed during the sweep; run it again")
        watts = float(joules[np.unique(topology.package_index[self._mask])].sum()) / seconds
        if math.isnan(watts):
            raise DvfsdError("the energy meter stopped answering; see `dvfsd doctor`")
        return _Measured(watts, float(sample.busy.mean()), float(sample.khz[self._mask].mean()), rate_per_s)


def _count(source: Source, now: float) -> list[tuple[float, float]]:
    """When the source last moved and by how much, if it has."""
    try:
        reading = source.poll(now)
    except SourceError as error:
        raise DvfsdError(f"the program's work cannot be counted: {error}") from error
    return [(now - reading.age_s, reading.total)] if reading and reading.total else []
