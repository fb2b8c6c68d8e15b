import pytest

from bench.random_services import draw
from dvfsd_sim.compare import play_dvfsd, play_rival
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.score import score


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("goal", ["latency", "demand"])
def test_the_promise_holds_on_a_service_that_no_default_was_chosen_on(goal, seed):
    scenario = draw(goal, seed)
    host = play_rival(scenario, seed, lambda _: KERNEL_GOVERNORS[scenario.governor]())
    assert score(play_dvfsd(scenario, seed)[0], scenario.workload.aim.goal, host).met
