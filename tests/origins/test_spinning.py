"""Ranks that spin at a barrier. Spinning counts as instructions, and is no progress."""

import numpy as np
import pytest

from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ
from tenancy import job_lines, serving, slurm_script, start_job

CONFIG = '[slurm]\n[counters]\nsource = "ranks.prom"\n'


class Ranks(SharedTree):
    """Each role has its time at the top step, the share of that which waits for memory, and its IPC there."""

    def __init__(self, root, roles, spin_ipc, rotating):
        self.top_s, self.stall, self.ipc = np.array(roles, dtype=float).T
        self.spin_ipc, self.turns = spin_ipc, range(len(roles) if rotating else 1)
        self.counts, self.progress_s, self.chance = np.zeros((3, len(roles))), 0.0, np.random.default_rng(0)
        super().__init__(root, len(roles) + 1, rapl=True)

    def advance(self, seconds, load=0.0):
        speeds = np.array(self.ceilings_khz()[: len(self.top_s)]) / TOP_KHZ
        total_s, instructions, misses = 0.0, 0.0, 0.0
        for turn in self.turns:
            top_s, stall, ipc = (np.roll(values, turn) for values in (self.top_s, self.stall, self.ipc))
            own_s = top_s * ((1 - stall) / speeds + stall)
            total_s += own_s.max()
            instructions += top_s * ipc + self.spin_ipc * speeds * (own_s.max() - own_s)
            misses += top_s * stall * 0.005
        noise = 1 + 0.003 * self.chance.standard_normal(self.counts.shape) * [[1], [0], [3]]
        self.counts += 1e3 * TOP_KHZ * seconds * noise * [instructions / total_s, speeds, misses / total_s]
        self.progress_s += seconds * len(self.turns) * self.top_s.max() / total_s
        names = ("instructions", "cpucycles", "cache_misses")
        lines = (
            f'node_perf_{name}_total{{cpu="{cpu}"}} {count:.0f}'
            for name, row in zip(names, self.counts, strict=True)
            for cpu, count in enumerate(row)
        )
        self.put("ranks.prom", "\n".join(lines))
        super().advance(seconds)


ALIKE = [(1.0, 0.6, 1.0), (0.8, 0.6, 1.0), (0.7, 0.6, 1.0)]
UNALIKE = [(1.0, 0.0, 2.0), (1.0, 0.8, 0.6), (1.0, 0.8, 0.6)]
ALIKE_IN_IPC = [(1.0, 0.1, 1.0), (1.0, 0.8, 1.0), (0.95, 0.8, 1.0)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("roles", "spin_ipc", "rotating", "least"),
    [
        (ALIKE, 2.5, False, 1.02),
        (ALIKE, 0.1, True, 1.03),
        (UNALIKE, 2.5, False, 1.02),
        (ALIKE_IN_IPC, 2.5, False, 1.02),
        (UNALIKE, 0.1, True, 1.02),
        (UNALIKE, 2.5, True, 1.02),
    ],
)
def test_a_job_with_spinning_barriers_keeps_its_promise(tmp_path, roles, spin_ipc, rotating, least):
    tree = Ranks(tmp_path, roles, spin_ipc, rotating)
    with serving(tree, CONFIG) as host:
        start_job(tree, 7, range(len(roles)), "dvfsd=slowdown:5%")
        host.run(90)
        slower = tree.now / tree.progress_s
        slurm_script(tmp_path, "epilog", 7)
        host.run(2)
    assert least < slower < 1.053
    assert job_lines(tmp_path)[0]["estimated_slowdown_ratio"] > slower - 1.015
