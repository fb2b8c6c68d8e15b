"""The goals that users without root hold with `dvfsd exec`."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from dvfsd.config import Tenancy, WorkloadConfig
from dvfsd.core.errors import DvfsdError
from dvfsd.daemon import Cycle
from dvfsd.linux.sysfs import Sysfs
from dvfsd.origins.callers import Caller, group_id, tenant_of
from dvfsd.origins.stated import stated_aim, too_many
from dvfsd.sources.inbox import Inbox


class _Command(NamedTuple):
    workload: WorkloadConfig
    uid: int
    groups: set[int]  # of its caller, since a reload may name another group


class Commands:
    """A goal begins at the next review, so that no user can make the daemon step or read the meter."""

    def __init__(self, cycle: Cycle, root: Path, rules: Tenancy) -> None:
        self._cycle, self._sysfs = cycle, Sysfs(root)
        self._held: dict[str, _Command] = {}
        self.configure(rules)

    def configure(self, rules: Tenancy) -> None:
        self._rules, self._gid = rules, group_id(rules)
        self.close()
        if self._gid is None:
            remedy = f"make it with `groupadd --system {rules.group}`, and reload"
            self._cycle.backend.problems.report("config", "[exec]", f"there is no group {rules.group!r}; {remedy}")

    def listen(self, now: float) -> None:
        """The control socket does."""

    def review(self, now: float) -> list[WorkloadConfig]:
        return [
            held.workload
            for held in self._held.values()
            if held.workload.aim.goal.name in self._rules.goals and self._gid in held.groups
        ]

    def close(self) -> None:
        self._cycle.backend.problems.forget("config", "[exec]")

    def hold(
        self, keys: Mapping[str, object], pid: object, caller: Caller, groups: set[int], inbox: Inbox | None
    ) -> WorkloadConfig:
        """Until it is released. Raises DvfsdError."""
        rules, groups = self._rules, {caller.gid, *groups}
        if self._gid not in groups:
            raise DvfsdError(f"only root and the group {rules.group} may hold a goal; join it, and log in again")
        tenant, name = tenant_of(self._sysfs, caller, pid), f"exec-{caller.pid}"
        if sum(held.uid == caller.uid for held in self._held.values()) >= rules.most_each:
            raise DvfsdError(too_many(rules, "this user"))
        if name in self._held:
            raise DvfsdError("this process already holds a goal")
        workload = WorkloadConfig(name, stated_aim(keys, rules, "dvfsd exec", inbox), tenant=tenant)
        self._held[name] = _Command(workload, caller.uid, groups)
        return workload

    def release(self, name: str) -> None:
        del self._held[name]
