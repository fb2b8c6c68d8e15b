"""A tree with cgroups and threads, whose programs respond to the limits of the CPUs that they are on."""

import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from fake_linux.tree import CPU, TOP_KHZ, TOP_RATE, Tree, latency_page


@dataclass
class Program:
    """Its items are counted in NAME.prom, where NAME is the last part of its cgroup's path."""

    path: str
    cpus: list[int]  # each thread's, which may be changed at any time
    duty: float  # the share of the time that each thread runs; for a service, at the top step
    serves: bool = False  # its work is fixed, so it runs longer at a lower clock. Its page also has a histogram
    tids: list[int] = field(default_factory=list)  # none, if they all end before they can be seen
    run_s: float = 0.0  # of each thread
    items: float = 0.0
    throttled: int = 0


class SharedTree(Tree):
    def __init__(self, root: Path, cpus: int, *, layout: str = "unified", **options: Any) -> None:
        self.programs: dict[str, Program] = {}
        self._tids, self._usage_s = count(1000), Counter[str]()
        super().__init__(root, [[cpu] for cpu in range(cpus)], governor="performance", **options)
        self.cgroups = {"unified": "sys/fs/cgroup", "hybrid": "sys/fs/cgroup/unified"}.get(
            layout, "sys/fs/cgroup/systemd"
        )
        for name in ("cgroup.procs", *["cgroup.controllers"] * (layout != "version 1")):
            self.put(f"{self.cgroups}/{name}", "")

    def start(
        self, path: str, cpus: Sequence[int], *, duty: float = 1.0, visible: bool = True, serves: bool = False
    ) -> Program:
        """A path with no folder is that of a system unit."""
        name, path = path.rpartition("/")[2], path if "/" in path else f"system.slice/{path}"
        self.programs[name] = program = Program(
            path, list(cpus), duty, serves, [next(self._tids) for _ in cpus if visible]
        )
        for folder in _lineage(path):
            self.put(f"{self.cgroups}/{folder}/cgroup.procs", "")
        self.put(f"{self.cgroups}/{path}/cgroup.threads", "\n".join(map(str, program.tids)))
        self._publish([program])
        return program

    def stop(self, name: str) -> None:
        program = self.programs.pop(name)
        del self._usage_s[program.path]
        for folder in (f"{self.cgroups}/{program.path}", *(f"proc/{tid}" for tid in program.tids)):
            shutil.rmtree(self.root / folder)

    def tie(self, *cpus: int) -> None:
        """As the threads of one core."""
        for cpu in cpus:
            self.put(f"{CPU}/cpu{cpu}/topology/thread_siblings_list", ",".join(map(str, cpus)))

    def ceilings_khz(self) -> list[int]:
        return [self.limits(number)[1] for number in self.policies]

    def choose(self, number: int, wanted_khz: float, low: int, high: int) -> float:
        return high

    def advance(self, seconds: float, load: float | Sequence[float] = 0.0) -> None:
        """The programs are the whole load. Those on one CPU must not need more than all its time."""
        shares, needs = [khz / TOP_KHZ for khz in self.ceilings_khz()], [0.0] * len(self.policies)
        for program in self.programs.values():
            duty = min(program.duty / shares[program.cpus[0]], 1.0) if program.serves else program.duty
            busy_s = duty * seconds
            program.run_s += busy_s
            if duty < 1 and not program.serves:
                program.throttled += 1
            for cpu in program.cpus:
                needs[cpu] += duty * shares[cpu]
                program.items += TOP_RATE * busy_s * shares[cpu] / len(program.cpus)
            self._usage_s.update(dict.fromkeys(_lineage(program.path), busy_s * len(program.cpus)))
        super().advance(seconds, needs)
        self._publish(list(self.programs.values()))

    def _publish(self, programs: list[Program]) -> None:
        throttled = {program.path: program.throttled for program in programs}
        for folder in {folder for path in throttled for folder in _lineage(path)}:
            figures = f"usage_usec {int(1e6 * self._usage_s[folder])}\nnr_throttled {throttled.get(folder, 0)}"
            self.put(f"{self.cgroups}/{folder}/cpu.stat", figures)
        for program in programs:
            page = f"items_total {int(program.items)}"
            if program.serves:
                page += f"\n{latency_page(program.items)}"
            self.put(f"{program.path.rpartition('/')[2]}.prom", page)
            for tid, cpu in zip(program.tids, program.cpus, strict=False):
                self.put(f"proc/{tid}/task/{tid}/schedstat", f"{int(1e9 * program.run_s)} 0 0")
                self.put(f"proc/{tid}/task/{tid}/stat", f"{tid} (a) b (c) R{' 0' * 35} {cpu} 0 0")


def _lineage(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[: depth + 1]) for depth in range(len(parts))]
