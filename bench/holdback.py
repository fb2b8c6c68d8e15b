"""Whether the holdback's interval holds the true saving, which the simulator can find by running twice."""

from dataclasses import replace
from typing import NamedTuple

from dvfsd.cli._goal_options import workload_from
from dvfsd.daemon import Cycle
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.plant import Plant
from dvfsd_sim.scenario import Scenario, load_scenario

SHARE, DAY_S = 0.2, 130


class Measured(NamedTuple):
    low_watts: float
    high_watts: float
    true_watts: float

    @property
    def holds(self) -> bool:
        return self.low_watts <= self.true_watts <= self.high_watts


def swinging() -> Scenario:
    """A service on a racing host, whose load swings sevenfold and back in a few blocks' time."""
    racing = load_scenario("racing")
    # A wide tolerance gives a saving that the interval could miss.
    workload = workload_from({"tolerance": "100%"}, simulated=True)
    return replace(
        racing, duration_s=DAY_S, workload=workload, load=replace(racing.load, request_s=0.02, peak=0.35)
    )


def measure(seed: int, days: int, *, placebo: bool = False) -> Measured:
    scenario, seconds = swinging(), days * DAY_S

    def run(holdback: float) -> tuple[float, Cycle]:
        backend, now = SimBackend(scenario, seed, dry_run=placebo), 0.0
        with Cycle(replace(scenario.config(), holdback=holdback), backend, seed) as cycle:
            while now < seconds:
                now = cycle.step(now)
        return backend.plant.joules / backend.plant.now, cycle

    watts = run(SHARE)[1].status()["saving"]["watts"]
    host = Plant(scenario, seed).play(KERNEL_GOVERNORS[scenario.governor](), seconds)
    return Measured(watts["low"], watts["high"], 0.0 if placebo else host.joules / seconds - run(0.0)[0])
