"""Writes docs/results.md and the README's picture."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from statistics import mean, median, stdev

from bench import holdback, random_services, shared
from bench.ablation import Tuning, moving_averages, tunings
from bench.surfaces import measured_scenarios
from dvfsd.analysis.charts import draw_outcome
from dvfsd.analysis.wording import goal_text
from dvfsd_sim.compare import Comparison, compare, play_dvfsd, play_rival, share_held
from dvfsd_sim.compare_shared import ON_CPUS, compare_shared
from dvfsd_sim.kernel import KERNEL_GOVERNORS
from dvfsd_sim.scenario import BUILT_IN, SHARED, Scenario, load_scenario
from dvfsd_sim.score import Score, score

_DOCS = Path(__file__).parents[1] / "docs"
_SEEDS, _DURATION_S = range(3), 160
_TIE = 0.005
_HOLDBACK_SEEDS, _HOLDBACK_DAYS = 30, 7
_RANDOM_SERVICES = 16
_ALWAYS = ("dvfsd", "POET", "best fixed", "oracle")
_Run = tuple[float, Score]  # the cost against the host's own, and the whole score

_HEAD = f"""# Results

`make results` writes this page. **Every figure is simulated**: see [the simulator](simulator.md) for what it
models and for each rival's rule. dvfsd has not run on DVFS hardware.

Each case runs for {_DURATION_S} s on {len(_SEEDS)} seeds, with one set of defaults. Cells are mean ± standard
deviation. Cost is against 100 for the host's own governor, and lower is better. dvfsd's cost includes its own CPU
time. The best fixed step and the oracle are chosen with hindsight, for each seed. Under `throughput` the cost is
power, and the work is not equal: the host's own governor runs the job faster than it needs.
"""
_MEASURED = """## Replayed from measured servers

The simulator replays other people's measurements of a program's speed and package power at each setting, and adds
noise. dvfsd is given no table. The host's own setting is the top step, with the uncore at its top. Where the
uncore is steered, only a cross through the top setting was measured, and the rest is composed from it.
`bench/surfaces.py` names the source of each file, and reads them from the folder in `DVFSD_DATA`.
"""
_SHARED = """## Shared hosts

These are **modelled**: we know of no public measurements of programs side by side at each frequency. Nothing is
pinned, and dvfsd sees only each thread's last CPU. ✗ marks a promise that was broken on any seed. "goals on cpus"
is dvfsd with the same goals and no program named. The power is not for equal work: a job that is slowed does less.
"""
_ENERGY = """### The split of energy

Errors are in points of the host's energy (`bench/shared.py`). Both splits first take out dvfsd's estimate of the
idle energy, which is too low here because these hosts are never idle. Neither knows that a stalled CPU draws less.
"""
_ABLATION = """## Without the Kalman filters

