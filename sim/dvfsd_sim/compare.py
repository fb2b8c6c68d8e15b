"""dvfsd and its rivals on one scenario."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dvfsd.analysis.outcome import Outcome
from dvfsd.analysis.timeline import Timeline
from dvfsd.config import Config
from dvfsd.daemon import Cycle
from dvfsd.goals import GoalSpec
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.kernel import KERNEL_GOVERNORS, Fixed
from dvfsd_sim.oracle import JobOracle, ProgramsOracle, RequestOracle
from dvfsd_sim.outcome import of_simulation
from dvfsd_sim.plant import Books, Governor, Plant
from dvfsd_sim.published import Pegasus, Poet
from dvfsd_sim.scenario import Scenario
from dvfsd_sim.score import Score, score
from dvfsd_sim.shared import make_plant

RIVALS = (*KERNEL_GOVERNORS, "POET", "PEGASUS", "best fixed", "oracle")
_ORACLE_MARGINS = np.linspace(-0.3, 0.96, 64).tolist()


class Comparison(NamedTuple):
    scenario: Scenario
    scores: dict[str, Score]  # by governor, dvfsd first
    timeline: Timeline
    goal: GoalSpec
    outcome: Outcome
    work_ratio: float  # dvfsd's against the host's. On a shared host, the lowest of any program
    promises: Mapping[str, dict[str, Score]] = {}  # on a shared host: by governor, and then by program

    def relative_cost(self, name: str) -> float:
        """Against the host as it was found."""
        return self.scores[name].cost / self.scores[self.scenario.governor].cost


def play_dvfsd(scenario: Scenario, seed: int = 0, config: Config | None = None) -> tuple[Plant, Timeline]:
    """The real control cycle, on a virtual clock."""
    backend, timeline, now = SimBackend(scenario, seed, scored=True), Timeline(), 0.0
    plant = backend.plant
    with Cycle(config or scenario.config(), backend, seed) as cycle:
        while True:
            wake = cycle.step(now)
            timeline.add(cycle, {} if scenario.programs else _truth(plant))
            if now >= scenario.duration_s:
                timeline.note_programs(cycle)
                return plant, timeline
            now = round(min(wake, scenario.duration_s), 6)
            # A last step that is too short to sample would leave the run unfinished.
            now = scenario.duration_s if scenario.duration_s - now < 0.02 else now


def play_rival(scenario: Scenario, seed: int, governor: Callable[[Plant], Governor]) -> Plant:
    plant = make_plant(scenario, seed, scored=True)
    return plant.play(governor(plant), scenario.duration_s)


def request_oracle(scenario: Scenario, seed: int, goal: GoalSpec, host: Plant) -> Score:
    """With the least margin that meets the goal."""

    def judged(margin: float) -> Score:
        return score(play_rival(scenario, seed, lambda _: RequestOracle(margin)), goal, host)

    return judged(_ORACLE_MARGINS[bisect_left(_ORACLE_MARGINS[:-1], True, key=lambda margin: judged(margin).met)])


def compare(scenario: Scenario, seed: int = 0) -> Comparison:
    workload = scenario.workload
    goal = (workload.battery_aim if scenario.on_battery and workload.battery_aim else workload.aim).goal
    reference = play_rival(scenario, seed, lambda _: KERNEL_GOVERNORS[scenario.governor]())

    def judged(governor: Callable[[Plant], Governor]) -> Score:
        return score(play_rival(scenario, seed, governor), goal, reference)

    def ready_made(governor: Governor) -> Score:
        return judged(lambda _: governor)

    plant, timeline = play_dvfsd(scenario, seed)
    scores = {"dvfsd": score(plant, goal, reference)}
    for name, make in KERNEL_GOVERNORS.items():
        scores[name] = score(reference, goal, reference) if name == scenario.governor else ready_made(make())
    target = goal.target or 0.0
    if goal.name == "throughput":
        scores["POET"] = judged(lambda plant: Poet(plant, target))
    if goal.name == "latency":
        scores["PEGASUS"] = judged(lambda plant: Pegasus(plant, target, goal.options["quantile"]))

    shares = {khz / domain.khz[-1] for domain in plant.domains for khz in domain.khz}
    fixed = [ready_made(Fixed(share)) for share in sorted(shares)]
    scores["best fixed"] = min(fixed, key=lambda run: (0, run.cost) if run.met else (1, run.miss))
    if scenario.load.programs and goal.name == "slowdown":
        scores["oracle"] = judged(lambda plant: ProgramsOracle(goal, plant))
    elif scenario.load.job_rate:
        scores["oracle"] = ready_made(JobOracle(goal, with_uncore=workload.uncore))
    elif goal.name != "power":
        scores["oracle"] = request_oracle(scenario, seed, goal, reference)
    return Comparison(
        scenario,
        scores,
        timeline,
        goal,
        of_simulation(goal, plant, reference, met=scores["dvfsd"].met),
        work_ratio(plant, reference),
    )


def work_ratio(ours: Books, hosts: Books) -> float:
    return ours.app.done / max(hosts.app.done, 1e-9)


def share_held(timeline: Timeline, estimate: str) -> float:
    """How often the truth lay within two standard deviations of the estimate, once there was one."""
    columns = timeline.columns()
    value, truth, deviation = (columns[estimate + end] for end in ("", "_truth", "_stddev"))
    return float((abs(value - truth) <= 2 * deviation)[np.isfinite(value)].mean())


def _truth(plant: Plant) -> dict[str, float]:
    """The true values of what the daemon estimates."""
    slot = max(int(plant.now * 10 - 0.5), 0)
    level, load = plant.work.second(slot // 10).levels[slot % 10], plant.scenario.load
    if not load.job_rate:
        # Cycles are counted busy even while they wait for memory, so the need depends on the step.
        cycles = [d.khz[d.level] / d.khz[-1] * d.capacity / d.speeds[d.level] for d in plant.domains]
        return {"demand": level * load.peak * sum(cycles) / len(cycles)}
    return {"top_rate_per_second": load.job_rate / level}
