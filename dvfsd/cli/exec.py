"""dvfsd exec"""

import json
import os
import signal
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import click

from dvfsd.cli._child import Child, user_named
from dvfsd.cli._goal_options import given, goal_options, workload_from
from dvfsd.cli._holding import PASSED_ON, hold
from dvfsd.cli._means_words import means_sentences
from dvfsd.cli._options import json_option, simulate_option
from dvfsd.cli._watching import launch, program_names
from dvfsd.core.errors import reason
from dvfsd.core.logs import log, only_warnings, printable
from dvfsd.core.means import STEERS
from dvfsd.core.units import figure
from dvfsd.linux.programs.scope import enter_scope
from dvfsd.linux.sysfs import Sysfs

_CLIENTS = {"docker", "podman", "nerdctl", "ctr", "kubectl", "systemd-run", "systemctl", "srun", "sbatch", "ssh"}
_ELSEWHERE = "The goal does not cover that; name its unit or cgroup in the configuration, or give --cpus"
# A command has left its work to others if they kept this many CPUs busy, and it did under this share of one.
_OTHERS_CPUS, _OWN_SHARE = 0.5, 0.05


@click.command("exec", context_settings={"allow_interspersed_args": False})
@goal_options
@click.option(
    "--cpus", metavar="LIST", help="Steer these CPUs, and all that runs on them, in place of the command."
)
@click.option(
    "--steer",
    type=click.Choice(list(STEERS), case_sensitive=False),
    help="How the command gets its speed. Only for root. Default: as the configuration says.",
)
@click.option("--source", metavar="FILE|URL", help="The command's own counter or histogram.")
@click.option("--metric", metavar="NAME", help="The series in that source.")
@click.option("--metric-unit", metavar="UNIT", help="Of a latency that does not give its own.")
@click.option("--watch", type=click.Choice(["stdout", "stderr"]), help="Count the lines that the command prints.")
@click.option("--pattern", metavar="REGEX", help="Only lines that match. A group holds the latency.")
@click.option("--field", metavar="NAME", help="The latency's field, in lines of JSON.")
@click.option("--user", metavar="NAME", help="Under sudo, run the command as this user.")
@simulate_option
@json_option
@click.argument("argv", metavar="-- COMMAND [ARG]...", nargs=-1, required=True, type=click.UNPROCESSED)
@click.pass_context
def command(
    ctx: click.Context,
    /,
    argv: tuple[str, ...],
    watch: str | None,
    user: str | None,
    scenario: str | None,
    as_json: bool,
    **options: str | None,
) -> None:
    """Hold a goal for the life of one command, with or without a running service.

    The goal follows the command and its descendants, and slows nothing else. Signals and the exit
    status are passed on. Time, the host's energy and an estimate of the command's share go to
    standard error. For a throughput with no --source, ffmpeg's frames are counted.

    Without root it needs a running service, whose [exec] table admits your group.

    \b
    Examples:
      dvfsd exec --goal slowdown --target 5% -- make -j8
      sudo dvfsd exec --user "$USER" --goal slowdown --target 5% -- make -j8
      sudo dvfsd exec --goal throughput --target 30 -- ffmpeg -i in.mp4 out.mkv
      sudo dvfsd exec --goal throughput --target 50 --watch stdout -- ./convert.sh
      sudo dvfsd exec --goal power --target 30W -- ./train.sh
      dvfsd exec --simulate --goal slowdown --target 5% -- sleep 10
    """
    only_warnings()
    with ExitStack() as stack:
        account, started = user_named(user) if user else None, launch(list(argv), given(options), watch)
        keys = started.keys
        workload = workload_from(keys, simulated=scenario is not None or bool(started.counter))
        if STEERS[workload.steer or "clocks"] and ("cpus" in keys or workload.aim.caps_power):
            raise click.UsageError("--steer follows the command, so it goes with neither --cpus nor --goal power")
        child = stack.enter_context(Child(started.argv, started.streams, account))
        # A simulated host, or a root folder, has CPUs that the command does not run on.
        followed = "cpus" not in keys and scenario is None and (ctx.obj / f"proc/{child.pid}").exists()
        if followed:
            enter_scope(Sysfs(ctx.obj), child.pid)
            if client := next((name for name in program_names(argv) if name in _CLIENTS), ""):
                log.warning("%s has its work done outside the command. %s", client, _ELSEWHERE)
        elif STEERS[workload.steer or "clocks"]:
            log.warning("the command does not run on the CPUs that are steered, so --steer has no effect")
        workload = replace(workload, pid=child.pid if followed else None)
        held = hold(stack, ctx.obj, workload, keys, started.counter, scenario)
        began = time.monotonic()
        try:
            child.start()
        except OSError as error:
            log.error("cannot run %s: %s", argv[0], reason(error))
            ctx.exit(127 if isinstance(error, FileNotFoundError) else 126)
        if started.counter:
            started.counter.start()
        while (status := child.status()) is None:
            for number in held.wait_for_signals():
                if number in PASSED_ON and not _came_from_terminal(number):
                    os.kill(child.pid, number)
        result = {"exit_status": status, "seconds": time.monotonic() - began} | held.release()
    if started.counter:
        started.counter.finish()
    if followed and not client and _worked_elsewhere(result):
        log.warning(
            "the command used next to no CPU time, so another program may have done its work. %s", _ELSEWHERE
        )
    click.echo(json.dumps(result) if as_json else _summary(result), err=True)
    ctx.exit(status)


def _worked_elsewhere(result: dict[str, Any]) -> bool:
    own_s, others_s = result.get("cpu_seconds", 0.0), result.get("other_cpu_seconds", 0.0)
    return bool(others_s > _OTHERS_CPUS * max(result["seconds"], 2.0) and own_s < _OWN_SHARE * result["seconds"])


def _came_from_terminal(number: int) -> bool:
    """Ctrl-C and Ctrl-\\ reach the whole foreground group, so the command has had its own."""
    if number not in (signal.SIGINT, signal.SIGQUIT):
        return False
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


def _summary(result: dict[str, Any]) -> str:
    origin = ", simulated" if result.get("simulated") else ""
    energy = [f"{figure(joules)} J ({kind}{origin})" for kind, joules in result["energy_joules"].items()]
    workload = result.get("workload")
    shared = workload and workload.get("program") and result["estimated_joules"]
    spent = [f"{result['seconds']:.2f} s", " + ".join(energy) or ("" if shared else "no energy reading")]
    line = f"dvfsd: {', '.join(filter(None, spent))}."
    if shared:
        line += f" The command's share is about {figure(result['estimated_joules'])} J (an estimate)."
    if workload and workload.get("program"):
        line = f"{line} {means_sentences('The command', workload['program'])}".rstrip()
    return printable(
        f"{line} Goal: {workload['state'].replace('_', ' ')}. {workload['reason']}" if workload else line
    )