The same planner, guards and priors, with every filter that steers replaced by exponential moving averages
(`bench/ablation.py`). Their weights (scale / shape / share of probing; for a service, scale / margin) are the best
of up to 18 **for each case, in hindsight**: first by seeds met, then by cost. The filters get no such tuning. A
cost within 0.5 is a tie.
"""


@cache
def _cases() -> dict[str, Scenario]:
    scenarios = [*measured_scenarios(Path(os.environ["DVFSD_DATA"])), *map(load_scenario, BUILT_IN)]
    return {scenario.name: replace(scenario, duration_s=_DURATION_S) for scenario in scenarios}


def _compare(job: tuple[str, int]) -> tuple[Comparison, dict[Tuning, _Run]]:
    scenario, seed = _cases()[job[0]], job[1]
    comparison, goal, averaged = compare(scenario, seed), scenario.workload.aim.goal, {}
    reference = play_rival(scenario, seed, lambda _: KERNEL_GOVERNORS[scenario.governor]())
    for tuning in tunings(goal.name) if scenario.name in BUILT_IN else ():
        with moving_averages(tuning):
            result = score(play_dvfsd(scenario, seed)[0], goal, reference)
        averaged[tuning] = result.cost / comparison.scores[scenario.governor].cost, result
    return comparison, averaged


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def _cells(runs: Sequence[_Run]) -> list[str]:
    costs, misses = [100 * cost for cost, _ in runs], [result.miss for _, result in runs]
    spreads = f"{mean(costs):.1f} ± {stdev(costs):.1f}", f"{mean(misses):z.2f} ± {stdev(misses):.2f}"
    return [*spreads, f"{sum(result.met for _, result in runs)} of {len(runs)}"]


def _merit(runs: Sequence[_Run]) -> tuple[int, float]:
    """Keeping the promise comes before cost."""
    return sum(not result.met for _, result in runs), mean(cost for cost, _ in runs)


def _losses(name: str, runs: dict[str, list[_Run]]) -> list[str]:
    missed, cost = _merit(runs["dvfsd"])
    losses = [f"- **{name}**: dvfsd misses the goal on {missed} of {len(_SEEDS)} seeds."] * bool(missed)
    kept = {rival: _merit(each)[1] for rival, each in runs.items() if rival != "oracle" and not _merit(each)[0]}
    if kept and kept[best := min(kept, key=kept.__getitem__)] < cost - _TIE:
        losses.append(f"- **{name}**: {best} meets the goal at {100 * kept[best]:.1f}, against {100 * cost:.1f}.")
    return losses


def _winner(filters: Sequence[_Run], averages: Sequence[_Run]) -> str:
    ours, theirs = _merit(filters), _merit(averages)
    if ours[0] == theirs[0] and abs(ours[1] - theirs[1]) < _TIE:
        return "tie"
    return "filters" if ours < theirs else "averages"


def _ablation(runs: dict[str, list[_Run]], averages: dict[str, dict[Tuning, list[_Run]]]) -> list[str]:
    rows, winners, by_goal = [], Counter[str](), dict[str, list[str]]()
    for name, tried in averages.items():
        best = min(tried, key=lambda tuning: _merit(tried[tuning]))
        winners[winner := _winner(runs[name], tried[best])] += 1
        rows += [
            [name, "filters", *_cells(runs[name]), winner],
            ["", f"averages, {best}", *_cells(tried[best]), ""],
        ]
        by_goal.setdefault(_cases()[name].workload.aim.goal.name, []).append(name)
    shared = [
        min(([run for name in names for run in averages[name][tuning]] for tuning in tunings(goal)), key=_merit)
        for goal, names in by_goal.items()
    ]
    ours, theirs = [run for name in averages for run in runs[name]], [run for each in shared for run in each]
    (our_misses, our_cost), (their_misses, their_cost) = _merit(ours), _merit(theirs)
    return [
        _ABLATION,
        _table(["Case", "Estimator", "Cost", "Harm", "Seeds met", "Winner"], rows),
        f"The filters win {winners['filters']} cases, the averages {winners['averages']}, and {winners['tie']} "
        f"are ties.\nWith the best single tuning for each goal, the averages miss the goal in {their_misses} of "
        f"{len(theirs)} runs, at a mean cost of {100 * their_cost:.1f}.\nThe filters miss it in {our_misses}, at "
        f"{100 * our_cost:.1f}.\n",
    ]


def _holdback(seed: int) -> tuple[holdback.Measured, holdback.Measured]:
    return holdback.measure(seed, _HOLDBACK_DAYS), holdback.measure(seed, _HOLDBACK_DAYS, placebo=True)


def _holdback_text(runs: Sequence[tuple[holdback.Measured, holdback.Measured]]) -> str:
    real, placebos = zip(*runs, strict=True)
    true, half = mean(run.true_watts for run in real), mean(run.high_watts - run.low_watts for run in real) / 2
    day_s, held, nothing = holdback.DAY_S, sum(run.holds for run in real), sum(run.holds for run in placebos)
    return f"""## The measured saving

