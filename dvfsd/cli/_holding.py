"""For `exec`: the goal, held by a running service or else by this process."""

import os
import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dvfsd.cli._host import find_config, make_backend
from dvfsd.cli._watching import without_source
from dvfsd.config import WorkloadConfig
from dvfsd.core.errors import DvfsdError
from dvfsd.core.logs import log
from dvfsd.core.readings import Source
from dvfsd.daemon import Cycle
from dvfsd.origins.stated import delivered_to
from dvfsd.service.client import Connection, NotRunningError, socket_path
from dvfsd.service.forwarder import forwarding
from dvfsd.service.holds import Release, Result
from dvfsd.service.kill_guard import restore_if_killed
from dvfsd.service.loop import Service
from dvfsd.service.notify import Notifier
from dvfsd.service.signals import STOPPING, Signals
from dvfsd.sources.opening import open_text_source
from dvfsd.sources.spec import is_text

PASSED_ON = (*STOPPING, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)


class Held(NamedTuple):
    wait_for_signals: Callable[[], list[int]]
    release: Release


def hold(
    stack: ExitStack,
    root: Path,
    workload: WorkloadConfig,
    keys: dict[str, str],
    counts: Source | None,
    scenario: str | None,
) -> Held:
    """Until `stack` closes. `keys` are the workload's. `counts` is its source, if that is in this process."""
    if scenario is None:
        try:
            connection = stack.enter_context(Connection(socket_path(root, harmless=False)))
        except NotRunningError:
            if root == Path("/") and os.geteuid():
                raise DvfsdError("without root, this needs the service, which is not running; use sudo") from None
        else:
            return _in_service(stack, connection, workload, keys, counts)
    aim = delivered_to(workload.aim, counts) if counts else workload.aim
    return _in_this_process(stack, root, replace(workload, aim=aim), scenario)


def _in_service(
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
        sending.enter_context(forwarding(counts, connection))

    def release() -> Result:
        sending.close()
        try:
            return connection.ask("release")
        except DvfsdError:
            log.warning("the service stopped while the command ran, so the goal was not held to the end")
            return {"energy_joules": {}}

    return Held(signals.wait, release)


def _in_this_process(stack: ExitStack, root: Path, workload: WorkloadConfig, scenario: str | None) -> Held:
    signals = stack.enter_context(Signals((*PASSED_ON, signal.SIGCHLD, signal.SIGTSTP)))
    if scenario is None:
        stack.enter_context(restore_if_killed(root))
    config = replace(find_config(root, None, scenario, usual="phased"), exec=None, slurm=None, kubernetes=None)
    config = replace(config, workloads=(), has_default=False, listen=None, holdback=0.0)
    cycle = stack.enter_context(Cycle(config, make_backend(root, scenario, usual="phased")))
    path = socket_path(root, harmless=scenario is not None)
    service = stack.enter_context(Service(cycle, signals, root, path, Notifier(enabled=False)))
    return Held(service.run, service.hold(workload))
