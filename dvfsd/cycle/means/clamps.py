"""The clamp that gives each program its planned speed, and the check that clamps are obeyed."""

import math
from collections.abc import Mapping

import numpy as np

from dvfsd.beliefs.clamp_gain import ClampGain
from dvfsd.beliefs.noise import SURPRISE
from dvfsd.core.horizons import LASTING_S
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
_TELLING_SPEED = 0.9
# A program with less than this share of its load random holds its CPUs about as long at any speed.
_ELASTIC_SHARE = 0.2
# The speeds that are tried as the least for all that share some CPUs.
_LEAST_SPEEDS = np.linspace(0.3, 1.0, 15).tolist()


class Clamps:
    def __init__(self, topology: Topology, expected_gain: float) -> None:
        self._topology, self._expected_gain = topology, expected_gain
        policy = topology.policies[0]
        # A clamp is a share of the hardware's highest clock, which a limit or a switch may put out of reach.
        self._top_share = policy.steps_khz[-1] / max(policy.hardware_max_khz, policy.steps_khz[-1])
        self._is_uniform = len({policy.capacity for policy in topology.policies}) == 1
        self._retry = Backoff(LASTING_S, 100 * LASTING_S)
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
        telling = [(cpus[presence.rows[key]], speed) for key, speed in speeds.items() if speed < _TELLING_SPEED]
        if clamped_cpus := sum(each for each, _ in telling):
            clamps = sum(each * speed for each, speed in telling) * _UNDER_THE_STEP / self.gain
            other_cpus = float(np.add.reduce(sample.busy)) - clamped_cpus
            figures = 1.0, sample.busy.dot(seen.clocks), clamped_cpus, clamps, other_cpus
            self._sums += np.multiply(figures, sample.seconds)

    def review(self, now: float) -> None:
        (seconds, *sums), self._sums = self._sums.tolist(), np.zeros(5)
        if not seconds:
            return
        work_cpus, clamped_cpus, clamps, other_cpus = (each / seconds for each in sums)
        self._belief.update(seconds, work_cpus, clamped_cpus, clamps / clamped_cpus, max(other_cpus, 0.0))
        gain, deviation = self._belief.estimate
        # A governor may run light work below its clamp, but no kernel gives less than a clamp allows.
        gain = max(gain, 1.0)
        if gain - SURPRISE * deviation > _MOST_GAIN:
            self._retry.begin(now)
            self.gain, self._belief = self._expected_gain, ClampGain(self._expected_gain)
        elif abs(gain - self.gain) > SURPRISE * deviation and abs(math.log(gain / self.gain)) > math.log(
            _WRONG_GAIN
        ):
            self.gain = gain


def is_elastic(activity: Activity) -> bool:
    """Whether it holds its CPUs for longer when it is slowed."""
    return activity.load.random > _ELASTIC_SHARE * activity.load.cpus


def least_speed(room: Room, elastic: list[tuple[Activity, float]], now: float) -> float:
    """Below which these programs, each with its planned speed, would keep others waiting for the room's CPUs."""
    if room.is_resting(now):
        return 1.0
    rest, cpus = room.load.minus(Runnable(0.0, sum(each.load.random for each, _ in elastic))), len(room.shared)
    work_cpus, speeds = np.array([(each.at_top.random, speed) for each, speed in elastic]).T
    usual = rest.plus(Runnable(0.0, float(work_cpus.sum()))).waiting(cpus)
    for least in (0.0, *_LEAST_SPEEDS):
        load = rest.plus(Runnable(0.0, float(work_cpus.dot(1 / np.maximum(speeds, least)))))
        if added_waiting(load.waiting(cpus - room.spare_cpus / 2), usual) <= room.allowed_waiting:
            return least
    return 1.0
