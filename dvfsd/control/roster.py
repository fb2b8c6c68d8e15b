"""Which workloads are running on which policies, under which aim."""

import math
from collections.abc import Sequence

import numpy as np

from dvfsd.backend import Backend
from dvfsd.config import Config, WorkloadConfig
from dvfsd.control.arbiter import Arbiter
from dvfsd.control.workload import Workload
from dvfsd.logs import log
from dvfsd.models.power import PowerModel

_LOOK_S = 2.0


class Roster:
    """Follows the things that move a workload: its unit's cgroup, the battery, and the temperature."""

    def __init__(self, backend: Backend, config: Config, power: PowerModel, kept: Sequence[Workload] = ()) -> None:
        """Those of `kept` that the configuration still has go on as they were. The rest are closed."""
        self._backend, self._config, self._power = backend, config, power
        self._configs = config.effective_workloads
        self._watches_battery = any(workload.battery_aim for workload in self._configs)
        self._moves = self._watches_battery or any(workload.unit for workload in self._configs)
        self.workloads = list(kept)
        self.waiting: list[WorkloadConfig] = []
        self.on_battery = False
        self.celsius: float | None = None
        self._looked_at = -math.inf
        self._assign()

    def review(self, now: float, *, idle: bool) -> bool:
        """Returns whether the workloads have changed."""
        caps = [(w.heat, w.sample) for w in self.workloads if w.heat and w.sample]
        # Reading a sensor takes a thread, which an idle host is spared unless a cap is in force.
        if caps and (not idle or any(cap.ceiling_khz is not None for cap, _ in caps)):
            self.celsius = self._backend.temperature_celsius()
            if self.celsius is None:
                self._backend.problems.report(
                    "sensor", "temperature", "no CPU sensor answers; max_temperature is not held"
                )
            else:
                self._backend.problems.clear("sensor", "temperature")
            for cap, sample in caps:
                cap.review(self.celsius, sample)
        if not self._moves or now - self._looked_at < _LOOK_S:
            return False
        self._looked_at = now
        return self._assign()

    def close(self) -> None:
        self._backend.problems.clear("sensor", "temperature")
        for workload in self.workloads:
            workload.close()

    def _assign(self) -> bool:
        backend, before = self._backend, self.workloads
        on_battery = self._watches_battery and backend.on_battery()
        if on_battery != self.on_battery:
            log.info("now on %s", "battery" if on_battery else "mains power")
        self.on_battery, self.workloads, self.waiting = on_battery, [], []
        known = {workload.config.name: workload for workload in before}
        for config in self._configs:
            aim = config.battery_aim if on_battery and config.battery_aim else config.aim
            cpus = (backend.unit_cpus(config.unit) or frozenset()) if config.unit else config.cpus
            mask, old = backend.topology.covering(cpus), known.pop(config.name, None)
            if old and old.config == config and old.aim == aim and np.array_equal(old.mask, mask):
                self.workloads.append(old)
                continue
            if old:
                old.close()
            if mask.any():
                self.workloads.append(Workload(config, aim, mask, backend, self._power, self._config.interval_s))
            else:
                self.waiting.append(config)
        for gone in known.values():
            gone.close()
        nothing = np.zeros(len(backend.topology.policies))
        self.claimed = np.any([nothing, *(w.mask for w in self.workloads)], axis=0)
        self.capping = np.any([nothing, *(w.mask for w in self.workloads if w.capping)], axis=0)
        self.needs_watts = any(workload.goal.caps_power for workload in self.workloads)
        self.arbiter = Arbiter(backend.topology, self.workloads)
        return self.workloads != before
