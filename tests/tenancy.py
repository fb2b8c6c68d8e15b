"""The whole service on a tree's own clock, with callers of any uid."""

import json
import os
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

from dvfsd.daemon import Cycle
from dvfsd.linux.backend import LinuxBackend
from dvfsd.origins.callers import Caller
from dvfsd.service.client import socket_path
from dvfsd.service.loop import Service
from dvfsd.service.notify import Notifier
from dvfsd.service.server import Client
from dvfsd.service.signals import Signals
from harness import REPOSITORY, config

ADA, BOB, GROUP = 71001, 71002, 71000
ROOT = Caller(1, 0, 0)


class Host:
    def __init__(self, tree, service):
        self.tree, self.service, self.cycle = tree, service, service.cycle

    def run(self, seconds):
        def step(_):
            self.service._step()
            return self.service._wake

        self.tree.play(step, seconds, 0.0)

    def connect(self, caller):
        """Returns `ask(command, **arguments)`, whose `.close()` ends the connection."""
        client = Client(caller)

        def ask(command, **arguments):
            return json.loads(self.service._control._answer(json.dumps({"command": command, **arguments}), client))

        ask.close = lambda: client.on_close()
        return ask

    def status(self, uid=0):
        return self.connect(Caller(1, uid, uid))("status")

    def rows(self, uid=0):
        return {row["name"]: row for row in self.status(uid)["workloads"]}

    def metrics(self, token=""):
        request = f"GET /metrics HTTP/1.1\r\nAuthorization: Bearer {token}" if token else "GET /metrics HTTP/1.1"
        return b"".join(self.service._exporter._answer(request.encode(), None)).decode()

    def reload(self, text):
        self.service.reload(
            lambda: config(self.tree.root, f"{text}\n{_NO_PORT}" if "[metrics]" not in text else text)
        )


_NO_PORT = '[metrics]\nlisten = "off"\n'


@contextmanager
def serving(tree, text):
    clock = SimpleNamespace(monotonic=lambda: tree.now, monotonic_ns=lambda: 0)
    chosen = config(tree.root, text if "[metrics]" in text else f"{text}\n{_NO_PORT}")
    with (
        patch("dvfsd.service.loop.time", clock),
        patch("dvfsd.service.requests.time", clock),
        patch("dvfsd.service.requests.caller_of", lambda caller: caller),
        patch("dvfsd.service.requests.groups_of", lambda caller: set()),
        Signals(()) as signals,
        Cycle(chosen, LinuxBackend(tree.root)) as cycle,
        Service(
            cycle, signals, tree.root, socket_path(tree.root, harmless=False), Notifier(enabled=False)
        ) as service,
    ):
        yield Host(tree, service)
        assert cycle.backend.problems.counts["internal"] == 0


def start_command(tree, uid, cpus, *, inside="user.slice", parent=None, started=5):
    """A child of a user's `dvfsd exec`. Returns that caller, the child's pid, and its program."""
    program = tree.start(f"{inside}/session-{len(tree.programs)}.scope", cpus)
    pid, caller = program.tids[0], Caller(program.tids[0] + 50_000, uid, GROUP)
    tree.put(f"proc/{pid}/stat", f"{pid} (a) R {parent or caller.pid}{' 0' * 17} {started}{' 0' * 20}")
    tree.put(f"proc/{pid}/status", f"Name:\tUid: 0\nUid:\t{uid}\t{uid}\t{uid}\t{uid}")
    tree.put(f"proc/{pid}/cgroup", f"0::/{program.path}")
    tree.put(f"proc/{pid}/task/{pid}/children", "")
    return caller, pid, program


def slurm_script(root, name, number, comment="", **more):
    variables = {"ID": number, "UID": ADA, "USER": "ada", "ACCOUNT": "physics", "COMMENT": comment, **more}
    environment = {
        f"SLURM_JOB_{key}": os.fsencode(v) if isinstance(v, bytes) else str(v) for key, v in variables.items()
    }
    argv = [REPOSITORY / "packaging/slurm" / name, root / "run/dvfsd/jobs"]
    done = subprocess.run(argv, env=environment, capture_output=True, timeout=30)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def start_job(tree, number, cpus, comment="", **more):
    slurm_script(tree.root, "prolog", number, comment, **more)
    return tree.start(f"system.slice/slurmstepd.scope/{more.get('SLUID') or f'job_{number}'}", cpus)


def job_lines(root):
    path = root / "var/log/dvfsd/jobs.jsonl"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
