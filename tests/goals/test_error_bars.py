"""In closed loop, two standard deviations hold the truth about 95 % of the time, and are no wider than needed."""

import numpy as np
import pytest

from dvfsd_sim.compare import play_dvfsd, share_held
from harness import scenario


@pytest.mark.parametrize(
    ("name", "estimate"),
    [("racing", "demand"), ("bursty", "demand"), ("web", "demand"), ("encode", "top_rate_per_second")],
)
def test_two_deviations_hold_the_truth(name, estimate):
    timeline = play_dvfsd(scenario(name, seconds=80))[1]
    columns = timeline.columns()
    error = np.sqrt(np.nanmean((columns[estimate] - columns[f"{estimate}_truth"]) ** 2))
    assert share_held(timeline, estimate) > 0.88
    assert np.nanmedian(columns[f"{estimate}_stddev"]) < 2.5 * error
