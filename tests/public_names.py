"""Every public name, found by running the product. tests/formats/names-*.json hold what each release added."""

import inspect
import json
import re

import click

import dvfsd
import dvfsd.estimation
from dvfsd.cli import main
from harness import FORMATS, THROUGHPUT, cli, render, scenario, simulated

SCENARIOS = ("web", "steady", "bursty", "phone", "encode", "phased", "memory", "capped")


def _paths(value, path):
    if isinstance(value, dict):
        return {
            found for key, item in value.items() for found in {f"{path}.{key}", *_paths(item, f"{path}.{key}")}
        }
    return {found for item in value for found in _paths(item, path)} if isinstance(value, list | tuple) else set()


def _callables():
    for module in (dvfsd, dvfsd.estimation):
        for name in module.__all__:
            yield name, (thing := getattr(module, name))
            members = vars(thing).items() if inspect.isclass(thing) else ()
            yield from ((f"{name}.{member}", value) for member, value in members if not member.startswith("_"))


def _library():
    for name, thing in _callables():
        yield name
        if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
            for position, (key, parameter) in enumerate(inspect.signature(thing).parameters.items()):
                by_position = parameter.kind is not parameter.KEYWORD_ONLY
                yield f"{name}({position if by_position else '*'}: {key})"


def _options():
    context = click.Context(main)
    for command in (main, *(main.get_command(context, name) for name in main.list_commands(context))):
        yield from (
            f"{command.name} {option}"
            for parameter in command.params
            for option in parameter.opts
            if option[0] == "-"
        )


def _json_keys(folder):
    (folder / "app.prom").write_text("items_total 1\n")
    (folder / "c.toml").write_text(THROUGHPUT)
    commands = (
        ("doctor", "--simulate", "web"),
        ("check-config", "--probe", folder / "c.toml"),
        ("simulate", "capped"),
        ("trial", "--simulate", "encode", "--pairs", 3, "--block", "5s"),
        ("calibrate", "--simulate", "web", "--steps", 2, "-o", folder / "power.csv"),
        ("replay", FORMATS / "recording-v1.jsonl"),
        ("restore",),
    )
    for name, *arguments in commands:
        yield from _paths(json.loads(cli("--root", folder, name, "--json", *arguments).stdout), name)


def _status_and_metrics():
    for name in SCENARIOS:
        with simulated(scenario(name)) as (cycle, _, run):
            run(11)
            status = cycle.status()
        yield from _paths(status, "status")
        for metric, labels in re.findall(
            r"(?m)^(dvfsd_\w+)(\{.*\})?", render(status | {"steps": 1, "step_seconds": 1}).decode()
        ):
            yield metric + re.sub(r'(?<!state)(?<!kind)(?<!origin)="[^"]*"', "", labels)


def public_names(folder):
    return sorted({*_library(), *_options(), *_json_keys(folder), *_status_and_metrics()})
