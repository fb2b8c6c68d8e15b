"""Shared hosts: each program against its promise, and the error of the split of energy."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from dvfsd.daemon import Cycle
from dvfsd.report.energy import BYSTANDERS, IDLE
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.scenario import load_scenario
from dvfsd_sim.shared import SharedPlant


class Part(NamedTuple):
    """In per cent of the host's energy."""

    true: float
    estimated: float
    by_cpu_time: float


def energy_parts(name: str, seconds: float, seed: int) -> dict[str, Part]:
    """Both splits begin by taking out dvfsd's estimate of the idle energy."""
    scenario = replace(load_scenario(name), duration_s=seconds)
    backend, now = SimBackend(scenario, seed), 0.0
    with Cycle(scenario.config(), backend, seed) as cycle:
        while now < seconds:
            now = cycle.step(now)
        cycle.settle()
        (ledger := cycle.reporter.ledger).settle()
    plant = backend.plant
    assert isinstance(plant, SharedPlant)
    joules, cpu_s = Counter[str](), Counter[str]()
    for tenant in plant.tenants:
        key = tenant.program.name if tenant.program.workload else BYSTANDERS
        joules.update({key: tenant.joules})
        cpu_s.update({key: tenant.cpu_s.sum()})
    active, scale = plant.joules - ledger.joules[IDLE], 100 / plant.joules
    parts: dict[str, tuple[float, float, float]]
    parts = {key: (joules[key], ledger.joules[key], active * cpu_s[key] / cpu_s.total()) for key in joules}
    parts[IDLE] = plant.joules - joules.total(), ledger.joules[IDLE], ledger.joules[IDLE]
    return {key.lstrip("\0"): Part(*(scale * part for part in each)) for key, each in parts.items()}
