"""Keeps a forecast for each workload whose goal is only being tried in a dry run, and one for all of them."""

import math
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from dvfsd.core.arrays import Array
from dvfsd.core.means import STEERS
from dvfsd.core.readings import NEGLIGIBLE_LOAD
from dvfsd.core.scheduler import READ_ONLY
from dvfsd.cycle.means.stage import Prospect
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.observe.meter import COARSE_S, Meter, Totals
from dvfsd.cycle.workload import Workload, Workloads
from dvfsd.goals import GoalSpec, Report
from dvfsd.report.forecast.model import DRAWS, Intent, PowerDraws, saved_watts
from dvfsd.report.forecast.profile import CLOCKS, Profile, Profiles

# The range holds nine draws in ten.
_BOUNDS = {"low": 0.05, "value": 0.5, "high": 0.95}
# So many forecasts are renewed at each review, so that none of them delays a step.
_RENEWED_AT_ONCE = 4
# dvfsd itself keeps up to this share of a CPU busy.
_MOST_OWN_CPUS = 0.03


class Forecaster:
    """For one meter. It does nothing unless there is a dry run."""

    def __init__(
        self,
        meter: Meter,
        totals: Totals,
        report_of: Callable[[Workload], Report],
        prospects_of: Callable[[Collection[str]], Mapping[str, Prospect]],
    ) -> None:
        self._meter, self._totals, self._report_of, self.prospects_of = meter, totals, report_of, prospects_of
        self.profiles, self._spent = Profiles(), totals.spent
        self._measured_joules = self._measured_s = 0.0  # fading sums, as in the profiles
        self._saved_watts: dict[str, Array] = {}  # for each draw
        self._renewed_at: dict[str, float] = {}
        self._power: PowerDraws | None = None
        self._power_at = -math.inf

    def follow(self, workloads: Workloads, usual_steer: str, *, all_are_dry: bool) -> None:
        self._topology, self._usual_steer = workloads.topology, usual_steer
        self._watched = {each.name: each for each in workloads.goals if all_are_dry or each.config.dry_run}
        self._saved_watts = {name: each for name, each in self._saved_watts.items() if name in self._watched}
        self._count_on = (
            [np.any([each.cpu_mask for each in self._watched.values()], axis=0)] if self._watched else []
        )
        self._renewed_at = dict.fromkeys(self._watched, -math.inf)
        self.profiles.follow(workloads, list(self._watched.values()))

    def count_on(self) -> list[Array]:
        """Masks of the CPUs whose hardware counters are wanted."""
        return self._count_on

    def add(self, seen: Seen) -> None:
        if self._watched:
            self.profiles.add(seen)

    def review(self, now: float) -> None:
        spent, self._spent = self._totals.spent.since(self._spent), self._totals.spent
        if not self._watched:
            return
        keep = self.profiles.review()
        if spent.measured_joules and not spent.modelled_joules:
            self._measured_joules = keep * self._measured_joules + spent.measured_joules
            self._measured_s = keep * self._measured_s + spent.seconds
        # Like every figure that comes from the meter, a forecast moves only this seldom.
        due = [
            name
            for name, at in self._renewed_at.items()
            if not 0 <= now - at < COARSE_S and self.profiles.seconds(name) >= COARSE_S
        ]
        if due and not 0 <= now - self._power_at < COARSE_S:
            self._power_at = now
            self.renew_power()
        for name in sorted(due, key=self._renewed_at.__getitem__)[:_RENEWED_AT_ONCE]:
            workload, self._renewed_at[name] = self._watched[name], now
            self._saved_watts.pop(name, None)
            if allowed_stretch := _allowed_stretch(workload.aim.goal, self._report_of(workload)):
                self._saved_watts[name] = self.saved_watts_by_draw(
                    workload, workload.aim.goal.name, allowed_stretch, self._is_confined(workload)
                )

    def of_workload(self, name: str) -> dict[str, Any] | None:
        return self.summary(self._saved_watts[name]) if name in self._saved_watts else None

    def of_host(self) -> dict[str, Any] | None:
        return self.summary(self.net_of_own_cost(self._saved_watts.values())) if self._saved_watts else None

    def renew_power(self) -> None:
        """The power curves that the evidence allows, each scaled to give what the meter has read."""
        policy, cpus = self._topology.policies[0], len(self._topology.cpus)
        drawn = PowerDraws(*self._meter.power.draws(policy, CLOCKS * policy.steps_khz[-1], DRAWS))
        self._host_watts = drawn.host_watts(self.profiles.of(None), cpus)
        if self._measured_s:
            scale = self._measured_joules / self._measured_s / self._host_watts
            drawn = PowerDraws(scale * drawn.idle_watts, scale[:, None] * drawn.added_watts)
            self._host_watts = scale * self._host_watts
        self._power = drawn

    def saved_watts_by_draw(
        self, workload: Workload, goal: str, allowed_stretch: float, is_confined: bool
    ) -> Array:
        """The watts that such a goal would save in each draw. `allowed_stretch` is as in `Intent`."""
        assert self._power
        profile, host, topology = self.profiles.of(workload.name), self.profiles.of(None), self._topology
        if profile.cpus < NEGLIGIBLE_LOAD:
            return np.zeros(DRAWS)
        own_cpus = int(workload.cpu_mask.sum())
        servers = max(own_cpus - (host.cpus - profile.cpus) * own_cpus / len(topology.cpus), profile.cpus, 1.0)
        lowest_clock = float((topology.bottom_khz / topology.top_khz)[workload.mask].max())
        intent = Intent(
            allowed_stretch,
            baseline_is_top_clock=goal == "slowdown",
            spares_energy_per_item=goal == "slowdown",
            bounds_tail=goal in ("latency", "demand"),
            is_confined=is_confined,
            lowest_clock=lowest_clock,
            servers=servers,
        )
        if goal == "demand" and profile.is_job:
            # Work that never rests may want any speed, so this goal leaves it at the top.
            intent = intent._replace(allowed_stretch=1.0)
        seed = zlib.crc32(workload.name.encode())
        return saved_watts(profile, intent, self._power, len(topology.cpus) / max(host.cpus, profile.cpus), seed)

    def work_watts(self, profile: Profile) -> Array:
        """What that work adds to the idle power, in each draw."""
        assert self._power
        watts: Array = self._power.added_watts @ profile.cpus_by_clock
        return watts

    def net_of_own_cost(self, saved: Collection[Array]) -> Array:
        assert self._power
        net: Array = sum(saved) - np.linspace(0, _MOST_OWN_CPUS, DRAWS) * self._power.added_watts[:, -1]
        return net

    def summary(self, watts: Array) -> dict[str, Any]:
        """The range of the draws. Without a meter, the model's scale is a guess, so no watts are given."""
        return {"watts": _bounds(watts) if self._measured_s else None, "ratio": _bounds(watts / self._host_watts)}

    def _is_confined(self, workload: Workload) -> bool:
        """Whether it would have a clamp or a pool, once dvfsd may write to cgroups."""
        wanted = STEERS[workload.config.steer or self._usual_steer] if workload.place else ()
        obstacles = self.prospects_of([workload.name])[workload.name].obstacles if wanted else {}
        return any(obstacles.get(means, READ_ONLY) == READ_ONLY for means in wanted)


def _allowed_stretch(goal: GoalSpec, report: Report) -> float | None:
    """As in `Intent`. None if it depends on a measurement that has not been made."""
    if goal.name == "slowdown":
        return 1 + (goal.target or 0.0)
    if goal.name == "demand":
        return 1 + goal.options.get("tolerance", 0.0)
    if not (goal.target and report.value):
        return None
    return goal.target / report.value if goal.name == "latency" else report.value / goal.target


def _bounds(draws: Array) -> dict[str, float]:
    quantiles = np.quantile(draws, list(_BOUNDS.values())).tolist()
    return {bound: float(f"{value:.2g}") for bound, value in zip(_BOUNDS, quantiles, strict=True)}