A service whose load swings sevenfold every {day_s} s runs for {_HOLDBACK_DAYS * day_s} s, with a holdback of
{100 * holdback.SHARE:g} % (`bench/holdback.py`). Two more runs on the same load give the truth: {true:.1f} W.
The 95 % interval, on average ± {half:.1f} W, holds it on {held} of {len(runs)} seeds. In a dry run, which is a
placebo, it holds zero on {nothing}.
"""


def _share(job: tuple[str, int]) -> tuple[Comparison, dict[str, shared.Part]]:
    name, seed = job
    scenario = replace(load_scenario(name), duration_s=_DURATION_S)
    return compare_shared(scenario, seed), shared.energy_parts(name, _DURATION_S, seed)


def _shared_text(done: dict[tuple[str, int], tuple[Comparison, dict[str, shared.Part]]]) -> list[str]:
    governors, promises, energies = ("dvfsd", ON_CPUS, "schedutil", "best fixed"), [], []
    for name in SHARED:
        runs, splits = zip(*(done[name, seed] for seed in _SEEDS), strict=True)
        known = [governor for governor in governors if governor in runs[0].scores]
        unknown = [""] * (len(governors) - len(known))
        costs = (f"{100 * mean(run.relative_cost(governor) for run in runs):.1f}" for governor in known)
        promises.append([f"**{name}**: {runs[0].scenario.description}", "power", "", *costs, *unknown])
        for program, first in runs[0].promises["dvfsd"].items():
            scores = [[run.promises[governor][program] for run in runs] for governor in known]
            cells = (f"{mean(s.miss for s in each):z.2f}{' ✗' * any(not s.met for s in each)}" for each in scores)
            limit = f"{first.allowed:g}".replace("inf", "none")
            promises.append([program, first.miss_name, limit, *cells, *unknown])
        for part in splits[0]:
            true, *estimates = (mean(values) for values in zip(*(split[part] for split in splits), strict=True))
            energies.append([name, part, f"{true:.1f}", *(f"{value - true:+z.1f}" for value in estimates)])
    return [
        _SHARED,
        _table(["Host and program", "Measure", "Limit", *governors], promises),
        _ENERGY,
        _table(["Host", "Part", "True share (%)", "dvfsd's error", "Error by CPU time"], energies),
    ]


def _random_text(done: dict[tuple[str, int], random_services.Result]) -> list[str]:
    rows, ablated = [], []
    for goal in dict.fromkeys(goal for goal, _ in done):
        runs = [result for (name, _), result in done.items() if name == goal]
        spreads = (
            f"{100 * median(costs):.0f} ({100 * min(costs):.0f} to {100 * max(costs):.0f})"
            for costs in ([run.against_host for run in runs], [run.against_oracle for run in runs])
        )
        rows.append([f"`{goal}`", f"{sum(run.ours.met for run in runs)} of {len(runs)}", *spreads])
        averaged = {tuning: [run.averaged[tuning] for run in runs] for tuning in tunings(goal)}
        best = min(averaged, key=lambda tuning: _merit(averaged[tuning]))
        ours = [(run.against_host, run.ours) for run in runs]
        for name, each in (("filters", ours), (f"averages, {best}", averaged[best])):
            missed, cost = _merit(each)
            ablated.append([f"`{goal}`", name, f"{len(each) - missed} of {len(each)}", f"{100 * cost:.1f}"])
    head = f"""## Random services

`bench/random_services.py` draws the machine, the host's governor, the load, the requests, the target and how
often the page changes. No default was chosen on these. Each runs for {random_services.DURATION_S} s.
Cells give the median energy, and its range.
"""
    return [
        head,
        _table(["Goal", "Promise kept", "Against the host (100)", "Against the oracle (100)"], rows),
        "The same services [without the filters](#without-the-kalman-filters), at each goal's best tuning:\n",
        _table(["Goal", "Estimator", "Promise kept", "Mean cost"], ablated),
    ]


def _bands_text(comparisons: Sequence[Comparison]) -> str:
    held: dict[str, list[float]] = {}
    for comparison in comparisons:
        columns, name = comparison.timeline.columns(), comparison.scenario.name
        key = "top_rate_per_second" if comparison.goal.name == "throughput" else "demand"
        if f"{key}_truth" in columns and name in BUILT_IN:
            held.setdefault(name, []).append(share_held(comparison.timeline, key))
    shares = ", ".join(f"{name} {100 * mean(each):.0f} %" for name, each in held.items())
    return f"""## Error bars

