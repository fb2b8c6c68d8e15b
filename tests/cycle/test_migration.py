"""The evidence that a program leaves lowered clocks."""

import numpy as np

from dvfsd.cycle.place.migration import Migration


def step(migration, idle_khz, moved):
    here = np.array([[True, False]])
    migration.note(np.array([1e6, idle_khz]), here, np.full((1, 2), 1e6), ~here)
    migration.update(np.array([[1 - moved, moved]]), np.ones(1), 0.1, review=False)


def migrates(tempted_steps, untempted_steps):
    migration = Migration(1)
    for _ in range(20):
        for idle_khz in [1e6] * untempted_steps + [3e6] * tempted_steps:
            step(migration, idle_khz, 0.0)
        step(migration, 3e6, 0.5)
    return migration.migrating[0]


def test_only_a_step_with_a_faster_idle_clock_is_a_chance_that_was_let_pass():
    assert migrates(tempted_steps=0, untempted_steps=9)
    assert not migrates(tempted_steps=9, untempted_steps=0)
