"""The origins that the administrator has switched on, and the workloads that they have just now."""

import math
from pathlib import Path
from typing import Protocol

from dvfsd.config import Tenancy, WorkloadConfig
from dvfsd.config.tenancy import ORIGINS
from dvfsd.daemon import Cycle
from dvfsd.origins.commands import Commands
from dvfsd.origins.jobs import Jobs

# However fast tenants come and go, the cycle is told no more often than this.
_REVIEW_S = 0.95


class Origin(Protocol):
    def configure(self, rules: Tenancy) -> None: ...

    def listen(self, now: float) -> None:
        """After each step. Never blocks."""

    def review(self, now: float) -> list[WorkloadConfig]:
        """All its workloads."""

    def close(self) -> None: ...


class Origins:
    def __init__(self, cycle: Cycle, root: Path) -> None:
        self._cycle, self._root, self._review_at = cycle, root, -math.inf
        self.open: dict[str, Origin] = {}
        self._declared: list[WorkloadConfig] = []

    def configure(self) -> None:
        """To the cycle's configuration."""
        for name in ORIGINS:
            rules, origin = getattr(self._cycle.config, name), self.open.get(name)
            if rules and origin:
                origin.configure(rules)
            elif rules:
                self.open[name] = self._opened(name, rules)
            elif origin:
                self.open.pop(name).close()

    def tend(self, now: float) -> None:
        """After each step."""
        for origin in self.open.values():
            origin.listen(now)
        if now >= self._review_at and (self.open or self._declared):
            self._review_at = now + _REVIEW_S
            workloads = [workload for origin in self.open.values() for workload in origin.review(now)]
            if workloads != self._declared:
                self._declared = workloads
                self._cycle.declare("tenants", workloads)

    def close(self) -> None:
        while self.open:
            self.open.popitem()[1].close()

    def _opened(self, name: str, rules: Tenancy) -> Origin:
        """Pods bring http.client and ssl with them, which a host without them has no use for."""
        if name == "exec":
            return Commands(self._cycle, self._root, rules)
        if name == "slurm":
            return Jobs(self._cycle, self._root, rules)
        from dvfsd.origins.pods import Pods

        return Pods(self._cycle, self._root, rules)
