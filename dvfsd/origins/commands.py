"""The goals that users without root hold with `dvfsd exec`."""

from collections.abc import Callable, Mapping
from pathlib import Path

from dvfsd.config import Tenancy, WorkloadConfig
from dvfsd.core.errors import DvfsdError
from dvfsd.daemon import Cycle
from dvfsd.linux.sysfs import Sysfs
from dvfsd.origins.callers import Caller, group_id, tenant_of
from dvfsd.origins.stated import stated_aim, too_many
from dvfsd.sources.inbox import Inbox


class Commands:
    """A goal begins at the next review, so that no user can make the daemon step or read the meter."""

    def __init__(self, cycle: Cycle, root: Path, rules: Tenancy) -> None:
        self._cycle, self._sysfs = cycle, Sysfs(root)
        self._held: dict[str, WorkloadConfig] = {}
        self._groups: dict[str, set[int]] = {}  # of each one's caller, since a reload may name another group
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
            workload
            for name, workload in self._held.items()
            if workload.aim.goal.name in self._rules.goals and self._gid in self._groups[name]
        ]

    def close(self) -> None:
        self._cycle.backend.problems.forget("config", "[exec]")

    def hold(
        self, keys: Mapping[str, object], pid: object, caller: Caller, groups: set[int], inbox: Inbox | None
    ) -> tuple[WorkloadConfig, Callable[[], None]]:
        """Until the function is called. Raises DvfsdError."""
        rules, groups = self._rules, {caller.gid, *groups}
        if self._gid not in groups:
            raise DvfsdError(f"only root and the group {rules.group} may hold a goal; join it, and log in again")
        tenant, name = tenant_of(self._sysfs, caller, pid), f"exec-{caller.pid}"
        if sum(bool(w.tenant and w.tenant.uid == caller.uid) for w in self._held.values()) >= rules.most_each:
            raise DvfsdError(too_many(rules, "this user"))
        if name in self._held:
            raise DvfsdError("this process already holds a goal")
        self._held[name] = workload = WorkloadConfig(
            name, stated_aim(keys, rules, "dvfsd exec", inbox), tenant=tenant
        )
        self._groups[name] = groups

        def release() -> None:
            del self._held[name], self._groups[name]

        return workload, release
