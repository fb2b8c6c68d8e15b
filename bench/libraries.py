"""The parser and the filters, beside the libraries that do the same job."""

import subprocess
import sys
import timeit
from collections.abc import Callable

import filterpy.kalman
import numpy as np
import simdkalman
from prometheus_client.parser import text_string_to_metric_families

from dvfsd.estimation import KalmanFilter
from dvfsd.sources.exposition import Exposition
from dvfsd.sources.selector import Selector


def _best_s(calls: list[Callable[[], object]], number: int) -> list[float]:
    """They take turns, so that a slow spell of the machine falls on all alike."""
    return [
        float(best)
        for best in np.min(
            [[timeit.timeit(call, number=number) / number for call in calls] for _ in range(9)], axis=0
        )
    ]


def parser_speedup() -> float:
    others = "".join(f'other_{k // 100}_total{{path="/item/{k}",code="200"}} {k}\n' for k in range(10_000))
    page, exposition = f"{others}frames_total 7\n", Exposition(Selector("frames_total"), histogram=False)
    data = page.encode()
    theirs, ours = _best_s(
        [lambda: list(text_string_to_metric_families(page)), lambda: exposition.family([data])], 1
    )
    return theirs / ours


def filter_speedups(states: int, observed: int, batch: int = 512) -> tuple[float, float, float]:
    """The batch against filterpy, the batch against simdkalman, and one filter against filterpy."""
    F, H, Q, R = (
        np.eye(states) + np.eye(states, k=1) / 10,
        np.eye(observed, states),
        np.eye(states) / 100,
        np.eye(observed),
    )
    z, zs = np.ones(observed), np.ones((batch, observed))
    theirs = filterpy.kalman.KalmanFilter(states, observed)
    theirs.F, theirs.H, theirs.Q, theirs.R = F, H, Q, R
    one, many = (
        KalmanFilter(np.zeros(shape), np.eye(states), F=F, H=H, Q=Q, R=R) for shape in (states, (batch, states))
    )
    belief = np.zeros((batch, states, 1)), np.tile(np.eye(states), (batch, 1, 1))

    def stepper(kalman: KalmanFilter, measurement: object) -> Callable[[], None]:
        def step() -> None:
            kalman.predict()
            kalman.update(np.asarray(measurement))

        return step

    def simd() -> None:
        simdkalman.primitives.update(*simdkalman.primitives.predict(*belief, F, Q), H, R, zs[:, :, None])

    filterpy_s, one_s, many_s, simd_s = _best_s(
        [stepper(theirs, z), stepper(one, z), stepper(many, zs), simd], 100
    )
    return batch * filterpy_s / many_s, simd_s / many_s, filterpy_s / one_s


def imports_numpy(*arguments: str) -> bool:
    argv = [sys.executable, "-X", "importtime", "-m", "dvfsd", *arguments]
    return "numpy" in subprocess.run(argv, capture_output=True, text=True, check=False).stderr
