"""For `exec`: taking the count of work from the command itself."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dvfsd.cli._goal_options import workload_from
from dvfsd.errors import DvfsdError
from dvfsd.goals import GOALS
from dvfsd.service.relay import COUNTER, HISTOGRAM, Relay
from dvfsd.sources.ffmpeg import Progress
from dvfsd.sources.tally import Tally

_PIPES = {"-": "stdout", "pipe:": "stdout", "pipe:1": "stdout", "pipe:2": "stderr"}
_DESCRIPTORS = {"stdout": 1, "stderr": 2}
_WRAPPERS = ("chrt", "env", "ionice", "nice", "nohup", "numactl", "runuser", "setpriv", "taskset", "time")
_LINE_KEYS = ("metric", "metric_unit", "pattern", "field")


class Launch(NamedTuple):
    """How to start the command, and the workload's keys."""

    argv: list[str]
    keys: dict[str, str]
    streams: dict[str, Any]
    relay: Relay | None = None


@contextmanager
def launch(root: Path, argv: list[str], keys: dict[str, str], watch: str | None) -> Iterator[Launch]:
    goal = GOALS.get(keys.get("goal", "").strip().lower())
    needs_count = goal and goal.reads == "counter" and not goal.default_source and "source" not in keys
    if watch and "source" in keys:
        raise DvfsdError("--watch cannot go with --source; keep one of them")
    programs = [Path(word).name for word in (argv if Path(argv[0]).name in _WRAPPERS else argv[:1])]
    if not watch and not (needs_count and "ffmpeg" in programs):
        yield Launch(argv, keys, {})
        return
    # ffmpeg takes only one -progress, so one that the operator gave is used as it is.
    own = argv[argv.index("-progress") + 1] if not watch and "-progress" in argv[:-1] else ""
    stream = watch or _PIPES.get(own, "")
    if own and not stream:
        if ":" in own.removeprefix("file:"):
            raise DvfsdError(f"ffmpeg's progress goes to {own}, where it cannot be read; leave out -progress")
        yield Launch(argv, keys | {"source": f"ffmpeg:{own.removeprefix('file:')}"}, {})
        return

    spec = workload_from(keys | {"source": f"{'log' if watch else 'ffmpeg'}:output"}).aim.source
    assert spec
    # The service has a /tmp of its own, but shares this folder.
    shared = root / "run/dvfsd"
    with tempfile.TemporaryDirectory(prefix="exec-", dir=shared if os.access(shared, os.W_OK) else None) as folder:
        page, count = Path(folder) / "work.prom", Tally(spec).reading if watch else Progress(spec.metric).reading
        relay = Relay(page, count, _DESCRIPTORS.get(stream))
        keys = {key: value for key, value in keys.items() if key not in _LINE_KEYS}
        keys |= {"source": str(page), "metric": HISTOGRAM if spec.histogram else COUNTER}
        if not stream:
            os.set_inheritable(relay.inlet, True)
            after = programs.index("ffmpeg") + 1
            argv = [*argv[:after], "-progress", f"pipe:{relay.inlet}", *argv[after:]]
        yield Launch(argv, keys, {stream: relay.inlet} if stream else {}, relay)
