"""For `exec`: the goal, lent to a running service or else held by this process."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dvfsd.cli._host import find_config, make_backend
from dvfsd.cli._watching import without_source
from dvfsd.config import WorkloadConfig
from dvfsd.core.errors import DvfsdError
from dvfsd.core.logs import log
from dvfsd.core.readings import Source
from dvfsd.daemon import Cycle
from dvfsd.origins.stated import delivered_to
from dvfsd.service.client import Connection, NotRunningError, socket_path
from dvfsd.service.courier import Courier
from dvfsd.service.guardian import guardian
from dvfsd.service.loop import Service
from dvfsd.service.notify import Notifier
from dvfsd.service.signals import STOPPING, Signals
from dvfsd.sources.opening import open_text_source
from dvfsd.sources.spec import is_text

PASSED_ON = (*STOPPING, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
Held = tuple[Callable[[], list[int]], Callable[[], dict[str, Any]]]  # wait for signals; release the goal


@contextmanager
def holding(
    root: Path, workload: WorkloadConfig, keys: dict[str, str], counts: Source | None, scenario: str | None
) -> Iterator[Held]:
    """`keys` are the workload's. `counts` is its source, if that is in this process."""
    with ExitStack() as stack:
        connection = None
        with suppress(NotRunningError):
            if scenario is None:
                connection = stack.enter_context(Connection(socket_path(root, harmless=False)))
        if connection:
            yield _lent(stack, connection, workload, keys, counts)
        elif scenario is None and root == Path("/") and os.geteuid():
            raise DvfsdError("without root, this needs the service, which is not running; use sudo")
        else:
            aim = delivered_to(workload.aim, counts) if counts else workload.aim
            yield _own(stack, root, replace(workload, aim=aim), scenario)


def _lent(
    stack: ExitStack, connection: Connection, workload: WorkloadConfig, keys: dict[str, str], counts: Source | None
) -> Held:
    if (source := workload.aim.source) and "source" in keys:
        if os.geteuid() and is_text(source.location):
            # The service reads no file and no URL for anyone but root.
            counts, keys = open_text_source(source), without_source(keys)
        else:
            # It has another working folder, so it needs the whole path.
            keys = keys | {"source": source.location}
    connection.ask("hold", workload=keys, pid=workload.pid, caller=os.getpid(), counts=bool(counts))
    signals, sending = stack.enter_context(Signals((*PASSED_ON, signal.SIGCHLD))), stack.enter_context(ExitStack())
    if counts:
        sending.enter_context(Courier(counts, connection))

    def release() -> dict[str, Any]:
        sending.close()
        try:
            return connection.ask("release")
        except DvfsdError:
            log.warning("the service stopped while the command ran, so the goal was not held to the end")
            return {"energy_joules": {}}

    return signals.wait, release


def _own(stack: ExitStack, root: Path, workload: WorkloadConfig, scenario: str | None) -> Held:
    signals = stack.enter_context(Signals((*PASSED_ON, signal.SIGCHLD, signal.SIGTSTP)))
    if scenario is None:
        stack.enter_context(guardian(root))
    config = replace(find_config(root, None, scenario, usual="phased"), exec=None, slurm=None, kubernetes=None)
    config = replace(config, workloads=(), has_default=False, listen=None, holdback=0.0)
    cycle = stack.enter_context(Cycle(config, make_backend(root, scenario, usual="phased")))
    path = socket_path(root, harmless=scenario is not None)
    service = stack.enter_context(Service(cycle, signals, root, path, Notifier(enabled=False)))
    return service.run, service.hold(workload)