`status` gives the demand, and a job's rate at the top step, each with a standard deviation. In closed loop, ± 2 σ
should hold the truth 95 % of the time. It does so this often:
{shares}.
"""


def main() -> None:
    if "DVFSD_DATA" not in os.environ:
        sys.exit("set DVFSD_DATA to the folder that holds surfaces/; bench/surfaces.py says where they come from")
    with ProcessPoolExecutor() as pool:
        jobs = list(product(_cases(), _SEEDS))
        done = dict(zip(jobs, pool.map(_compare, jobs), strict=True))
        shared_jobs = list(product(SHARED, _SEEDS))
        sharing = dict(zip(shared_jobs, pool.map(_share, shared_jobs), strict=True))
        drawn = list(product(("latency", "demand"), range(_RANDOM_SERVICES)))
        services = dict(zip(drawn, pool.map(random_services.judge, drawn), strict=True))
        held_back = list(pool.map(_holdback, range(_HOLDBACK_SEEDS)))
    measured, sections, losses, ours = [], [], [], {}
    for name, scenario in _cases().items():
        comparisons = [done[name, seed][0] for seed in _SEEDS]
        scores, goal = comparisons[0].scores, goal_text(scenario.workload.aim.goal)
        runs = {rival: [(c.relative_cost(rival), c.scores[rival]) for c in comparisons] for rival in scores}
        ours[name], harm = runs["dvfsd"], f"{scores['dvfsd'].miss_name} (limit {scores['dvfsd'].allowed:g})"
        losses += _losses(name, runs)
        if name in BUILT_IN:
            header = ["Governor", scores["dvfsd"].cost_name.capitalize(), harm, "Seeds met"]
            shown = (
                rival for rival in runs if rival in (scenario.governor, *_ALWAYS) or not scenario.load.job_rate
            )
            table = _table(header, ([rival, *_cells(runs[rival])] for rival in shown))
            sections.append(f"### {name}: {goal}\n\n{scenario.description}.\n\n{table}")
        else:
            cost, miss, met = _cells(runs["dvfsd"])
            others = (f"{100 * _merit(runs[rival])[1]:.1f}" for rival in ("best fixed", "oracle"))
            measured.append([scenario.description, goal, cost, *others, f"{miss} {harm}", met])
    averages = {
        name: {tuning: [done[name, seed][1][tuning] for seed in _SEEDS] for tuning in done[name, 0][1]}
        for name in BUILT_IN
    }
    page = [
        _HEAD,
        *_shared_text(sharing),
        _MEASURED,
        _table(["Case", "Goal", "dvfsd", "Best fixed step", "Oracle", "Harm", "Seeds met"], measured),
        "## Where dvfsd loses\n",
        "Leaving the oracle aside:\n",
        "\n".join(losses or ["- Nowhere, in these cases."]) + "\n",
        *_random_text(services),
        *_ablation(ours, averages),
        _bands_text([comparison for comparison, _ in done.values()]),
        _holdback_text(held_back),
        "## The built-in scenarios\n",
        "These use synthetic power tables. A job that is always busy gets the top step from each of the kernel's\n"
        "governors but `powersave`, so only the host's own is listed for it.\n",
        *sections,
    ]
    (_DOCS / "results.md").write_text("\n".join(page))
    (_DOCS / "encode.png").write_bytes(draw_outcome(compare(load_scenario("encode")).outcome, "png"))


if __name__ == "__main__":
    main()
