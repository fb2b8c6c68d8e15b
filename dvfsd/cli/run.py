"""dvfsd run"""

import gc
import resource
import signal
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from dvfsd.cli._host import find_config, lenient_loader, make_backend
from dvfsd.cli._options import FILE, Parsed, config_option, seed_option, simulate_option
from dvfsd.config import Config
from dvfsd.core.backend import Backend
from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import log
from dvfsd.core.units import SIZE_BYTES, parse_address
from dvfsd.cycle.declare.fitness import check_fitness
from dvfsd.daemon import Cycle
from dvfsd.linux.rivals import running_rivals
from dvfsd.linux.sysfs import MOST_DESCRIPTORS, Sysfs
from dvfsd.service.client import socket_path
from dvfsd.service.loop import Service
from dvfsd.service.notify import Notifier
from dvfsd.service.signals import STOPPING, Signals


@click.command("run")
@config_option
@click.option("--listen", metavar="HOST:PORT", help="Serve /metrics here, or 'off'. Default: 127.0.0.1:9787.")
@click.option("--dry-run", is_flag=True, help="Estimate and decide, but change nothing.")
@simulate_option
@seed_option
@click.option("--record", type=FILE, metavar="FILE", help="Record every step, for `dvfsd replay`.")
@click.option(
    "--record-limit",
    type=Parsed("SIZE", SIZE_BYTES),
    default="64MiB",
    help="The most that FILE and FILE.1 hold together. Default: 64MiB.",
)
@click.pass_obj
def command(
    root: Path,
    config_path: Path | None,
    listen: str | None,
    dry_run: bool,
    scenario: str | None,
    seed: int,
    record: Path | None,
    record_limit: float,
) -> None:
    """Run the daemon. SIGHUP reloads; SIGTERM and SIGINT restore and exit.

    \b
    Examples:
      sudo dvfsd run --config /etc/dvfsd/dvfsd.toml
      dvfsd run --dry-run
      dvfsd run --simulate encode --record encode.jsonl
    """
    address = Parsed("HOST:PORT", parse_address).convert(listen, None, None) if listen else None

    loader = lenient_loader(root, config_path)

    def load(host: Backend | None) -> Config:
        """Drop-ins that do not fit the `host` are skipped too."""
        if scenario is not None and not config_path:
            config = find_config(root, None, scenario)
        else:
            config = loader.load(partial(check_fitness, backend=host) if host else None)
        return replace(config, listen=address) if listen else config

    def start(config: Config, backend: Backend) -> Cycle:
        # Real hosts take no seed, or a whole fleet would hold back at the same moments.
        return stack.enter_context(Cycle(config, backend, seed if backend.simulated else None))

    _raise_descriptor_limit()
    with ExitStack() as stack:
        signals = stack.enter_context(Signals((*STOPPING, signal.SIGHUP, signal.SIGTSTP), hang_up_reloads=True))
        new_backend = partial(make_backend, root, scenario, seed=seed, dry_run=dry_run)
        config, backend = load(None), new_backend()
        try:
            cycle = start(config, backend)
        except ConfigError:
            # Only now has the backend looked at the host.
            cycle = start(load(backend), new_backend())
        harmless = dry_run or scenario is not None
        service = Service(cycle, signals, root, socket_path(root, harmless=harmless), Notifier())
        if record:
            from dvfsd.analysis.recording import Recorder

            recorder = Recorder(record, record_limit)
            service.after_step = recorder.add
            stack.callback(recorder.flush, cycle)
        _announce(root, cycle)
        stack.enter_context(service)
        # What exists now lives until exit, so the collector need never walk it again.
        gc.freeze()
        while set(service.run()) == {signal.SIGHUP}:
            service.reload(partial(load, cycle.backend))
    log.info("stopped" if harmless else "stopped, and what dvfsd changed is given back")


def _raise_descriptor_limit() -> None:
    """Container runtimes leave a soft limit of 1,024, and the counters of 256 CPUs need more than that."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, MOST_DESCRIPTORS)), hard))


def _announce(root: Path, cycle: Cycle) -> None:
    backend = cycle.backend
    drivers = ", ".join(sorted({policy.driver for policy in backend.topology.policies}))
    verb = "watching, in a dry run," if backend.dry_run else "steering"
    log.info(
        "%s %d of %d policies (%s)", verb, cycle.applier.claimed.sum(), len(backend.topology.policies), drivers
    )
    for why in sorted(set(backend.hands_off().values())):
        log.warning("some policies are not steered: %s", why)
    for name, remedy in ({} if backend.simulated else running_rivals(Sysfs(root))).items():
        log.warning("%s also sets the frequency. Remedy: %s", name, remedy)
