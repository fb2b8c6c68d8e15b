"""The status, as Prometheus metrics."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import Metric

from dvfsd.core.means import MEANS
from dvfsd.core.units import parse_cpus
from dvfsd.goals import State

_POLICY = {
    "floor_hertz": "The lower limit that dvfsd asks for.",
    "ceiling_hertz": "The upper limit that dvfsd asks for.",
    "effective_ceiling_hertz": "The upper limit that holds, whoever set it.",
    "ceiling_ignored": "How many of these policies run above their ceiling.",
    "delivered_hertz": "The frequency that was delivered over the last second.",
    "top_hertz": "The highest step within the limits that were found.",
    "utilisation_ratio": "The share of the last second that the CPUs were busy.",
    "hands_off": "How many of these policies cannot be steered just now.",
}
_UNCORE = {
    "ceiling_hertz": "The uncore's upper limit.",
    "delivered_hertz": "The uncore's frequency.",
    "top_hertz": "The uncore's highest step within the limits that were found.",
    "hands_off": "1 while the uncore cannot be steered.",
}
_FILTER = {
    "innovation_mean": "The mean of the normalised innovations: 0 when the filter is unbiased.",
    "nis": "The mean square of the normalised innovations: 1 when the filter knows its error.",
    "autocorrelation": "The lag-one autocorrelation of the innovations: 0 when they are white.",
    "healthy": "1 unless the innovations are biased or far too large.",
}
_BUDGET = {
    "total_watts": "The budget's total.",
    "shares_watts": "The sum of what its members are counted for.",
    "drawn_watts": "The sum of what its active members draw.",
}
_FORECAST = {
    "watts": "A model's estimate of the power that a dry run would save if it were live, with its likely range.",
    "ratio": "The same estimate, as a share of the host's CPU power.",
}
_SAMPLES_IN_A_PIECE = 2000
_Sample = tuple[str, str, Mapping[str, str], float | None]


class _Collected(NamedTuple):
    family: Metric

    def collect(self) -> list[Metric]:
        return [self.family]


def pieces(status: Mapping[str, Any]) -> Iterator[bytes]:
    """The page, in pieces that are each quick to make, however many workloads there are. Some are empty."""
    families: dict[str, Metric] = {}
    for count, (name, meaning, labels, value) in enumerate(_samples(status), 1):
        # What is not known is absent, never zero.
        if value is not None:
            stem = name.removesuffix("_total")
            if name not in families:
                families[name] = Metric(f"dvfsd_{stem}", meaning, "gauge" if stem == name else "counter")
            families[name].add_sample(f"dvfsd_{name}", dict(labels), float(value))
        if not count % _SAMPLES_IN_A_PIECE:
            yield b""
    steps = Metric("dvfsd_step_duration_seconds", "The time that steps of the control loop take.", "summary")
    steps.add_sample("dvfsd_step_duration_seconds_count", {}, status["steps"])
    steps.add_sample("dvfsd_step_duration_seconds_sum", {}, status["step_seconds"])
    for family in (*families.values(), steps, *ProcessCollector(namespace="dvfsd", registry=None).collect()):
        yield generate_latest(_Collected(family))


def _samples(status: Mapping[str, Any]) -> Iterator[_Sample]:
    mode = "simulated" if status["simulated"] else "dry_run" if status["dry_run"] else "live"
    yield (
        "info",
        "The version, and whether real CPUs are being steered.",
        {"version": status["version"], "mode": mode},
        1,
    )
    yield "idle", "1 while the host is idle and dvfsd wakes only once a second.", {}, status["idle"]
    yield "on_battery", "1 while the on_battery goals apply.", {}, status["on_battery"]
    yield "temperature_celsius", "The hottest CPU sensor.", {}, status["temperature_celsius"]
    yield (
        "contested_policies",
        "How many policies another program has written to.",
        {},
        status["contested_policies"],
    )
    for origin, joules in status["energy_joules"].items():
        yield (
            "energy_joules_total",
            "CPU energy, as a meter measured it or a model gave it.",
            {"origin": origin},
            joules,
        )
    for part, joules in status["estimated_joules"].items():
        yield (
            "other_estimated_joules_total",
            "An estimate of the energy that is no workload's.",
            {"part": part},
            joules,
        )
    for origin, watts in status["power_watts"].items():
        yield "power_watts", "CPU power over ten seconds, measured or modelled.", {"origin": origin}, watts
    for part, watts in status["platform_watts"].items():
        yield "platform_power_watts", "The power of the memory, or of the whole node.", {"part": part}, watts
    yield (
        "bad_drop_ins",
        "How many drop-ins are skipped, or kept as they were before.",
        {},
        len(status["bad_drop_ins"]),
    )
    yield from _forecast_samples("", {}, status["forecast"])
    yield "late_steps_total", "Steps that began over an interval late.", {}, status.get("late_steps")
    hidden = status.get("hidden_workloads", 0)
    yield "hidden_workloads", "How many tenants' workloads are left out for want of the token.", {}, hidden
    for kind, count in status["errors"].items():
        yield "errors_total", "The times that a problem was met.", {"kind": kind}, count
    for policy in status["policies"]:
        for name, meaning in _POLICY.items():
            yield f"policy_{name}", meaning, {"policy": policy["policy"]}, policy.get(name)
    for uncore in status["uncores"]:
        for name, meaning in _UNCORE.items():
            yield f"uncore_{name}", meaning, {"package": str(uncore["package"])}, uncore[name]
    for workload in status["workloads"]:
        yield from _workload_samples(workload)
    if budget := status.get("budget"):
        yield from _budget_samples(budget)
    if status["saving"]:
        yield from _saving_samples(status["saving"])


def _forecast_samples(
    prefix: str, labels: dict[str, str], forecast: Mapping[str, Any] | None
) -> Iterator[_Sample]:
    for unit, meaning in _FORECAST.items():
        for bound, value in ((forecast or {}).get(unit) or {}).items():
            yield f"{prefix}forecast_saving_{unit}", meaning, labels | {"bound": bound}, value


def _budget_samples(budget: Mapping[str, Any]) -> Iterator[_Sample]:
    labels, record = {"budget": budget["name"]}, budget["record"]
    yield "budget_store_up", "0 while the budget's store does not answer.", labels, budget["store_up"]
    yield "budget_is_member", "0 while this host is not among the active members.", labels, budget["is_member"]
    yield "budget_share_watts", "This host's cap.", labels, budget["share_watts"]
    yield "budget_fallback_watts", "What this host may always draw.", labels, budget["fallback_watts"]
    # A host that is cut off must not vouch for the others.
    if not (record and budget["store_up"]):
        return
    for name, meaning in _BUDGET.items():
        yield f"budget_{name}", meaning, labels, record[name]
    for state in ("active", "silent", "stopped"):
        count = sum(member["state"] == state for member in record["members"])
        yield "budget_members", "How many members are in that state.", labels | {"state": state}, count
    for member in (member for member in record["members"] if member["state"] != "active"):
        absent = labels | {"member": member["name"], "state": member["state"]}
        yield "budget_absent_member", "1 for each member that is silent or stopped.", absent, 1


def _saving_samples(saving: Mapping[str, Any]) -> Iterator[_Sample]:
    yield (
        "holdback_pairs",
        "The pairs of blocks that have been compared under this configuration.",
        {},
        saving["pairs"],
    )
    yield "saving_known", "0 until enough pairs have been compared.", {}, bool(saving["watts"])
    yield "saving_baseline_watts", "The mean power under the host's own settings.", {}, saving["host_watts"]
    yield "saving_info", "What the meter behind the saving covers.", {"covers": saving["meter_covers"]}, 1
    figures = [
        ("watts", "The mean power saved against the host's own settings", {}, saving["watts"]),
        ("accumulated_joules", "The energy saved so far", {}, saving["total_joules"]),
        *(
            ("per_item_joules", "The energy saved for each item", {"workload": name}, interval)
            for name, interval in saving["joules_per_item"].items()
        ),
        *(
            (
                "work_ratio",
                "The work done, against that under the host's own settings",
                {"workload": name},
                interval,
            )
            for name, interval in saving["work_ratio"].items()
        ),
    ]
    for name, meaning, labels, interval in figures:
        for bound, value in (interval or {}).items():
            yield (
                f"saving_{name}",
                f"{meaning}, with the bounds of its 95 % interval.",
                labels | {"bound": bound},
                value,
            )


def _workload_samples(workload: Mapping[str, Any]) -> Iterator[_Sample]:
    labels, unit = {"workload": workload["name"], "goal": workload["goal"]}, workload["unit"]
    if (tenant := workload["tenant"]) and tenant["pod"]:
        labels |= {"namespace": tenant["namespace"], "pod": tenant["pod"]}
    for state in State:
        yield (
            "workload_state",
            "1 for the state that the workload is in.",
            labels | {"state": state.value},
            state == workload["state"],
        )
    yield f"workload_target_{unit}", "The goal's target.", labels, workload["target"]
    yield f"workload_achieved_{unit}", "What is being achieved, in the target's unit.", labels, workload["value"]
    yield "workload_attainment_ratio", "1 or more when the goal is met.", labels, workload["attainment"]
    yield "source_up", "0 while the workload's source is failing or silent.", labels, workload["source_up"]
    joules = workload["estimated_joules"]
    yield "workload_estimated_joules_total", "An estimate of the workload's part of the energy.", labels, joules
    yield "workload_dry_run", "1 if nothing is done for its goal.", labels, workload["dry_run"] or None
    yield from _forecast_samples("workload_", labels, workload["forecast"])
    if program := workload["program"]:
        yield from _program_samples(program, labels)
    for name, estimate in workload["estimates"].items():
        yield f"estimate_{name}", "A filter's estimate of a hidden state.", labels, estimate["value"]
        yield f"estimate_stddev_{name}", "The standard deviation of that estimate.", labels, estimate["stddev"]
    for name, health in workload["filters"].items():
        for key, meaning in _FILTER.items():
            yield f"filter_{key}", meaning, labels | {"filter": name}, health[key]


def _program_samples(program: Mapping[str, Any], labels: dict[str, str]) -> Iterator[_Sample]:
    yield "workload_busy_cpus", "How many CPUs the program has kept busy of late.", labels, program["busy_cpus"]
    held = sum(by["work_ratio"] for by in program["held_up_by"])
    yield "workload_held_up_ratio", "The share of its work whose clock others hold up.", labels, min(held, 1.0)
    for means in MEANS:
        meaning = "1 for the means by which the program gets its speed."
        yield "workload_means", meaning, labels | {"means": means}, means == program["means"]
    for means, reason in program["unavailable"].items():
        meaning = "1 for a better means that it asks for and cannot have."
        yield "workload_means_unavailable", meaning, labels | {"means": means, "reason": reason}, 1
    yield "workload_pool_cpus", "How many CPUs its pool has.", labels, len(parse_cpus(program["pool"] or ""))
    yield (
        "workload_clamp_ratio",
        "The share of the top step that its clamp allows.",
        labels,
        program["clamp_ratio"],
    )
