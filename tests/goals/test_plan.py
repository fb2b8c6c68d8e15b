import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.goals._plan import cheapest_mix
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.compare import play_dvfsd
from harness import scenario


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(1, 50)), min_size=1, max_size=8), st.integers(1, 50))
def test_no_way_of_sharing_time_beats_the_cheapest_mix(points, limit):
    cost, use = (np.array(column, dtype=float) for column in zip(*points, strict=True))
    mix = cheapest_mix(cost, use, limit)
    assert mix.of(use) <= max(limit, use.min()) + 1e-9
    shares = np.random.default_rng(0).dirichlet(np.full(len(cost), 0.2), 500)
    assert (shares @ cost >= mix.of(cost) - 1e-9)[shares @ use <= limit].all()


@pytest.mark.parametrize("name", ["web", "bursty", "encode", "mixed", "capped", "late"])
def test_a_policy_gets_at_most_three_writes_a_second(name, monkeypatch):
    bands, apply = [], SimBackend.apply
    monkeypatch.setattr(SimBackend, "apply", lambda self, band, now: bands.append(band) or apply(self, band, now))
    play_dvfsd(scenario(name, seconds=40))
    assert 0 < (np.diff(bands, axis=0) != 0).sum(axis=(0, 1)).max() <= 3 * 40
