"""dvfsd and its rivals on a shared host, where every program is judged: by its goal, or as a bystander."""

from bisect import bisect_left
from dataclasses import replace

from dvfsd.core.means import STEERS
from dvfsd.goals import GoalSpec
from dvfsd_sim.compare import Comparison, play_dvfsd, play_rival, work_ratio
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.outcome import of_simulation
from dvfsd_sim.plant import Plant
from dvfsd_sim.scenario import Program, Scenario
from dvfsd_sim.score import Score, score
from dvfsd_sim.shared import SharedPlant, Tenant, make_plant

ON_CPUS, BY_CLOCKS = "goals on cpus", 'steer = "clocks"'
_BYSTANDER_PERCENT = 2.0


class _FixedForEach:
    """Knows where each thread is, and gives it its program's level. A program without one has the top."""

    period_s = 0.1

    def __init__(self, levels: dict[str, int]) -> None:
        self._levels = levels

    def __call__(self, plant: Plant) -> list[int]:
        levels = [0] * len(plant.domains)
        for tenant in _tenants(plant):
            for cpu in tenant.cpus:
                levels[cpu] = self._levels.get(tenant.program.name, plant.domains[cpu].top)
        return levels


def compare_shared(scenario: Scenario, seed: int = 0) -> Comparison:
    plant, timeline = play_dvfsd(scenario, seed)
    plants = {"dvfsd": plant}
    for name in dict.fromkeys((scenario.governor, "performance", "schedutil")):
        plants[name] = make_plant(scenario, seed, scored=True).play(KERNEL_GOVERNORS[name](), scenario.duration_s)
    host, config = plants[scenario.governor], scenario.config()
    on_cpus = replace(config, workloads=tuple(replace(workload, unit=None) for workload in config.workloads))
    plants[ON_CPUS] = play_dvfsd(scenario, seed, on_cpus)[0]
    if any(STEERS[workload.steer or config.steer] for workload in config.workloads):
        workloads = tuple(replace(workload, steer="clocks") for workload in config.workloads)
        plants[BY_CLOCKS] = play_dvfsd(scenario, seed, replace(config, workloads=workloads))[0]
    if not _cap(scenario):
        plants["best fixed"] = _best_fixed(scenario, seed, host)
    promises = {name: promises_of(each, host) for name, each in plants.items()}
    scores = {name: _summed(each) for name, each in promises.items()}
    first = next((k for k, program in enumerate(scenario.programs) if program.workload), 0)
    goal, met = _goal(scenario.programs[first]), scores["dvfsd"].met
    outcome = of_simulation(goal, _tenants(plant)[first], _tenants(host)[first], met=met)
    least_work = min(map(work_ratio, _tenants(plant), _tenants(host)))
    return Comparison(scenario, scores, timeline, goal, outcome, least_work, promises)


def promises_of(plant: Plant, host: Plant) -> dict[str, Score]:
    """By program. `host` is the same run under the host's own governor."""
    scenario, scores = plant.scenario, {}
    highest = max(program.priority for program in scenario.programs)
    if cap := _cap(scenario):
        scores["the cap"] = score(plant, cap, host)
    for tenant, alone in zip(_tenants(plant), _tenants(host), strict=True):
        program = tenant.program
        result = score(tenant, _goal(program), alone)
        if cap and (program.priority < highest or not program.workload):
            result = result._replace(allowed=float("inf"))
        elif program.load.job_rate and not program.workload:
            rest = scenario.workload.aim.goal.options.get("tolerance", 0.0) * (not scenario.workload.unit)
            result = result._replace(allowed=max(_BYSTANDER_PERCENT, 100 * rest))
        scores[program.name] = result
    return scores


def _summed(promises: dict[str, Score]) -> Score:
    watts = next(iter(promises.values())).watts
    return Score(watts, watts, "power", sum(not each.met for each in promises.values()), "promises broken", 0.0)


def _best_fixed(scenario: Scenario, seed: int, host: Plant) -> Plant:
    levels: dict[str, int] = {}

    def run(more: dict[str, int]) -> Plant:
        return play_rival(scenario, seed, lambda _: _FixedForEach(levels | more))

    def lowest(name: str) -> int:
        steps = range(host.domains[0].top)
        return bisect_left(steps, True, key=lambda level: promises_of(run({name: level}), host)[name].met)

    for program in scenario.programs:
        levels |= {program.name: lowest(program.name)} if program.workload else {}
    return run({})


def _cap(scenario: Scenario) -> GoalSpec | None:
    goal = scenario.workload.aim.goal
    return goal if goal.name == "power" else None


def _goal(program: Program) -> GoalSpec:
    """With none, a job is judged by its speed and a service by its tail, as under the default goal."""
    return program.workload.aim.goal if program.workload else GoalSpec()


def _tenants(plant: Plant) -> list[Tenant]:
    assert isinstance(plant, SharedPlant)
    return plant.tenants
