"""What the daemon needs of a host. Linux and the simulator both provide it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from dvfsd.core.arrays import Array
from dvfsd.core.logs import Problems
from dvfsd.core.program import Programs
from dvfsd.core.readings import (
    CpuCounters,
    PlatformEnergy,
    PowerTable,
    Restraint,
    RunQueues,
    Sample,
    Sensors,
    Shares,
    Source,
    SourceSpec,
    UncoreState,
)
from dvfsd.core.scheduler import Scheduler
from dvfsd.core.topology import Band, Topology


class Backend(Protocol):
    problems: Problems
    topology: Topology  # replaced, never changed, when the host changes
    cpu_model: str
    simulated: bool
    dry_run: bool
    root: Path  # under which the host's files are
    state_folder: Path | None

    @property
    def programs(self) -> Programs: ...

    @property
    def scheduler(self) -> Scheduler: ...

    def open(self) -> None:
        """Find the policies. Changes no setting, except to undo an earlier crash."""

    def close(self) -> None:
        """Put every setting back."""

    def claim(self, policies: Array, capping: Array | None = None) -> None:
        """Steer the policies in this mask, and give the others back. Those in `capping` have a cap to hold."""

    def sample(self, now: float) -> Sample | None:
        """None when there is nothing trustworthy to compare with, as at the start or after a suspend."""

    def run_queues(self) -> RunQueues | None:
        """As of the last sample. None if the kernel does not count them."""

    def apply(self, band: Band, now: float) -> None: ...

    def apply_uncore(self, ceilings_khz: Mapping[int, float]) -> None:
        """By package. The uncore of any other package is given back."""

    def review(self, now: float) -> None:
        """The slower checks, about once a second. May replace `topology`."""

    def hands_off(self) -> dict[int, str]:
        """Why each policy that cannot be steered just now cannot, by policy number."""

    def restraints(self) -> dict[int, Restraint]:
        """By policy number, for those that have one."""

    def why_above_ceiling(self, index: int) -> str:
        """The likely reason why that policy of the topology runs faster than it was told to."""

    def uncore_states(self) -> list[UncoreState]: ...

    def sensor_mistakes(self, sensors: Sensors) -> list[str]:
        """A name that matches nothing is none, since its driver may be loaded later."""

    def use_sensors(self, sensors: Sensors) -> None: ...

    def metered_packages(self) -> frozenset[int]:
        """May change at a review."""

    def meter_lag_s(self) -> float:
        """How long a change of power takes to show in full."""

    def energy_joules(self, now: float) -> Array:
        """Each package's energy since the last call. NaN where it is not known."""

    def meters_dram(self) -> bool: ...

    def platform_energy(self, now: float) -> PlatformEnergy:
        """Since the last call."""

    def energy_model(self) -> dict[frozenset[int], PowerTable]:
        """The firmware's power tables, by the CPUs that they describe."""

    def temperature_celsius(self) -> float | None: ...

    def on_battery(self) -> bool: ...

    def present_cpus(self) -> frozenset[int]: ...

    def open_source(self, spec: SourceSpec, cpus: Sequence[int], shares: Shares | None = None) -> Source:
        """A source that counts on `cpus` gives the workload only its `shares` of that."""

    def open_counters(self, spec: SourceSpec | None, cpus: Sequence[int]) -> CpuCounters:
        """From that page, or else from the PMU."""
