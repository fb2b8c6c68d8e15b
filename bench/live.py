"""The cost of `dvfsd run` in real time, seen from outside the process."""

import re
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from bench.steps import host, loads
from fake_linux.tree import Tree

_BARE_LOOP = "import sys, time\nwhile True:\n    time.sleep(0.1)\n    with open(sys.argv[1]) as file: file.read()"
# The same daemon, noting when each step begins and when it asks for the next.
_TIMED = """import atexit, sys
from dvfsd.cli import main
from dvfsd.daemon import Cycle
times, step = [], Cycle.step
Cycle.step = lambda cycle, now: times.extend([now, step(cycle, now)]) or times[-1]
atexit.register(lambda: print(*times))
main()"""


class Usage(NamedTuple):
    cpu_share: float
    wakeups_per_s: float
    resident_mb: float
    threads: int


@contextmanager
def running(argv: list[str]) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(
        [sys.executable, *argv], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def daemon_on(
    tree: Tree, program: tuple[str, str] = ("-m", "dvfsd")
) -> Iterator[tuple[subprocess.Popen[str], str]]:
    with running(
        [
            *program,
            "--root",
            str(tree.root),
            "run",
            "--config",
            str(tree.root / "dvfsd.toml"),
            "--listen",
            "127.0.0.1:0",
        ]
    ) as process:
        assert process.stderr
        yield process, next(match[0] for line in process.stderr if (match := re.search(r"http://\S+", line)))


@contextmanager
def loaded(tree: Tree, fixed: float | None) -> Iterator[None]:
    stop = threading.Event()

    def keep_time() -> None:
        then, load = time.monotonic(), loads(len(tree.policies))
        need, drawn_at = next(load), then
        while not stop.wait(0.004):
            if (now := time.monotonic()) - drawn_at >= 0.1:
                need, drawn_at = next(load), now
            tree.advance(now - then, need if fixed is None else fixed)
            then = now

    thread = threading.Thread(target=keep_time)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def usage_of(pids: list[int], seconds: float) -> list[Usage]:
    def counters(pid: int) -> tuple[int, int]:
        tasks = list(Path(f"/proc/{pid}/task").iterdir())
        wakeups = sum(psutil.Process(int(task.name)).num_ctx_switches().voluntary for task in tasks)
        # The process's own CPU clock, which has nanoseconds where /proc has hundredths.
        return time.clock_gettime_ns((~pid << 3) | 2), wakeups

    before = [counters(pid) for pid in pids]
    time.sleep(seconds)
    return [
        Usage(
            (now[0] - then[0]) / 1e9 / seconds,
            (now[1] - then[1]) / seconds,
            p.memory_info().rss / 1e6,
            p.num_threads(),
        )
        for p, then, now in zip(map(psutil.Process, pids), before, map(counters, pids), strict=True)
    ]


def busy_and_bare(
    policies: int, seconds: float, config: str = "", load: float | None = None, settle_s: float = 45.0
) -> list[Usage]:
    """The daemon, and a loop that only wakes as often and reads /proc/stat. The goal is first left to settle."""
    with (
        host(policies, config) as tree,
        loaded(tree, load),
        daemon_on(tree) as (daemon, url),
        running(["-c", _BARE_LOOP, "/proc/stat"]) as bare,
    ):
        time.sleep(settle_s)
        urllib.request.urlopen(url).close()
        return usage_of([daemon.pid, bare.pid], seconds)


def idle(seconds: float) -> tuple[Usage, int]:
    """Also returns how many cpufreq files were written."""
    with host(8) as tree, loaded(tree, 0.0):
        paths = [path for path in tree.root.glob("sys/**/scaling_*") if path.name != "scaling_cur_freq"]
        before = [path.stat().st_mtime_ns for path in paths]
        with daemon_on(tree) as (daemon, _):
            time.sleep(3.5)
            (usage,) = usage_of([daemon.pid], seconds)
        return usage, sum(path.stat().st_mtime_ns != then for path, then in zip(paths, before, strict=True))


def longest_delay_under_scrapes_s(tree: Tree, seconds: float) -> tuple[float, int]:
    """How late the latest step is while /metrics is fetched without a pause, and the series on that page."""
    with loaded(tree, None), daemon_on(tree, ("-c", _TIMED)) as (daemon, url):
        time.sleep(8)
        began, page = time.monotonic(), b""
        while time.monotonic() < began + seconds:
            with urllib.request.urlopen(url) as reply:
                page = reply.read()
        daemon.terminate()
        times = list(map(float, daemon.communicate()[0].split()))
    delays_s = [now - due for due, now in zip(times[1::2], times[2::2], strict=False) if now >= began]
    return max(delays_s), sum(not line.startswith(b"#") for line in page.splitlines())
