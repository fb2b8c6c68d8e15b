"""Whether a configuration fits this host. Checked before anything is written."""

from collections.abc import Iterator

from dvfsd.config import Config, WorkloadConfig
from dvfsd.core.backend import Backend
from dvfsd.core.errors import ConfigError
from dvfsd.core.units import FREQUENCY_KHZ, show_cpus

# A range that is shown as ending at 3.2 GHz may end at 3,199,998 kHz.
_ROUNDING_KHZ = 5_000


def check_fitness(config: Config, backend: Backend) -> None:
    problems = [
        f"{config.sensors_origin or config.origin}: [sensors]: {text}"
        for text in backend.sensor_mistakes(config.sensors)
    ]
    for number, workload in enumerate(config.workloads, 1):
        place = workload.origin or f"{config.origin}: [[workload]] {number}"
        problems += [f"{place}: {text}" for text in _workload_problems(workload, config, backend)]
    for number, entry in enumerate(config.power, 1):
        place = entry.origin or f"{config.origin}: [[power]] {number}"
        problems += [f"{place}: {text}" for text in _absent_cpus(entry.cpus, backend)]
        tops_khz = [
            p.hardware_max_khz for p in backend.topology.policies if not entry.cpus or entry.cpus & set(p.members)
        ]
        if tops_khz and not 0.5 <= entry.table.khz[-1] / max(tops_khz) <= 2:
            table_top, cpu_top = FREQUENCY_KHZ.show(entry.table.khz[-1]), FREQUENCY_KHZ.show(max(tops_khz))
            ends = f"ends at {table_top} and these CPUs at {cpu_top}"
            problems.append(f"{place}: table: {ends}; measure one here with `dvfsd calibrate`")
    if problems:
        raise ConfigError(problems)


def _absent_cpus(cpus: frozenset[int] | None, backend: Backend) -> Iterator[str]:
    if cpus and (absent := cpus - backend.present_cpus()):
        yield f"cpus: this host has no CPU {show_cpus(absent)}; choose from {show_cpus(backend.present_cpus())}"


def _workload_problems(workload: WorkloadConfig, config: Config, backend: Backend) -> Iterator[str]:
    yield from _absent_cpus(workload.cpus, backend)
    topology = backend.topology
    policies = [p for p, mine in zip(topology.policies, topology.covering(workload.cpus), strict=True) if mine]
    if not policies:
        return
    lowest_khz, highest_khz = min(p.steps_khz[0] for p in policies), max(p.hardware_max_khz for p in policies)
    for aim, table in ((workload.aim, ""), (workload.battery_aim, "on_battery.")):
        if aim and aim.min_khz and aim.min_khz > highest_khz + _ROUNDING_KHZ:
            yield f"{table}min_frequency: these CPUs go no higher than {FREQUENCY_KHZ.show(highest_khz)}; lower it"
        if aim and aim.max_khz and aim.max_khz < lowest_khz - _ROUNDING_KHZ:
            yield f"{table}max_frequency: these CPUs go no lower than {FREQUENCY_KHZ.show(lowest_khz)}; raise it"
    metered = {policy.package for policy in policies} <= backend.metered_packages() or config.sensors.meters
    capped = any(aim and aim.caps_power for aim in (workload.aim, workload.battery_aim))
    if capped and not (workload.unit or workload.cgroup or workload.container) and not metered:
        yield "goal: a power cap needs a readable RAPL counter or hwmon meter; run as root, or see `dvfsd doctor`"
