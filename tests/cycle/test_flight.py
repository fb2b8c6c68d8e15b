"""The evidence that a program leaves lowered clocks."""

import numpy as np

from dvfsd.cycle.arbitrate.flight import Flight


def step(flight, idle_khz, moved):
    flight.note(np.array([[1e6]]), np.array([[0.0, idle_khz]]))
    flight.update(np.array([[1 - moved, moved]]), np.ones(1), 0.1, review=False)


def flees(tempted_steps, untempted_steps):
    flight = Flight()
    flight.regroup(np.array([-1]))
    for _ in range(20):
        for idle_khz in [1e6] * untempted_steps + [3e6] * tempted_steps:
            step(flight, idle_khz, 0.0)
        step(flight, 3e6, 0.5)
    return flight.fleeing[0]


def test_only_a_step_with_a_faster_idle_clock_is_a_chance_that_was_let_pass():
    assert flees(tempted_steps=0, untempted_steps=9)
    assert not flees(tempted_steps=9, untempted_steps=0)
