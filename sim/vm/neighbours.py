"""Busy units on the shared board, and how fast they run."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from guest import get, shell, unit, until

from dvfsd.linux.sensors.perf import EVENTS, Group

PROGRAM = sys.executable, "-S", "/lab/program.py", "0"
MOST_SLOWER = 1.02


def count(name: str) -> tuple[float, float]:
    """A busy unit's items, and when it had done them."""
    page = dict(map(str.split, get(Path(f"/run/{name}.prom")).splitlines()))
    return float(page["items_total"]), float(page["written_s"])


@contextmanager
def busy(name: str) -> Iterator[None]:
    (page := Path(f"/run/{name}.prom")).unlink(missing_ok=True)
    with unit(name, *PROGRAM, str(page)):
        until(name, page.exists)
        yield


def _pid(name: str) -> int:
    return int(shell(f"systemctl show -P MainPID {name}"))


@contextmanager
def kept_still(name: str) -> Iterator[None]:
    """Holds a busy unit on one CPU, of which dvfsd is not told.

    With two of three CPUs busy, the kernel may stop looking for an idle one. Then whatever wakes beside the unit
    gets it moved, up to once a second. dvfsd must hold clocks up for that, so the saving is a matter of chance.
    """
    before = os.sched_getaffinity(pid := _pid(name))
    os.sched_setaffinity(pid, {max(before)})
    try:
        yield
    finally:
        os.sched_setaffinity(pid, before)


@contextmanager
def speedometer(name: str) -> Iterator[Callable[[], float]]:
    """Gives a unit's instructions a second since the start, in thousand millions.

    Items would do, but the vCPUs' shares of the emulator differ by a per cent or two, and this count does not.
    """
    pid, began = _pid(name), time.monotonic()
    with closing(Group([EVENTS["instructions"]], -1, pid)) as counter:
        yield lambda: (counter.read() or (0.0, [0.0]))[1][0] / 1e9 / (time.monotonic() - began)


def rate_of(name: str, seconds: float) -> float:
    """The items a second of a program that keeps its page in /run/NAME.prom."""
    items, began = count(name)
    time.sleep(seconds)
    more, ended = count(name)
    return (more - items) / (ended - began)
