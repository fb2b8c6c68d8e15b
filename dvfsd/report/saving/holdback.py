"""Short blocks, at random, under the host's own settings. Each is paired with its neighbours' mean."""

import hashlib
import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dvfsd.config import Config
from dvfsd.core.backend import Backend
from dvfsd.core.means import STEERS
from dvfsd.core.readings import TOLERANCE, Reading, Sample
from dvfsd.cycle.observe.meter import Spent
from dvfsd.cycle.workload import Workload
from dvfsd.report.saving.block import ENERGY_PER_ITEM, POWER, Block, Measures
from dvfsd.report.saving.saving import Saving

# What is left after the washout is longer than the span below which no energy reading may leave the process.
BLOCK_S = 14.0
# With a steered block on each side, a load that is rising or falling steadily cancels out.
_ORDER = (False, True, False)
# The first pair waits at least this long, for the filters to settle.
_SETTLE_S = 10.0


class Holdback:
    def __init__(self, backend: Backend, settle: Callable[[], Spent], seed: int | None) -> None:
        self._backend, self._settle, self._random = backend, settle, random.Random(seed)
        self._share = self._asked = 0.0
        self._saving: Saving | None = None
        self._order: list[bool] = []  # for the blocks of this pair that are not over: whether it is the host's
        self._done: list[Measures] = []
        self._due_in_s, self._released = math.inf, False
        self.block: Block | None = None
        self._untargeted: Config | None = None
        self._targets: dict[str, float] = {}
        self._covers = ""  # what the meter does, in words

    @property
    def holding(self) -> bool:
        return bool(self._order) and self._order[0]

    def configure(self, config: Config) -> None:
        """Without a meter there is nothing to learn, so nothing is held back.

        A new target interrupts nothing. Pairs fall at random times, so their mean is the saving over all the time.
        """
        if config.holdback != self._asked:
            self._due_in_s = math.inf
        self._share, self._asked = config.holdback if self._backend.metered_packages() else 0.0, config.holdback
        before, self._untargeted = (
            self._untargeted,
            replace(config, workloads=tuple(w.untargeted for w in config.workloads)),
        )
        if self._asked:
            self._saving = self._saving or Saving(self._backend)
            # Goals from other origins come and go, as part of the host's usual life.
            meters = repr(config.sensors.meters) if config.sensors.meters else ""
            meters += "dram" if self._backend.meters_dram() else ""
            self._covers = " and ".join(config.sensors.meters) or (
                "CPU packages and DRAM" if self._backend.meters_dram() else "CPU packages"
            )
            text = f"({config.holdback!r}, [{', '.join(workload.fingerprint for workload in config.workloads)}])"
            if config.slurm:
                text += f"slurm{config.slurm.default!r}"
            if config.kubernetes:
                text += "kubernetes"
            if STEERS[config.steer]:
                text += config.steer
            each = {workload.name: _digest(workload.fingerprint + meters) for workload in config.workloads}
            if before == self._untargeted:
                self._saving.retarget(_digest(text + meters), each, self._moved_targets(config))
            else:
                self._saving.configure(_digest(text + meters), each)
        if before != self._untargeted:
            self._targets = {workload.name: workload.aim.goal.target or 0.0 for workload in config.workloads}
            self.abandon()

    def _moved_targets(self, config: Config) -> set[str]:
        """The workloads whose target is no longer near the one under which their saving began to be measured."""
        targets = {workload.name: workload.aim.goal.target or 0.0 for workload in config.workloads}
        moved = {
            name for name, old in self._targets.items() if not old / TOLERANCE <= targets[name] <= old * TOLERANCE
        }
        self._targets |= {name: targets[name] for name in moved}
        return moved

    def abandon(self) -> None:
        """A pair that something has disturbed is dropped whole."""
        if self._order or math.isinf(self._due_in_s) or not self._share:
            self._schedule(_SETTLE_S)

    def release(self) -> None:
        """The host has all its own settings back, so nothing is saved until after the next step."""
        self._released = True
        self.abandon()

    def step(self, sample: Sample | None, workloads: Sequence[Workload], readings: Mapping[str, Reading]) -> None:
        if not sample:
            self.abandon()
        if not (sample and self._share and self._saving):
            return
        if not (self.holding or self._released):
            self._saving.steered_s += sample.seconds
        self._released = False
        if not self.block:
            self._due_in_s -= sample.seconds
            if self._due_in_s <= 0:
                self._order, self.block = list(_ORDER), Block(sample.now, BLOCK_S, self._settle)
        elif measures := self.block.step(sample.now, [w for w in workloads if not w.config.tenant], readings):
            self._order.pop(0)
            self._done.append(measures)
            settling_joules, self.block = self.block.settling_joules, Block(sample.now, BLOCK_S, self._settle)
            if not self._order:
                before, host, after = self._done
                self._saving.add(host, self._steered(before, after, settling_joules))
                self._saving.save()
                self._schedule(0.0)

    def status(self) -> dict[str, Any] | None:
        if not (self._asked and self._saving):
            return None
        facts = {"holdback_ratio": self._asked, "holding_back": self.holding, "metered": bool(self._share)}
        return facts | {"meter_covers": self._covers} | self._saving.status()

    def save(self) -> None:
        if self._saving:
            self._saving.save()

    def _steered(self, before: Measures, after: Measures, settling_joules: float) -> Measures:
        """What it costs to resume steering, such as a probe, is spread over the time until the next holdback."""
        means = {key: (before[key] + after[key]) / 2 for key in before.keys() & after.keys()}
        dearer = 1 + settling_joules / (BLOCK_S / self._share - BLOCK_S) / means["", POWER]
        return {
            key: value * dearer if key[1] in (POWER, ENERGY_PER_ITEM) else value for key, value in means.items()
        }

    def _schedule(self, least_s: float) -> None:
        """Gaps are exponential, so that no rhythm of the load can fall into step with them."""
        self._order, self._done, self.block = [], [], None
        mean_s = max(BLOCK_S / self._share - len(_ORDER) * BLOCK_S, 1.0) if self._share else math.inf
        self._due_in_s = least_s + mean_s * self._random.expovariate(1.0)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
