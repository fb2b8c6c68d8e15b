"""Which workloads are running on which policies, under which aim."""

import math
from collections.abc import Sequence

import numpy as np

from dvfsd.backend import Array, Backend
from dvfsd.config import Aim, Config, WorkloadConfig
from dvfsd.control.arbiter import Arbiter
from dvfsd.control.workload import Workload
from dvfsd.goals import GOALS
from dvfsd.logs import log
from dvfsd.models.power import PowerModel

_LOOK_S = 2.0


class Placement:
    """Follows the things that move a workload: its unit's cgroup, the battery, and the temperature."""

    def __init__(self, backend: Backend, config: Config, power: PowerModel, before: Sequence[Workload]) -> None:
        """Those from `before` that still fit, and were built on this `power`, go on. The rest are closed."""
        self._backend, self._config, self._power = backend, config, power
        self._configs = config.effective_workloads
        self._watches_battery = any(workload.battery_aim for workload in self._configs)
        self._moves = self._watches_battery or any(workload.unit for workload in self._configs)
        self.workloads = list(before)
        self.waiting: list[WorkloadConfig] = []
        self.on_battery = False
        self.celsius: float | None = None
        self._looked_at = -math.inf
        self._assign()

    def review(self, now: float, *, idle: bool) -> bool:
        """Returns whether the workloads have changed."""
        caps = [(w.heat, w.sample) for w in self.workloads if w.heat and w.sample]
        # Reading a sensor takes a thread, which an idle host is spared unless a cap is in force.
        in_force = any(cap.ceiling_khz is not None for cap, _ in caps)
        if in_force or (caps and not idle):
            self.celsius = self._backend.temperature_celsius()
            if self.celsius is None:
                outcome = "the last ceiling stays until one does" if in_force else "max_temperature is not held"
                self._backend.problems.report("sensor", "temperature", f"no CPU sensor answers; {outcome}")
            else:
                self._backend.problems.clear("sensor", "temperature")
            for cap, sample in caps:
                cap.review(self.celsius, sample)
        if not self._moves or now - self._looked_at < _LOOK_S:
            return False
        self._looked_at = now
        return self._assign()

    def close(self) -> None:
        for workload in self.workloads:
            workload.close()

    def _assign(self) -> bool:
        backend, before = self._backend, self.workloads
        on_battery = self._watches_battery and backend.on_battery()
        if on_battery != self.on_battery:
            log.info("now on %s", "battery" if on_battery else "mains power")
        self.on_battery, self.workloads, self.waiting = on_battery, [], []
        known = {workload.config.name: workload for workload in before}
        masks = [
            backend.topology.covering(
                (backend.unit_cpus(config.unit) or frozenset()) if config.unit else config.cpus
            )
            for config in self._configs
        ]
        claims = np.sum(masks, axis=0)
        for config, mask in zip(self._configs, masks, strict=True):
            aim = config.battery_aim if on_battery and config.battery_aim else config.aim
            uncores, old = self._own_uncores(config, aim, mask & (claims == 1)), known.pop(config.name, None)
            if (
                old
                and old.goal.power is self._power
                and (old.config, old.aim, old.uncores) == (config, aim, uncores)
                and np.array_equal(old.mask, mask)
            ):
                self.workloads.append(old)
                continue
            if old:
                old.close()
            if mask.any():
                self.workloads.append(Workload(config, aim, mask, uncores, backend, self._power, self._config))
                if old:
                    self.workloads[-1].take_over(old)
            else:
                self.waiting.append(config)
        for gone in known.values():
            gone.close()
            backend.problems.forget("config", f"{gone.subject}: uncore")
        if not any(workload.heat for workload in self.workloads):
            self.celsius = None
            backend.problems.forget("sensor", "temperature")
        nothing = np.zeros(len(backend.topology.policies))
        self.claimed = np.any([nothing, *(w.mask for w in self.workloads)], axis=0)
        self.capping = np.any([nothing, *(w.mask for w in self.workloads if w.capping)], axis=0)
        self.limited = np.any([nothing, *(w.mask for w in self.workloads if w.capping or w.aim.min_khz)], axis=0)
        self.needs_watts = any(workload.goal.reads_watts for workload in self.workloads)
        self.arbiter = Arbiter(backend.topology, self.workloads)
        self.steers_uncore = any(workload.uncores for workload in self.workloads)
        return self.workloads != before

    def _own_uncores(self, config: WorkloadConfig, aim: Aim, alone: Array) -> tuple[int, ...]:
        """The packages in which every policy is this workload's and no other's."""
        topology, subject = self._backend.topology, f"workload {config.name!r}: uncore"
        if not (config.uncore and GOALS[aim.goal.name].steers_uncore):
            self._backend.problems.forget("config", subject)
            return ()
        own = tuple(
            package
            for index, package in enumerate(topology.packages)
            if len(topology.uncore_steps_khz.get(package, ())) > 1 and alone[topology.package_index == index].all()
        )
        if own:
            self._backend.problems.clear("config", subject)
        else:
            cause = (
                "it has no whole package to itself" if topology.uncore_steps_khz else "this host offers no control"
            )
            self._backend.problems.report("config", subject, f"{cause}, so only the cores are steered")
        return own
