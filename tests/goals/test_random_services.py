"""Services that no default was chosen on."""

import pytest

from bench.random_services import draw
from harness import against_the_host

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(4))
def test_the_promise_of_latency_holds(seed):
    assert against_the_host(draw("latency", seed), seed).score.met


@pytest.mark.parametrize(
    ("seed", "most_energy", "most_ceiling"),
    [(0, 1.005, 0.993), (1, 0.99, 0.98), (2, 0.985, 0.9), (3, 1.005, 0.96)],
)
def test_the_promise_of_demand_holds_under_a_lower_ceiling(seed, most_energy, most_ceiling):
    result = against_the_host(draw("demand", seed), seed)
    assert result.energy < most_energy
    assert result.ceiling < most_ceiling
    assert result.score.met
