"""For `exec`: taking the count of work from the command itself."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dvfsd.cli._goal_options import workload_from
from dvfsd.config import GOAL_KEYS
from dvfsd.config.source_keys import SOURCE_KEYS
from dvfsd.core.errors import DvfsdError
from dvfsd.service.output_counter import OutputCounter
from dvfsd.sources.ffmpeg import Progress
from dvfsd.sources.tally import Tally

_PIPES = {"-": "stdout", "pipe:": "stdout", "pipe:1": "stdout", "pipe:2": "stderr"}
_DESCRIPTORS = {"stdout": 1, "stderr": 2}
_WRAPPERS = ("chrt", "env", "ionice", "nice", "nohup", "numactl", "runuser", "setpriv", "taskset", "time")


class Launch(NamedTuple):
    """How to start the command, and the workload's keys."""

    argv: list[str]
    keys: dict[str, str]
    streams: dict[int, int]  # descriptors to use in place of the command's own
    counter: OutputCounter | None = None  # the source, in place of any in the keys


def program_names(argv: Sequence[str]) -> list[str]:
    """The words that may name the program. Behind a wrapper, any may."""
    return [Path(word).name for word in (argv if Path(argv[0]).name in _WRAPPERS else argv[:1])]


def launch(argv: list[str], keys: dict[str, str], watch: str | None) -> Launch:
    goal = GOAL_KEYS.get(keys.get("goal", "").strip().lower())
    needs_count = goal and goal.reads == "counter" and not goal.default_source and "source" not in keys
    if watch and "source" in keys:
        raise DvfsdError("--watch cannot go with --source; keep one of them")
    programs = program_names(argv)
    if not watch and not (needs_count and "ffmpeg" in programs):
        return Launch(argv, keys, {})
    # ffmpeg takes only one -progress, so one that the operator gave is used as it is.
    own = argv[argv.index("-progress") + 1] if not watch and "-progress" in argv[:-1] else ""
    stream = watch or _PIPES.get(own, "")
    if own and not stream:
        if ":" in own.removeprefix("file:"):
            raise DvfsdError(f"ffmpeg's progress goes to {own}, where it cannot be read; leave out -progress")
        return Launch(argv, keys | {"source": f"ffmpeg:{own.removeprefix('file:')}"}, {})

    spec = workload_from(keys | {"source": f"{'log' if watch else 'ffmpeg'}:output"}).aim.source
    assert spec
    count = Tally(spec).reading if watch else Progress(spec.metric).reading
    counter = OutputCounter(count, _DESCRIPTORS.get(stream))
    if not stream:
        os.set_inheritable(counter.inlet, True)
        after = programs.index("ffmpeg") + 1
        argv = [*argv[:after], "-progress", f"pipe:{counter.inlet}", *argv[after:]]
    return Launch(argv, without_source(keys), {_DESCRIPTORS[stream]: counter.inlet} if stream else {}, counter)


def without_source(keys: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in keys.items() if key not in SOURCE_KEYS}
