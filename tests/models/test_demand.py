import numpy as np
import pytest

from dvfsd.backend import Policy, Sample, Topology
from dvfsd.models.demand import DemandModel

TOP_KHZ = 3_000_000


def test_long_steps_that_average_bursts_away_do_not_erase_the_spread():
    model = DemandModel(Topology([Policy(0, (0,), (0,), 0, (1_000_000, TOP_KHZ), TOP_KHZ, "test")]), 0.1)
    random = np.random.default_rng(0)

    def spread_after(reviews, steps, step_s):
        for _ in range(reviews):
            for _ in range(steps):
                busy = random.normal(0.5, 0.1 * (0.1 / step_s) ** 0.5, 1)
                model.update(Sample(0.0, step_s, busy, np.array([TOP_KHZ])))
            model.review()
        return model.spread[0]

    before = spread_after(60, 10, 0.1)
    assert before == pytest.approx(0.1, rel=0.2)
    # As in a holdback.
    assert spread_after(4, 1, 3.5) == pytest.approx(before, rel=0.1)
