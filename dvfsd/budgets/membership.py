"""This host's place in the budget that its configuration names, if it names one."""

import hashlib
import os
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from dvfsd.budgets.kubernetes import KubernetesStore
from dvfsd.budgets.link import Link
from dvfsd.budgets.member import Identity, Member
from dvfsd.budgets.store import Store, open_store
from dvfsd.config import BudgetConfig, Config, StoreConfig
from dvfsd.config.budgets import budget_name
from dvfsd.core.errors import BudgetError
from dvfsd.core.logs import Problems
from dvfsd.core.readings import PowerNeed

_SUBJECT = "the power budget"

Join: TypeAlias = Callable[[BudgetConfig, StoreConfig], Link]


class Membership:
    def __init__(self, join: Join, problems: Problems) -> None:
        self._join, self._problems = join, problems
        self._link: Link | None = None
        self._keys: tuple[BudgetConfig, StoreConfig] | None = None
        self._fault = ""
        self.workload = ""  # the name of the cap that the budget sets

    def configure(self, config: Config) -> None:
        workload = next((workload for workload in config.workloads if workload.budget), None)
        keys = (workload.budget, config.budgets) if workload and workload.budget and config.budgets else None
        self.workload = workload.name if workload and keys else ""
        if keys != self._keys:
            self.leave(wait=False)
            self._keys, self._link = keys, self._join(*keys) if keys else None

    def cap_watts(self, need: PowerNeed) -> float:
        """While there is a `workload`."""
        assert self._link
        if fault := self._link.fault:
            if fault != self._fault:
                # A new cause is logged too.
                self._problems.forget("state", _SUBJECT)
            outcome = "This host keeps to its fallback, once any lease that it has is over"
            cause = ": ".join(filter(None, (self._link.budget, fault)))
            self._problems.report("state", _SUBJECT, f"{cause}. {outcome}")
        else:
            self._problems.clear("state", _SUBJECT)
        self._fault = fault
        return self._link.cap_watts(need)

    def status(self) -> dict[str, Any] | None:
        return self._link.status() | {"workload": self.workload} if self._link else None

    def leave(self, *, wait: bool) -> None:
        if self._link:
            self._link.leave(wait=wait)
        self._keys = self._link = None
        self._problems.forget("state", _SUBJECT)


def join_from(root: Path, budget: BudgetConfig, config: StoreConfig, *, watches: bool) -> Link:
    """As the host whose files are under `root`."""
    name = (
        config.name
        or os.environ.get("NODE_NAME")
        or _line(root / "proc/sys/kernel/hostname")
        or socket.gethostname()
    )
    # The machine id itself is meant to be kept off the network.
    machine = hashlib.sha256(f"dvfsd {_line(root / 'etc/machine-id')}".encode()).hexdigest()[:12]
    member = Member(Identity(name, machine, secrets.token_hex(4)), budget.fallback_watts, budget.priority)
    store = open_store(config, root)
    link = Link(member, store, partial(_budget_of, budget, store, name), watches=watches)
    link.start()
    return link


def _budget_of(budget: BudgetConfig, store: Store, node: str) -> str:
    if not budget.label:
        return budget.name
    assert isinstance(store, KubernetesStore)
    if not (value := store.node_label(node.lower(), budget.label)):
        raise BudgetError(f"the node {node!r} has no label {budget.label}; give it one with `kubectl label node`")
    try:
        return budget_name(value)
    except ValueError as error:
        raise BudgetError(f"the node's label {budget.label}: {error}") from None


def _line(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace").strip()
    return ""
