"""The one list of workloads. Whoever declares one, it enters here."""

import math
from collections.abc import Sequence
from dataclasses import replace

from dvfsd.beliefs.levels import Levels
from dvfsd.config import GOAL_KEYS, MOST_WORKLOADS, Aim, Config, WorkloadConfig
from dvfsd.core.backend import Backend
from dvfsd.core.logs import log
from dvfsd.core.topology import Topology
from dvfsd.cycle.declare.matches import Found, Match, look_for, matches, tenants_match
from dvfsd.cycle.declare.uncores import own_uncores
from dvfsd.cycle.observe.presence import Watches
from dvfsd.cycle.workload import Waiting, Workload, Workloads
from dvfsd.goals import State

_LOOK_S, _RETRY_S = 2.0, 30.0
_MOST_KEPT_PRIORITIES = 8
_NO_CGROUP = "its cgroup cannot be found; check that dvfsd sees the host's /sys/fs/cgroup, of version 2"


class Roster:
    workloads: Workloads

    def __init__(self, backend: Backend) -> None:
        self._backend, self.on_battery = backend, False
        self._origins: dict[str, Sequence[WorkloadConfig]] = {}  # besides the configuration
        self._levels: dict[object, Levels] = {}
        self._problems: dict[tuple[str, str], str] = {}
        self._look_at = self._retry_at = -math.inf

    @property
    def declared(self) -> list[WorkloadConfig]:
        """The default goal stands unless the configuration has others, or a command has taken CPUs for itself."""
        others = [config for configs in self._origins.values() for config in configs]
        displaced = self._config.workloads or not self._config.has_default or any(not c.program for c in others)
        own = self._config.workloads if displaced else self._config.effective_workloads
        return [*(_without_limits(config) if config.dry_run else config for config in own), *others]

    def use(self, watches: Watches) -> None:
        """For a new topology or power model. New levels tell every stage that nothing it believed still fits."""
        self._watches, self._levels = watches, {}
        self.workloads = Workloads(self._backend.topology, 0.0)

    def configure(self, config: Config) -> None:
        self._config = config
        self._assign(self._look())

    def declare(self, origin: str, workloads: Sequence[WorkloadConfig]) -> None:
        """All that this origin has, in place of what it had."""
        self._origins[origin] = workloads
        self._assign(self._look())

    def review(self, now: float) -> bool:
        """Follows programs as they start and stop, and the battery. Returns whether the workloads changed."""
        if 0 < self._look_at - now < _LOOK_S or not self._can_change:
            return False
        self._look_at, before, on_battery = (
            now + _LOOK_S - self._config.interval_s,
            self.workloads,
            self.on_battery,
        )
        found = self._look()
        if self._watches.faults and not 0 < self._retry_at - now <= _RETRY_S:
            self._retry_at = now + _RETRY_S
            self._watches.retry()
        if (found, self._watches.faults, self.on_battery) == (self._found, self._faults, on_battery):
            return False
        self._assign(found)
        return self.workloads != before

    def _look(self) -> list[Found]:
        declared = self.declared
        watches_battery = any(config.battery_aim for config in declared)
        self._can_change = watches_battery or any(config.program for config in declared)
        if (on_battery := watches_battery and self._backend.on_battery()) != self.on_battery:
            log.info("now on %s", "battery" if on_battery else "mains power")
            self.on_battery = on_battery
        return look_for(declared, self._backend)

    def _assign(self, found: list[Found]) -> None:
        problems_before, self._problems, self._waiting = self._problems, {}, list[Waiting]()
        running = self._running(self._matches(found))
        self._problems |= {("config", f"drop-in {name}"): why for name, why in self._config.skipped.items()}
        self._found, self._faults = found, dict(self._watches.faults)
        self.workloads = Workloads(
            self._backend.topology,
            self._config.interval_s,
            tuple(running),
            tuple(self._waiting),
            self._priorities(),
            self._watches.rows,
        )
        for key in problems_before.keys() - self._problems.keys():
            self._backend.problems.forget(*key)
        for key, message in self._problems.items():
            self._backend.problems.report(*key, message)

    def _priorities(self) -> tuple[int, ...]:
        """A cap learns anew when they change, so those of pods that come and go are kept for a while."""
        present = {0, *(config.priority for config in self.declared)}
        kept = present.union(self.workloads.priorities if self._config.kubernetes else ())
        return tuple(sorted(kept if len(kept) <= _MOST_KEPT_PRIORITIES else present, reverse=True))

    def _matches(self, found: list[Found]) -> list[Match]:
        """What was named outright has room before what a glob happens to match. Tenants have what is left."""
        pairs = list(zip(self.declared, found, strict=True))
        named = {config.name for config, _ in pairs if not config.tenant}
        room = MOST_WORKLOADS - sum(not (c.tenant or (c.program and c.program.is_glob)) for c, _ in pairs)
        own, surplus = list[Match](), list[str]()
        for config, places in ((config, places) for config, places in pairs if not config.tenant):
            for match in matches(config, places):
                name = match.config.name
                if name != config.name:
                    if room <= 0 or name in named:
                        surplus.append(name)
                        continue
                    room -= 1
                    named.add(name)
                if self._can_run(match):
                    own.append(match)
        if surplus:
            self._problems["config", "workloads"] = (
                f"there are more than {MOST_WORKLOADS}, so {surplus[0]!r} and {len(surplus) - 1} more are "
                "treated as bystanders; name the slice that holds them instead"
            )
        tenants: list[Match] = []
        for config, places in ((c, places) for c, places in pairs if c.tenant and c.name not in named):
            if isinstance(places, str) or (not places and config.tenant and config.tenant.is_running):
                self._note_unfound(config, places if isinstance(places, str) else _NO_CGROUP)
            elif not places:
                self._waiting.append(Waiting(config, State.IDLE, "It is not running."))
            elif len(own) + len(tenants) >= MOST_WORKLOADS:
                reason = f"It is not steered for, since this host already has {MOST_WORKLOADS} workloads."
                self._waiting.append(Waiting(config, State.NO_DATA, reason))
            else:
                tenants.append(tenants_match(config, places[0], own))
        return own + tenants

    def _note_unfound(self, config: WorkloadConfig, cause: str) -> None:
        outcome = "Goals that name no program are suspended, so that they cannot slow it"
        self._waiting.append(Waiting(config, State.NO_DATA, f"It is running, but {cause}. {outcome}.", True))
        self._problems["sensor", "tenants"] = f"one is running, but {cause}. {outcome}"

    def _can_run(self, match: Match) -> bool:
        config, place, fault = match
        if fault:
            self._problems["sensor", f"workload {config.name!r}: presence"] = fault
            self._waiting.append(Waiting(config, State.NO_DATA, f"It is not steered for: {fault}."))
        elif config.program and not place:
            absence = "matches nothing that is running" if config.program.is_glob else "is not running"
            self._waiting.append(Waiting(config, State.IDLE, f"{config.program} {absence}."))
        else:
            return True
        return False

    def _running(self, found: list[Match]) -> list[Workload]:
        topology, running = self._backend.topology, []
        services = {p.key for c, p, _ in found if p and GOAL_KEYS[c.aim.goal.name].reads == "histogram"}
        self._watches.follow((place for _, place, _ in found if place), services)
        cpu_sets = {place.cpus if place else config.cpus for config, place, _ in found}
        covering = {cpus: tuple(topology.covering(cpus).nonzero()[0].tolist()) for cpus in cpu_sets}
        for config, place, _ in found:
            aim = config.battery_aim if self.on_battery and config.battery_aim else config.aim
            policies = covering[place.cpus if place else config.cpus]
            if place and (fault := self._watches.faults.get(place.key)):
                outcome = "its goal covers every CPU that it may use" if config.unit else "it is not steered for"
                self._problems["sensor", f"workload {config.name!r}: presence"] = f"{fault}. Until then, {outcome}"
                if not config.unit:
                    reason = f"It cannot be seen where it runs, so it is not steered for: {fault}."
                    self._waiting.append(Waiting(config, State.NO_DATA, reason))
                    continue
                place = None
            if policies:
                levels = self._levels_for(aim, () if place else policies, ())
                running.append(Workload(config, aim, place, policies, (), levels, topology))
            else:
                self._waiting.append(Waiting(config, State.IDLE, "Its CPUs are offline or have no policy."))
        return [self._with_uncores(workload, running) for workload in running]

    def _with_uncores(self, workload: Workload, everyone: list[Workload]) -> Workload:
        if not (workload.config.uncore and GOAL_KEYS[workload.aim.goal.name].steers_uncore):
            return workload
        steps_khz = workload.host.uncore_steps_khz
        if not (packages := own_uncores(workload, everyone)):
            cause = "it has no whole package to itself" if steps_khz else "this host offers no control"
            self._problems["config", f"{workload.subject}: uncore"] = f"{cause}, so only the cores are steered"
            return workload
        levels = self._levels_for(
            workload.aim, () if workload.place else workload.policies, steps_khz[packages[0]]
        )
        return replace(workload, uncores=packages, levels=levels)

    def _levels_for(self, aim: Aim, policies: tuple[int, ...], uncore_steps_khz: tuple[int, ...]) -> Levels:
        """No `policies` means all. Workloads that are alike share their levels."""
        host, limits = self._backend.topology, (uncore_steps_khz, aim.min_khz or 0.0, aim.max_khz or math.inf)
        key = policies if len(policies) < len(host.policies) else (), limits
        if key not in self._levels:
            self._levels[key] = Levels(Topology([host.policies[k] for k in policies]) if key[0] else host, *limits)
        return self._levels[key]


def _without_limits(config: WorkloadConfig) -> WorkloadConfig:
    """These keys act without the goal, so a dry run must not have them."""
    aim, battery_aim = (each and Aim(each.goal, each.source) for each in (config.aim, config.battery_aim))
    return replace(config, aim=aim or config.aim, battery_aim=battery_aim, priority=0, uncore=False)
