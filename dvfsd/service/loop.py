"""The real-time loop. One thread steps the cycle and, between steps, serves the sockets."""

import math
import os
import selectors
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from dvfsd.config import Config, WorkloadConfig
from dvfsd.core.errors import DvfsdError, reason
from dvfsd.core.logs import log
from dvfsd.cycle.apply import Mode
from dvfsd.daemon import Cycle
from dvfsd.origins.enabled import Origins
from dvfsd.origins.privacy import shown_to
from dvfsd.service.exporter import Exporter, is_token
from dvfsd.service.history import History
from dvfsd.service.holds import Holds, Release
from dvfsd.service.metrics import pieces
from dvfsd.service.notify import Notifier
from dvfsd.service.requests import ControlSocket
from dvfsd.service.signals import Signals

# However many clients ask, the status is worked out no more often than this.
_SNAPSHOT_S = 0.5


class _Page:
    """The metrics of one status. Clients that ask for it at the same time share the work."""

    def __init__(self, status: dict[str, Any]) -> None:
        self._pieces, self._made = pieces(status), list[bytes]()

    def __iter__(self) -> Iterator[bytes]:
        yield b""
        for piece in self._pieces:
            self._made.append(piece)
            yield b""
        yield b"".join(self._made)


class Service:
    def __init__(self, cycle: Cycle, signals: Signals, root: Path, socket_path: Path, notifier: Notifier) -> None:
        self.cycle, self._signals, self._socket_path, self._notifier = cycle, signals, socket_path, notifier
        self._holds, self._history = Holds(cycle, self._step, self._changed), History()
        self.origins = Origins(cycle, root)
        self._problems = cycle.backend.problems
        self._wake = self._step_seconds = 0.0
        self._late_steps = 0
        self._snapshot: dict[str, Any] = {}
        self._snapshot_at, self._pages = -math.inf, dict[bool, _Page]()
        self.after_step: Callable[[Cycle], None] | None = None

    def __enter__(self) -> Self:
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._signals, selectors.EVENT_READ, None)
        self._exporter = Exporter(self._selector, self._problems, self._metrics_page)
        self._exporter.listen(self.cycle.config.listen, time.monotonic())
        self._control: ControlSocket | None = None
        try:
            self._control = ControlSocket(self._selector, self._socket_path, self)
        except OSError as error:
            message = (
                f"cannot listen on {self._socket_path}: {reason(error)}; `dvfsd status` will not find this daemon"
            )
            self._problems.report("config", "control socket", message)
        self._configure_origins()
        self._step()
        self._notifier.send("READY=1", self._status_line())
        return self

    def __exit__(self, *_: object) -> None:
        self._notifier.send("STOPPING=1")
        self.origins.close()
        self._exporter.close()
        if self._control:
            self._control.close()
        self._selector.close()

    def run(self) -> list[int]:
        """Runs until signals come, and returns them."""
        while True:
            if time.monotonic() >= self._wake:
                self._step()
            if (numbers := self._serve()) and (numbers := self._unless_terminal_stop(numbers)):
                return numbers

    def _serve(self) -> list[int]:
        """Clients get the time until the next step, and at least one piece of work. Returns any signals."""
        ready = [key.data for key, _ in self._selector.select(max(self._wake - time.monotonic(), 0.0))]
        if None in ready:
            return self._signals.take()
        for serve in ready:
            serve()
            if time.monotonic() >= self._wake:
                break
        return []

    def reload(self, load: Callable[[], Config]) -> None:
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            self.cycle.reload(load())
        except DvfsdError as error:
            self._problems.clear("config", "reload")
            self._problems.report(
                "config", "reload", f"keeping the old configuration: {'; '.join(str(error).splitlines())}"
            )
        else:
            self._problems.clear("config", "reload")
            # A step at once would be too short to measure, and would upset a cap whose target moves often.
            self._wake, self._snapshot_at = (
                min(self._wake, time.monotonic() + self.cycle.config.interval_s),
                -math.inf,
            )
            self._configure_origins()
            self._exporter.listen(self.cycle.config.listen, time.monotonic())
            log.info("reloaded %s", self.cycle.config.origin)
        self._notifier.send("READY=1", self._status_line())

    def status(self) -> dict[str, Any]:
        if (now := time.monotonic()) - self._snapshot_at >= _SNAPSHOT_S:
            self._snapshot_at, self._pages = now, {}
            self._snapshot = self.cycle.status() | {
                "steps": self.cycle.pace.steps,
                "step_seconds": self._step_seconds,
                "late_steps": self._late_steps,
            }
        return self._snapshot

    def history(self, names: set[str]) -> list[dict[str, Any]]:
        return self._history.points(time.monotonic(), names)

    def hold(self, workload: WorkloadConfig) -> Release:
        """Add a workload until the function that is returned is called. That says what it cost."""
        return self._holds.add(workload)

    def _changed(self) -> None:
        self._wake, self._snapshot_at = 0.0, -math.inf

    def _step(self) -> None:
        now = time.monotonic()
        if 0 < self._wake < now - self.cycle.config.interval_s:
            self._late_steps += 1
        self._wake = self.cycle.step(now)
        if self.after_step and self.cycle.pace.now == now:
            self.after_step(self.cycle)
        self._history.add(self.cycle)
        self._holds.tend()
        self.origins.tend(now)
        self._step_seconds += time.monotonic() - now
        self._notifier.alive(now)
        self._exporter.tend(now)
        if self._control:
            self._control.server.expire(now)

    def _unless_terminal_stop(self, numbers: list[int]) -> list[int]:
        """Ctrl-Z must not freeze a low ceiling, so the host gets its settings back until we are continued."""
        if signal.SIGTSTP in numbers:
            self.cycle.set_mode(Mode.RELEASED)
            os.kill(os.getpid(), signal.SIGSTOP)
            self.cycle.set_mode(Mode.STEERING)
        return [number for number in numbers if number != signal.SIGTSTP]

    def _configure_origins(self) -> None:
        self.origins.configure()
        if self.origins.open and not (self.cycle.config.token_file or self.cycle.config.public_metrics):
            log.info("tenants' workloads are left out of the metrics; to have them, set [metrics] token_file")

    def _metrics_page(self, token: bytes) -> Iterator[bytes] | None:
        """None if the token is a wrong one."""
        config, status = self.cycle.config, self.status()
        whole = config.public_metrics or bool(token and config.token_file)
        if whole and not (config.public_metrics or is_token(token, str(config.token_file), self._problems)):
            return None
        if whole not in self._pages:
            self._pages[whole] = _Page(status if whole else shown_to(status, None))
        return iter(self._pages[whole])

    def _status_line(self) -> str:
        goals = ", ".join(f"{w.name}: {w.aim.goal.name}" for w in self.cycle.roster.declared if not w.tenant)
        goals = ", ".join(filter(None, [goals, *(f"goals from {origin}" for origin in self.origins.open)]))
        stale = " (the last reload was refused)" if ("config", "reload") in self._problems.active else ""
        return f"STATUS={goals[:200]}{stale}"
