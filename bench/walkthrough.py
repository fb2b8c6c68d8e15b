"""Prints the figures of the one reading that docs/how-it-works.md follows, and draws its picture."""

import math
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from matplotlib.figure import Figure

from dvfsd.core.arrays import Array
from dvfsd.daemon import Cycle
from dvfsd.estimation._scalar import scalar_update
from dvfsd_sim.backend import SimBackend
from dvfsd_sim.scenario import load_scenario

_PICTURE = Path(__file__).parents[1] / "docs/one-reading.png"
_SETTLED_S, _UNTIL_S, _SHOWN_S = 10.0, 60.0, 4.0


class Correction(NamedTuple):
    """Loads are in CPUs at the top step."""

    predicted: float
    predicted_stddev: float
    reading: float
    reading_stddev: float
    corrected: float
    corrected_stddev: float


class Step(NamedTuple):
    now: float
    busy: list[float]
    clock_ghz: float
    load: float  # as it was read
    correction: Correction | None  # the last that the filter made in this step
    ceiling_ghz: float  # after it


def play() -> list[Step]:
    scenario, steps, corrections, now = load_scenario("web"), [], list[Correction](), 0.0

    def noted(x: Array, P: Array, H: Array, y: float, R: float) -> float:
        level, stddev = float(x[0]), math.sqrt(P[0, 0])
        S = scalar_update(x, P, H, y, R)
        corrections.append(Correction(level, stddev, level + y, math.sqrt(R), float(x[0]), math.sqrt(P[0, 0])))
        return S

    with patch("dvfsd.beliefs.load.scalar_update", noted), Cycle(scenario.config(), SimBackend(scenario)) as cycle:
        while now < _UNTIL_S:
            corrections.clear()
            wake = cycle.step(now)
            if seen := cycle.seen:
                clock_ghz, load = float(seen.sample.khz.mean()) / 1e6, float(seen.sample.busy @ seen.clocks)
                ceiling_ghz = float(cycle.applier.decision.band.ceiling_khz.max()) / 1e6
                last = corrections[-1] if corrections else None
                steps.append(Step(now, seen.sample.busy.round(2).tolist(), clock_ghz, load, last, ceiling_ghz))
            now = round(wake, 6)
    return steps


def followed(steps: list[Step]) -> int:
    """The first step, once the filter has settled, in which a clearly higher reading raised the ceiling."""
    return next(
        k
        for k, step in enumerate(steps)
        if step.now > _SETTLED_S
        and step.correction
        and math.isclose(step.correction.reading, step.load)
        and step.correction.reading > step.correction.predicted + step.correction.reading_stddev / 2
        and step.ceiling_ghz > steps[k - 1].ceiling_ghz
    )


def draw(steps: list[Step], chosen: Step) -> None:
    steps = [step for step in steps if abs(step.now - chosen.now) <= _SHOWN_S]
    turns = [(step.now, step.correction) for step in steps if step.correction]
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    load, ceiling = figure.add_subplot(3, 1, (1, 2)), figure.add_subplot(3, 1, 3)
    load.plot([step.now for step in steps], [step.load for step in steps], ".", color="#9a9a9a", label="readings")
    times, levels, stddevs = zip(*((now, c.corrected, c.corrected_stddev) for now, c in turns), strict=True)
    load.errorbar(times, levels, stddevs, color="#0b6fb8", marker="o", markersize=3, label="estimate ± one σ")
    load.plot(chosen.now, chosen.load, "o", color="#c2410c", label="the reading that is followed")
    load.set(ylabel="load, in CPUs at the top step", xticklabels=[])
    load.legend(frameon=False)
    ceiling.step([step.now for step in steps], [step.ceiling_ghz for step in steps], where="post", color="#0b6fb8")
    ceiling.plot(chosen.now, chosen.ceiling_ghz, "o", color="#c2410c")
    ceiling.set(ylabel="ceiling, GHz", xlabel="simulated seconds")
    figure.savefig(_PICTURE, dpi=100, metadata={"Software": None})


def main() -> None:
    steps = play()
    index = followed(steps)
    print(f"The ceiling was {steps[index - 1].ceiling_ghz} GHz.", steps[index], sep="\n")
    draw(steps, steps[index])


if __name__ == "__main__":
    main()
