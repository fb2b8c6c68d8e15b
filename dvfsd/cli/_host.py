"""The real host or a simulated one, as the options ask."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from dvfsd.config import Config, load_config
from dvfsd.config.lenient import LenientLoader
from dvfsd.config.loader import load_if_any
from dvfsd.core.backend import Backend
from dvfsd.core.errors import ConfigError
from dvfsd.core.readings import Sensors
from dvfsd.linux.backend import LinuxBackend
from dvfsd.service.kill_guard import restore_if_killed
from dvfsd.service.signals import STOPPING, RealClock, Signals, VirtualClock

_DEFAULT_CONFIG = "etc/dvfsd/dvfsd.toml"


def make_backend(
    root: Path,
    scenario: str | None,
    *,
    seed: int = 0,
    dry_run: bool = False,
    usual: str = "web",
    span_s: float = 0.0,
) -> Backend:
    """A scenario that is shorter than `span_s` is stretched over it."""
    if scenario is None:
        return LinuxBackend(root, dry_run=dry_run)
    from dvfsd_sim.backend import SimBackend
    from dvfsd_sim.scenario import load_scenario

    chosen = load_scenario(scenario or usual)
    return SimBackend(replace(chosen, duration_s=max(chosen.duration_s, round(span_s))), seed, dry_run=dry_run)


def find_config(root: Path, path: Path | None, scenario: str | None, *, usual: str = "web") -> Config:
    if path:
        return load_config(path)
    if scenario is not None:
        from dvfsd_sim.scenario import load_scenario

        return load_scenario(scenario or usual).config()
    return load_if_any(root / _DEFAULT_CONFIG)


def lenient_loader(root: Path, path: Path | None) -> LenientLoader:
    return LenientLoader(path or root / _DEFAULT_CONFIG, must_exist=bool(path))


def named_sensors(root: Path) -> Sensors:
    """For commands that must work while the configuration is still unfinished."""
    try:
        return find_config(root, None, None).sensors
    except ConfigError:
        return Sensors()


@contextmanager
def experiment(root: Path, backend: Backend) -> Iterator[RealClock]:
    """A clock for a run in the foreground, which any way of ending it, even Ctrl-Z, ends with a restore."""
    guard = nullcontext() if backend.simulated or backend.dry_run else restore_if_killed(root)
    with Signals((*STOPPING, signal.SIGHUP, signal.SIGTSTP)) as signals, guard:
        yield (VirtualClock if backend.simulated else RealClock)(signals)
