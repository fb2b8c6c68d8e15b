"""An estimate of who used the energy: the meter's total, split by each one's time at each clock."""

import math
from collections import defaultdict

import numpy as np

from dvfsd.beliefs.power import PowerModel
from dvfsd.cycle.observe.host import Seen
from dvfsd.cycle.observe.meter import Totals
from dvfsd.cycle.workload import Workloads

# What is no present workload's. These cannot clash with a name, which is never empty and has no control character.
IDLE, BYSTANDERS, ENDED = "\0idle", "\0bystanders", "\0ended"
# Steps are weighed together, which is cheaper, until they hold this many numbers.
_MOST_QUEUED = 500_000


class Ledger:
    """The power model gives each part's weight, and the parts are scaled to what the meter gave.

    They are scaled only when the host's own figures move. Tenants choose when workloads come and go, and would
    otherwise choose the span over which the meter is read.
    """

    def __init__(self, totals: Totals) -> None:
        self._totals, self._booked_joules, self._published = totals, 0.0, totals.published
        self.joules: defaultdict[str, float] = defaultdict(float)  # exact, and so not for export
        self.cpu_s: defaultdict[str, float] = defaultdict(float)
        self.coarse_joules: dict[str, float] = {}
        self._weights: defaultdict[str, float] = defaultdict(float)  # the model's joules, not yet scaled
        self._scale: float | None = None  # the meter's joules for each of the model's, in the last span
        self._queue: list[Seen] = []
        self._all_cpu_s = 0.0

    def split_among(self, workloads: Workloads, power: PowerModel) -> None:
        """From now on. A workload's energy is kept while it is declared, even if its program has stopped."""
        self.weigh()
        for name in (self.joules.keys() | self.cpu_s.keys()) - workloads.names - {IDLE, BYSTANDERS, ENDED}:
            self.joules[ENDED] += self.joules.pop(name, 0.0)
            self._weights[ENDED] += self._weights.pop(name, 0.0)
            self.cpu_s.pop(name, None)
            self.coarse_joules[ENDED] = self.coarse_joules.get(ENDED, 0.0) + self.coarse_joules.pop(name, 0.0)
        self._topology, self._power = workloads.topology, power
        covering = [workload for workload in workloads.running if workload.covers_the_rest]
        self._names = [*(workload.name for workload in (*workloads.programs, *covering)), BYSTANDERS]
        self._rows = workloads.party_rows[:-1]
        # Workloads that cover the same work share it equally.
        masks = np.array([*(workload.cpu_mask for workload in covering), np.zeros(len(self._topology.cpus))])
        masks[-1] = ~masks.any(axis=0)
        self._split, self._sharers = masks / masks.sum(axis=0), np.bincount(self._rows)[self._rows]

    def add(self, seen: Seen) -> None:
        self._queue.append(seen)
        if seen.presence and len(self._queue) * seen.presence.shares.size > _MOST_QUEUED:
            self.weigh()

    def review(self) -> None:
        """The exported figures move when the host's own do, and are whole joules that add up to them."""
        if self._totals.published != self._published:
            self._published = self._totals.published
            self.settle()
            parts = {name: float(math.floor(joules)) for name, joules in self.joules.items() if name != IDLE}
            idle_joules = sum(self._totals.coarse_joules.values()) - sum(parts.values())
            self.coarse_joules = parts | {IDLE: max(idle_joules, self.coarse_joules.get(IDLE, 0.0))}

    def settle(self) -> None:
        """Books what the meter has given since the last call."""
        self.weigh()
        joules, weight = self._unbooked_joules(), sum(self._weights.values())
        self._booked_joules += joules
        if weight > 0:
            self._scale = joules / weight
            for name, part in self._weights.items():
                self.joules[name] += self._scale * part
        else:
            self.joules[IDLE] += joules
        self._weights.clear()

    def estimate_joules(self, name: str, *, exact: bool) -> float | None:
        """So far, to three digits. Unless it is `exact`, the last seconds are scaled as those before them were."""
        self.weigh()
        scale = self._unbooked_joules() / max(sum(self._weights.values()), 1e-12) if exact else self._scale
        if scale is None or not self.cpu_s.get(name):
            return None
        return float(f"{self.joules.get(name, 0.0) + scale * self._weights.get(name, 0.0):.3g}")

    def weigh(self) -> None:
        """Brings `cpu_s` and the model's weights up to date, without the meter."""
        if not self._queue:
            return
        steps, self._queue = self._queue, []
        seconds = np.array([step.sample.seconds for step in steps])
        idle_watts, active_watts = self._power.parts(np.array([step.sample.khz for step in steps]))
        active_watts = self._topology.per_cpu(active_watts)
        busy_joules = active_watts * seconds[:, None]  # [step, CPU]
        rest = np.array([step.presence.shares[-1] if step.presence else step.sample.busy for step in steps])
        own_joules, own_s = np.zeros((2, len(self._rows)))
        for step, step_s, watts in zip(steps, seconds.tolist(), active_watts, strict=True):
            if step.presence:
                own_joules += step_s * step.active_watts(self._power, watts)[self._rows] / self._sharers
                own_s += step_s * step.presence.cpus[self._rows] / self._sharers
        idle_joules = seconds @ idle_watts @ self._topology.sizes
        weights = np.concatenate([own_joules, self._split @ np.add.reduce(rest * busy_joules), [idle_joules]])
        cpu_s = np.concatenate([own_s, self._split @ (seconds @ rest), [0.0]])
        self._all_cpu_s += float(cpu_s.sum())
        for name, part, part_s in zip([*self._names, IDLE], weights.tolist(), cpu_s.tolist(), strict=True):
            self._weights[name] += part
            self.cpu_s[name] += part_s

    def cpu_s_besides(self, name: str) -> float:
        return self._all_cpu_s - self.cpu_s.get(name, 0.0)

    def _unbooked_joules(self) -> float:
        spent = self._totals.spent
        return spent.measured_joules + spent.modelled_joules - self._booked_joules
