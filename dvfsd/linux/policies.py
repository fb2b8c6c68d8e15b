"""Finding the cpufreq policies."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from dvfsd.core.topology import Policy
from dvfsd.linux.bounds import NO_CEILING, P_STATE_KHZ
from dvfsd.linux.cpus import numa_node, policy_folders, read_cpus
from dvfsd.linux.knobs import governors
from dvfsd.linux.knobs.domain import Domain
from dvfsd.linux.sysfs import CPU, Sysfs

# Anything longer means "unknown", or is a sampling hint and not time that the CPU loses.
_LONGEST_SWITCH_NS = 1_000_000
_HIGHEST_KHZ = 10**8


class Found(NamedTuple):
    policy: Policy
    domain: Domain


def discover(
    sysfs: Sysfs, domain_of: Callable[[str, str], Domain], boost_khz: Mapping[int, int] | None = None
) -> list[Found]:
    """The online policies. `boost_khz` has the clocks that top table entries were seen to run at, by entry."""
    online = read_cpus(sysfs, f"{CPU}/online")
    found: list[Found] = []
    taken: set[int] = set()
    for number, folder in policy_folders(sysfs).items():
        related = read_cpus(sysfs, f"{folder}/related_cpus")
        cpus = read_cpus(sysfs, f"{folder}/affected_cpus") if sysfs.exists(f"{folder}/affected_cpus") else related
        cpus = cpus & online if online else cpus
        low, high = (sysfs.number(f"{folder}/scaling_{end}_freq") for end in ("min", "max"))
        # In the old layout every CPU of a shared policy shows the same folder.
        if cpus and taken.isdisjoint(cpus) and low is not None and high and min(low, high) >= 0:
            domain = domain_of(folder, sysfs.word(f"{folder}/scaling_driver") or "unknown")
            if 0 < domain.range_khz[1] < _HIGHEST_KHZ:
                taken |= cpus
                policy = _describe(sysfs, number, domain, cpus, related | cpus, boost_khz or {})
                found.append(Found(policy, domain))
    # Old kernels list the whole hardware domain as related, though each CPU has a policy of its own.
    claims = Counter(cpu for each in found for cpu in each.policy.members)
    return [
        each._replace(policy=replace(each.policy, members=each.policy.cpus))
        if claims[each.policy.cpus[0]] > 1
        else each
        for each in found
    ]


def may_boost(sysfs: Sysfs, domain: Domain) -> bool:
    """Whether the top table entry may stand for a higher clock."""
    if not domain.driver.top_entry_boosts or domain.range_khz[1] not in domain.bounds.table_khz[-1:]:
        return False
    return 0 not in (sysfs.number(f"{CPU}/cpufreq/boost"), sysfs.number(f"{domain.folder}/boost"))


def _describe(
    sysfs: Sysfs,
    number: int,
    domain: Domain,
    cpus: frozenset[int],
    members: frozenset[int],
    boost_khz: Mapping[int, int],
) -> Policy:
    folder, (low, high) = domain.folder, domain.range_khz
    hardware_khz = max(sysfs.number(f"{folder}/cpuinfo_max_freq") or high, 1)
    top_khz = 0
    if may_boost(sysfs, domain):
        top_khz = hardware_khz = max(hardware_khz, boost_khz.get(high, 0), high)
    latency_ns = sysfs.number(f"{folder}/cpuinfo_transition_latency") or 0
    efficient_khz = domain.floor.found if domain.has_default_floor else 0
    if domain.driver.default_floor_file:
        efficient_khz = sysfs.number(f"{folder}/{domain.driver.default_floor_file}") or 0
    siblings = read_cpus(sysfs, f"{CPU}/cpu{min(cpus)}/topology/thread_siblings_list")
    return Policy(
        number=number,
        cpus=tuple(sorted(cpus)),
        members=tuple(sorted(members)),
        package=max(sysfs.number(f"{CPU}/cpu{min(cpus)}/topology/physical_package_id") or 0, 0),
        steps_khz=steps_between(domain.bounds.table_khz, low, high, top_khz, domain.turbo.raised_khz),
        hardware_max_khz=hardware_khz,
        driver=domain.driver_name,
        switch_s=latency_ns / 1e9 if 0 < latency_ns <= _LONGEST_SWITCH_NS else 0.0,
        efficient_khz=efficient_khz,
        base_khz=domain.bounds.base_khz,
        eager=governors.is_eager(sysfs, domain),
        tied_cpus=tuple(sorted((siblings | read_cpus(sysfs, f"{folder}/freqdomain_cpus")) - members)),
        node=numa_node(sysfs, min(cpus)),
        threads_per_core=max(len(siblings), 1),
        capacity=sysfs.number(f"{CPU}/cpu{min(cpus)}/cpu_capacity") or 0,
    )


@lru_cache(maxsize=64)
def steps_between(
    table_khz: tuple[int, ...], low_khz: int, high_khz: int, top_khz: int = 0, raised_khz: int = NO_CEILING
) -> tuple[int, ...]:
    """`top_khz` is what the top step really runs at, and the steps from `raised_khz` up are all that one.

    Cached, so that thousands of like policies share a tuple.
    """
    steps = table_khz or {low_khz, high_khz, *range(low_khz // P_STATE_KHZ * P_STATE_KHZ, high_khz, P_STATE_KHZ)}
    within = sorted(khz for khz in steps if max(low_khz, 1) <= khz <= high_khz) or [high_khz]
    return (*(khz for khz in within[:-1] if khz < raised_khz), top_khz or within[-1])


def why_no_cpufreq(sysfs: Sysfs) -> str:
    if policy_folders(sysfs):
        cause = "its policies are offline or their limits cannot be read"
    elif sysfs.read(f"{CPU}/intel_pstate/status") == "off":
        cause = "intel_pstate is switched off"
    elif "hypervisor" in (sysfs.read("proc/cpuinfo") or ""):
        cause = "this is a virtual machine, and its hypervisor owns the clock"
    else:
        cause = "no driver is loaded, as in a virtual machine or when firmware keeps frequency control"
    return f"no usable cpufreq policy under {sysfs.root / CPU}: {cause}"
