"""Halves and doubles each named number of the controller, and prints what that does in the simulator.

A number that changes nothing is either dead, or is there for a case that these scenarios lack.
"""

import ast
import multiprocessing
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parents[1] / "dvfsd"
_FOLDERS, _DURATION_S = ("goals", "beliefs", "cycle/caps", "cycle/place", "cycle/plan"), 60
_SERVICES = "web", "phone", "racing"
# The scenarios that a file's numbers act on, by a part of its path.
_SCENARIOS = {
    ("cycle/place",): ("shared", "fleeing"),
    ("cycle/caps",): ("capped", "late"),
    ("service", "latency", "demand", "error_budget", "load", "host_clock", "tail"): _SERVICES,
    ("balance", "variogram", "queueing", "request_time", "latencies"): _SERVICES,
    ("throughput", "supply", "rate"): ("encode", "polled", "memory"),
    ("slowdown", "speeds", "time_budget", "phases"): ("phased", "mixed", "cliff"),
    ("",): ("web", "encode", "mixed", "capped"),
}


class Number(NamedTuple):
    path: str
    name: str
    node: ast.Constant

    @property
    def scenarios(self) -> tuple[str, ...]:
        return next(names for parts, names in _SCENARIOS.items() if any(part in self.path for part in parts))


def numbers() -> Iterator[Number]:
    for path in sorted(path for folder in _FOLDERS for path in (_PACKAGE / folder).glob("*.py")):
        for line in ast.parse(path.read_text()).body:
            if isinstance(line, ast.Assign):
                names, values = (getattr(part, "elts", [part]) for part in (line.targets[0], line.value))
                for name, value in zip(names, values, strict=False):
                    if isinstance(value, ast.Constant) and isinstance(value.value, int | float):
                        yield Number(str(path.relative_to(_PACKAGE)), ast.unparse(name), value)


def play(job: tuple[Number, float]) -> list[tuple[float, bool]]:
    """Each scenario's cost, and whether its goal was met. Runs in a new process, on an altered copy."""
    (path, _, node), factor = job
    assert isinstance(node.value, int | float)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(shutil.copytree(_PACKAGE, Path(folder, "dvfsd"))) / path
        lines = file.read_bytes().splitlines(keepends=True)
        line, value = lines[node.lineno - 1], type(node.value)(node.value * factor)
        lines[node.lineno - 1] = line[: node.col_offset] + repr(value).encode() + line[node.end_col_offset :]
        file.write_bytes(b"".join(lines))
        sys.path.insert(0, folder)
        return [_cost(name) for name in job[0].scenarios]


def _cost(name: str) -> tuple[float, bool]:
    from dvfsd_sim.compare import play_dvfsd, play_rival
    from dvfsd_sim.kernel import KERNEL_GOVERNORS
    from dvfsd_sim.scenario import load_scenario
    from dvfsd_sim.score import score

    scenario = replace(load_scenario(name), duration_s=_DURATION_S)
    plant = play_dvfsd(scenario)[0]
    if scenario.programs:
        return plant.joules, True
    host = play_rival(scenario, 0, lambda _: KERNEL_GOVERNORS[scenario.governor]())
    result = score(plant, scenario.workload.aim.goal, host)
    return result.cost, result.met


def main() -> None:
    chosen = [number for number in numbers() if not sys.argv[1:] or any(part in number.path for part in sys.argv)]
    print("| Number | Value | Largest change of cost, halved | Doubled |\n| --- | --- | --- | --- |")
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        usual = {n.scenarios: pool.apply_async(play, [(n, 1)]) for n in {n.scenarios: n for n in chosen}.values()}
        runs = pool.imap(play, [(number, factor) for number in chosen for factor in (0.5, 2)])
        for number in chosen:
            before, cells = usual[number.scenarios].get(), []
            for _ in range(2):
                try:
                    pairs = list(zip(before, next(runs), strict=True))
                except Exception as error:
                    cells.append(type(error).__name__)
                    continue
                change = max((new / old - 1 for (old, _), (new, _) in pairs), key=abs)
                lost = any(was and not now for (_, was), (_, now) in pairs)
                cells.append((f"{100 * change:+.1f} %" if change else "none") + ", goal missed" * lost)
            print("|", " | ".join([f"{number.path} {number.name}", ast.unparse(number.node), *cells]), "|")


if __name__ == "__main__":
    main()
