"""The goal and the `steer` that suit one program, with the evidence and the lines that state them."""

import json
from typing import NamedTuple

from dvfsd.analysis.advice.candidates import Candidate
from dvfsd.analysis.advice.pages import LatencyPage
from dvfsd.core.units import DURATION_S, percent
from dvfsd.cycle.means.stage import Prospect
from dvfsd.goals import GOALS
from dvfsd.report.forecast.profile import CLOCKS, Profile
from dvfsd.sources.digest import target_text

_SLOWDOWN = 0.1
# With this share of its work alone on its clocks, a program needs no clamp or pool.
_MOSTLY_ALONE = 0.8


class Proposal(NamedTuple):
    goal: str
    target: str | None
    steer: str
    allowed_stretch: float  # the factor by which the goal lets its time or its tail grow
    evidence: list[str]
    snippet: str  # a drop-in, or a pod's annotations


def propose(
    candidate: Candidate, profile: Profile, prospect: Prospect, page: LatencyPage | None, counters_fault: str
) -> Proposal:
    clock = percent(round(float(profile.cpus_by_clock @ CLOCKS) / profile.cpus, 2))
    evidence = [f"It kept {profile.cpus:.2f} CPUs busy, at {clock} of the top clock."]
    if profile.ipc:
        evidence.append(
            f"It retired {profile.ipc:.1f} instructions a cycle. The fewer, the less a lower clock slows it."
        )
    goal, target, allowed_stretch = "demand", None, 1 + GOALS["demand"].options["tolerance"][1]
    if page:
        goal, target, allowed_stretch = "latency", target_text(page.target_s), page.target_s / page.p99_s
        evidence.append(f"Its p99 was {DURATION_S.show(page.p99_s)}. Replace the target with your own limit.")
    elif not profile.is_job:
        evidence.append(
            "Its load varies, as a service's does. A latency goal would save more, but needs a metrics page."
        )
    elif counters_fault:
        evidence.append(f"It is always busy, but `slowdown` needs a `source` here, since {counters_fault}.")
    else:
        goal, target, allowed_stretch = "slowdown", f"{100 * _SLOWDOWN:g}%", 1 + _SLOWDOWN
        evidence.append(f"It is always busy, as a batch job is. It would take up to {percent(_SLOWDOWN)} longer.")
    steer, why = _steer(profile, prospect)
    evidence.append(why)
    if page and not page.listener.is_on_host_network and candidate.kind != "pod":
        evidence.append("The page's address may change when it restarts; use a published port if it has one.")
    if candidate.kind == "pod":
        return Proposal(goal, target, steer, allowed_stretch, evidence, _annotations(goal, target, page))
    keys = {candidate.kind: candidate.name, "goal": goal, "target": target, "steer": steer}
    keys |= {"source": page.url, "metric": page.metric} if page else {}
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items() if value)
    return Proposal(goal, target, steer, allowed_stretch, evidence, "\n".join(["[[workload]]", *lines]))


def _steer(profile: Profile, prospect: Prospect) -> tuple[str, str]:
    share = percent(round(1 - profile.alone_in_second, 2))
    shared = f"Other programs shared its CPUs or their clock during {share} of its work"
    if profile.alone_in_second >= _MOSTLY_ALONE:
        return "clocks", f"{shared}, so frequency limits are enough."
    if prospect.means == "clocks":
        obstacles = "; ".join(f"{means}: {why}" for means, why in prospect.obstacles.items())
        return "clocks", f"{shared}, and it can have no clamp or pool ({obstacles})."
    opt_in = " First let dvfsd write to cgroups, as `dvfsd doctor` says." if prospect.needs_opt_in else ""
    means = "a utilisation clamp" if prospect.means == "uclamp" else "a pool of CPUs"
    return prospect.means, f"{shared}, so it needs {means}.{opt_in}"


def _annotations(goal: str, target: str | None, page: LatencyPage | None) -> str:
    keys = {"goal": goal, "target": target}
    keys |= {"metric": page.metric, "port": str(page.listener.port), "path": page.path} if page else {}
    return "\n".join(
        ["annotations:", *(f"  dvfsd/{key}: {json.dumps(value)}" for key, value in keys.items() if value)]
    )
