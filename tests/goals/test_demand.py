import pytest

from dvfsd_sim.compare import compare
from harness import scenario


@pytest.mark.parametrize("name", ["steady", "bursty"])
def test_the_tail_stays_near_schedutils_for_no_more_energy(name):
    comparison = compare(scenario(name, seconds=40))
    assert comparison.scores["dvfsd"].met
    assert comparison.relative_cost("dvfsd") < 1.005


@pytest.mark.parametrize(("tolerance", "most_cost"), [("5%", 1.005), ("15%", 0.96), ("50%", 0.9)])
def test_on_a_racing_host_the_tolerance_is_kept_and_buys_a_saving(tolerance, most_cost):
    comparison = compare(scenario("racing", seconds=60, keys={"tolerance": tolerance}))
    assert comparison.scores["dvfsd"].met
    assert comparison.relative_cost("dvfsd") < most_cost
