"""dvfsd doctor"""

from pathlib import Path

import click
from rich.console import Group
from rich.padding import Padding

from dvfsd.cli._host import make_backend, named_sensors
from dvfsd.cli._options import json_option, print_json, simulate_option
from dvfsd.cli._output import console, plain, table
from dvfsd.config import GOAL_KEYS
from dvfsd.core.backend import Backend
from dvfsd.core.means import STEERS
from dvfsd.core.units import show_cpus
from dvfsd.linux.survey import Check, Survey, survey


@click.command("doctor")
@simulate_option
@json_option
@click.pass_context
def command(ctx: click.Context, scenario: str | None, as_json: bool) -> None:
    """Say what this host offers, and what it lacks. Changes nothing and needs no root.

    The exit status is 1 if dvfsd cannot steer this host.

    \b
    Examples:
      dvfsd doctor
      dvfsd doctor --simulate phone
    """
    root: Path = ctx.obj
    policies, checks = (
        survey(root, named_sensors(root)) if scenario is None else _simulated(make_backend(root, scenario))
    )
    goals = _goals({check.name for check in checks if check.ok})
    if as_json:
        print_json(
            {"policies": policies, "checks": [c._asdict() for c in checks], "goals": [g._asdict() for g in goals]}
        )
    else:
        terminal = console()
        for row in policies:
            span = f"{row['min_hertz'] / 1e9:.2f}-{row['max_hertz'] / 1e9:.2f} GHz"
            span += f" in {row['steps']} steps" if row["steps"] else ""
            count = f"{row['count']} {'policy' if row['count'] == 1 else 'policies'}"
            terminal.print(plain(f"CPUs {row['cpus']}: {count}, {row['driver']}, {row['governor']}", "bold"))
            steering = f"steered {row['steering']}" if row["steerable"] else row["steering"]
            terminal.print(Padding.indent(plain(f"{span}; {steering}"), 2))
        if policies:
            terminal.print()
        terminal.print(Group(_listing("Host", checks), "", _listing("Goals", goals)))
    ctx.exit(not any(goal.ok for goal in goals))


def _listing(title: str, checks: list[Check]) -> Group:
    rows = (
        (
            plain("ok", "green") if c.ok else plain("no", "yellow"),
            c.name,
            f"{c.detail}. Remedy: {c.remedy}" if c.remedy else c.detail,
        )
        for c in checks
    )
    return Group(plain(title, "bold"), table(("", "", ""), rows, left=3, tight=True))


def _goals(working: set[str]) -> list[Check]:
    checks = []
    for name, goal in GOAL_KEYS.items():
        needs = ["cpufreq", "utilisation"]
        if name == "power":
            needs.append("energy meter")
        if lacking := [need for need in needs if need not in working]:
            checks.append(Check(name, False, f"needs {' and '.join(lacking)}"))
        elif goal.reads and not (goal.default_source and "instructions" in working):
            checks.append(Check(name, True, f"with a {goal.reads} from the application"))
        else:
            checks.append(Check(name, True, "ready"))
    return checks


def _simulated(backend: Backend) -> Survey:
    policies, metered = backend.topology.policies, bool(backend.metered_packages())
    rows = [
        {
            "count": len(alike := [policy for policy in policies if policy.steps_khz == steps_khz]),
            "cpus": show_cpus(cpu for policy in alike for cpu in policy.cpus),
            "driver": alike[0].driver,
            "governor": "as the scenario says",
            "min_hertz": steps_khz[0] * 1e3,
            "max_hertz": steps_khz[-1] * 1e3,
            "steps": len(steps_khz),
            "steerable": True,
            "steering": "by its limits",
        }
        for steps_khz in dict.fromkeys(policy.steps_khz for policy in policies)
    ]
    checks = [
        Check(name, True, "simulated")
        for name in ("cpufreq", "utilisation", "frequency", "instructions", "temperature")
    ]
    obstacles = {means: backend.scheduler.host_obstacle(means) for means in STEERS["auto"]}
    checks += [Check(f"steer: {means}", not text, text or "simulated") for means, text in obstacles.items()]
    if metered:
        return Survey(rows, [*checks, Check("energy meter", True, "simulated")])
    return Survey(rows, [*checks, Check("energy meter", False, "none", "set meter = true")])
