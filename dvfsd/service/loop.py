"""The real-time loop. One thread steps the cycle and, between steps, serves the sockets."""

import math
import os
import selectors
import signal
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from dvfsd.config import Config, WorkloadConfig
from dvfsd.daemon import Cycle, Mode
from dvfsd.errors import DvfsdError, reason
from dvfsd.logs import log
from dvfsd.service.exporter import Exporter
from dvfsd.service.metrics import render
from dvfsd.service.notify import Notifier
from dvfsd.service.requests import ControlSocket, Release
from dvfsd.service.signals import Signals

# However many clients ask, the status is worked out no more often than this.
_SNAPSHOT_S = 0.5


class Service:
    def __init__(self, cycle: Cycle, signals: Signals, socket_path: Path, notifier: Notifier) -> None:
        self._cycle, self._signals, self._socket_path, self._notifier = cycle, signals, socket_path, notifier
        self._config, self._held = cycle.config, list[WorkloadConfig]()
        self._problems = cycle.backend.problems
        self._wake = self._step_seconds = 0.0
        self._snapshot: dict[str, Any] = {}
        self._snapshot_at, self._page = -math.inf, b""
        self.after_step: Callable[[Cycle], None] | None = None

    def __enter__(self) -> Self:
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._signals, selectors.EVENT_READ, None)
        self._exporter = Exporter(self._selector, self._problems, self._metrics_page)
        self._exporter.listen(self._config.listen, time.monotonic())
        self._control: ControlSocket | None = None
        try:
            self._control = ControlSocket(self._selector, self._socket_path, self)
        except OSError as error:
            message = (
                f"cannot listen on {self._socket_path}: {reason(error)}; `dvfsd status` will not find this daemon"
            )
            self._problems.report("config", "control socket", message)
        self._step()
        self._notifier.send("READY=1", self._status_line())
        return self

    def __exit__(self, *_: object) -> None:
        self._notifier.send("STOPPING=1")
        self._exporter.close()
        if self._control:
            self._control.close()
        self._selector.close()

    def run(self) -> list[int]:
        """Runs until signals come, and returns them."""
        while True:
            if (wait_s := self._wake - time.monotonic()) <= 0:
                self._step()
                wait_s = max(self._wake - time.monotonic(), 0.0)
            for key, _ in self._selector.select(wait_s):
                if key.data is None:
                    if numbers := self._unless_terminal_stop(self._signals.take()):
                        return numbers
                # Clients get only the time between steps, however many they are.
                elif time.monotonic() < self._wake or not wait_s:
                    key.data()

    def reload(self, load: Callable[[], Config]) -> None:
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            self._adopt(load(), self._held)
        except DvfsdError as error:
            self._problems.clear("config", "reload")
            self._problems.report(
                "config", "reload", f"keeping the old configuration: {'; '.join(str(error).splitlines())}"
            )
        else:
            self._problems.clear("config", "reload")
            self._exporter.listen(self._config.listen, time.monotonic())
            log.info("reloaded %s", self._config.origin)
        self._notifier.send("READY=1", self._status_line())

    def status(self) -> dict[str, Any]:
        if (now := time.monotonic()) - self._snapshot_at >= _SNAPSHOT_S:
            self._snapshot_at, self._page = now, b""
            self._snapshot = self._cycle.status() | {
                "steps": self._cycle.steps,
                "step_seconds": self._step_seconds,
            }
        return self._snapshot

    def hold(self, workload: WorkloadConfig) -> Release:
        """Add a workload until the function that is returned is called. That says what it cost."""
        workload = replace(workload, passing=True)
        if any(other.name == workload.name for other in (*self._config.workloads, *self._held)):
            raise DvfsdError(f"there is already a workload named {workload.name!r}")
        self._adopt(self._config, [*self._held, workload])
        self._step()
        began = self._cycle.settle()

        def release() -> dict[str, Any]:
            self._step()
            spent, status = self._cycle.settle().since(began), self._cycle.status()
            self._adopt(self._config, [other for other in self._held if other is not workload], check=False)
            row = next(row for row in status["workloads"] if row["name"] == workload.name)
            joules = {"measured": spent.measured_joules, "modelled": spent.modelled_joules}
            return {
                "simulated": status["simulated"],
                "energy_joules": {k: v for k, v in joules.items() if v},
                "workload": row,
            }

        return release

    def _adopt(self, config: Config, held: list[WorkloadConfig], *, check: bool = True) -> None:
        self._cycle.reload(replace(config, workloads=(*config.workloads, *held)), check=check)
        self._config, self._held, self._wake, self._snapshot_at = config, held, 0.0, -math.inf

    def _step(self) -> None:
        now = time.monotonic()
        self._wake = self._cycle.step(now)
        if self.after_step and self._cycle.now == now:
            self.after_step(self._cycle)
        self._step_seconds += time.monotonic() - now
        self._notifier.alive(now)
        self._exporter.tend(now)
        if self._control:
            self._control.server.expire(now)

    def _unless_terminal_stop(self, numbers: list[int]) -> list[int]:
        """Ctrl-Z must not freeze a low ceiling, so the host gets its settings back until we are continued."""
        if signal.SIGTSTP in numbers:
            self._cycle.set_mode(Mode.RELEASED)
            os.kill(os.getpid(), signal.SIGSTOP)
            self._cycle.set_mode(Mode.STEERING)
        return [number for number in numbers if number != signal.SIGTSTP]

    def _metrics_page(self) -> bytes:
        status = self.status()
        self._page = self._page or render(status)
        return self._page

    def _status_line(self) -> str:
        goals = ", ".join(f"{w.name}: {w.aim.goal.name}" for w in self._cycle.config.effective_workloads)
        stale = " (the last reload was refused)" if ("config", "reload") in self._problems.active else ""
        return f"STATUS={goals[:200]}{stale}"
