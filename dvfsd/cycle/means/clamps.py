"""The clamp that gives each program its planned speed, and the check that clamps are obeyed."""

import math
from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from dvfsd.beliefs.clamp_gain import ClampGain
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.arrays import Array
from dvfsd.core.horizons import LASTING_S, RECENT_S
from dvfsd.core.program import PlaceKey
from dvfsd.core.timing import Backoff
from dvfsd.core.topology import Topology
from dvfsd.cycle.means.activity import Activity
from dvfsd.cycle.means.room import Room, added_waiting
from dvfsd.cycle.means.runnable import Runnable
from dvfsd.cycle.observe.host import Seen

# The kernel rounds a clock up to a step, so a clamp aims just under the step that is wanted.
_UNDER_THE_STEP = 0.99
# Goals learn what each speed gives. So the gain in use changes only when it is wrong by this factor, which is
# half way between the gains of known kernels.
_WRONG_GAIN = 1.12
# No kernel adds this much. Work that runs at the top step whatever its clamp soon shows a gain beyond it.
_MOST_GAIN = 1.5
# A clamp above this speed is too near the top to tell whether it is obeyed.
_MOST_VERIFIABLE_SPEED = 0.9
# Those that `least_speeds` tries. At the largest, only programs that are almost CPU-bound stay clamped.
_SCALES = [0.0, *np.linspace(0.3, 1.0, 29).tolist(), 1.25, 1.5, 2.0]


class Clamps:
    def __init__(self, topology: Topology, expected_gain: float) -> None:
        self._topology, self._expected_gain = topology, expected_gain
        # A clamp is a share of the hardware's highest clock, which a limit or a switch may put out of reach.
        tops = (each.steps_khz[-1] / max(each.hardware_max_khz, each.steps_khz[-1]) for each in topology.policies)
        self._top_share = next(tops, 1.0)
        self._is_uniform = len({policy.capacity for policy in topology.policies}) <= 1
        # The kernel begins to heed clamps at the first write since it booted, and a thread that is running then is
        # not clamped until it has slept or moved. So the first failure is tried again soon, and later ones seldom.
        self._retry = Backoff(RECENT_S, 100 * LASTING_S, factor=LASTING_S / RECENT_S)
        self._sums = np.zeros(5)  # over the steps: seconds, and the four figures of `ClampGain.update`
        self.gain, self._belief = expected_gain, ClampGain(expected_gain)

    def obstacle(self, now: float) -> str:
        if not self._is_uniform:
            return "its CPUs differ in capacity, so a clamp would give each kind another speed"
        return "" if self._retry.over(now) else "the delivered clock did not follow the clamp"

    def clamp_for(self, speed: float) -> float:
        return _UNDER_THE_STEP * speed * self._top_share / self.gain

    def add(self, seen: Seen, speeds: Mapping[PlaceKey, float]) -> None:
        """At each step, with the speeds that the clamps in force were meant to give."""
        presence, sample = seen.presence, seen.sample
        if not presence or np.count_nonzero(seen.in_force.ceiling_khz < self._topology.top_khz):
            return
        cpus = presence.cpus.tolist()
        verifiable = [
            (cpus[presence.rows[key]], speed) for key, speed in speeds.items() if speed < _MOST_VERIFIABLE_SPEED
        ]
        if clamped_cpus := sum(each for each, _ in verifiable):
            clamps = sum(each * speed for each, speed in verifiable) * _UNDER_THE_STEP / self.gain
            other_cpus = float(np.add.reduce(sample.busy)) - clamped_cpus
            figures = 1.0, sample.busy.dot(seen.clocks), clamped_cpus, clamps, other_cpus
            self._sums += np.multiply(figures, sample.seconds)

    def review(self, now: float) -> bool:
        """Returns whether clamps have just been found not to be obeyed."""
        (seconds, *sums), self._sums = self._sums.tolist(), np.zeros(5)
        if not seconds:
            return False
        work_cpus, clamped_cpus, clamps, other_cpus = (each / seconds for each in sums)
        self._belief.update(seconds, work_cpus, clamped_cpus, clamps / clamped_cpus, max(other_cpus, 0.0))
        gain, deviation = self._belief.estimate
        # A governor may run light work below its clamp, but no kernel gives less than a clamp allows.
        gain = max(gain, 1.0)
        if gain - SURPRISE * deviation > _MOST_GAIN:
            self._retry.begin(now)
            self.gain, self._belief = self._expected_gain, ClampGain(self._expected_gain)
            return True
        if abs(gain - self.gain) > SURPRISE * deviation and abs(math.log(gain / self.gain)) > math.log(
            _WRONG_GAIN
        ):
            self.gain = gain
        return False


def least_speeds(room: Room, programs: list[tuple[Activity, float]], now: float) -> list[float]:
    """Each program's lowest speed that does not make others wait for a CPU. Each is given with its planned speed.

    At a speed s, work costs about s² in energy, and its bursty share e holds CPUs for e / s. Spare CPUs therefore
    save most when each program's s is in proportion to the cube root of its e. The least such scale is taken.
    """
    bursty, cpus, work_cpus, planned = np.array(
        [(each.load.bursty, each.load.cpus, each.at_top.bursty, speed) for each, speed in programs]
    ).T
    proportions = np.cbrt(bursty / (cpus + 1e-9))
    others, count = room.load.minus(Runnable(0.0, float(bursty.sum()))), len(room.shared)
    usual = others.plus(Runnable(0.0, float(work_cpus.sum()))).waiting(count)

    def at(scale: float) -> Array:
        speeds: Array = np.minimum(scale * proportions, 1.0)
        return speeds

    def is_harmless(scale: float) -> bool:
        load = others.plus(Runnable(0.0, float(work_cpus.dot(1 / np.maximum(planned, at(scale))))))
        return added_waiting(load.waiting(count), usual) <= room.plannable_waiting

    first = len(_SCALES) - 1 if room.is_backing_off(now) else bisect_left(_SCALES[:-1], True, key=is_harmless)
    least: list[float] = at(_SCALES[first]).round(2).tolist()
    return least
