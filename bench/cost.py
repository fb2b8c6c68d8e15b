"""What the daemon itself costs. Prints a Markdown table; each ratio's two sides are measured in this run."""

import logging
import tempfile
from pathlib import Path

from bench import libraries, live, many_goals, programs, steps

_THROUGHPUT = '[[workload]]\ngoal = "throughput"\ntarget = 600\nsource = "app.prom"\nmetric = "items_total"'

_COUNTERS = '[counters]\nsource = "perf.prom"\n'
_SLOWDOWN = '[[workload]]\ngoal = "slowdown"\ntarget = "10%"\n'
# Each goal's configuration, and its load if that is not the usual varying one.
_GOALS = {
    "throughput": (_THROUGHPUT, 1.0),
    "slowdown": (_COUNTERS + _SLOWDOWN, 1.0),
    "power": ('[[workload]]\ngoal = "power"\ntarget = "35W"', 1.0),
    "latency": (
        '[[workload]]\ngoal = "latency"\ntarget = "50ms"\nsource = "api.prom"\nmetric = "api_seconds"',
        None,
    ),
}


def row(what: str, measured: str, target: str, met: bool | None) -> None:
    print(f"| {what} | {measured} | {target} | {'' if met is None else 'yes' if met else '**no**'} |", flush=True)


def following_programs() -> None:
    for name, goal in (("latency", _GOALS["latency"][0].removeprefix("[[workload]]")), ("demand", "")):
        both = (programs.four_programs(goal), [0] * 4), (programs.four_on_cpus(goal), [0] * 4)
        named, pinned = programs.usages(both, 20, 0.15)
        ratio = named.cpu_share / pinned.cpu_share
        measured = f"{ratio:.2f} times ({100 * named.cpu_share:.2f} % of a CPU)"
        row(f"Four programs under `{name}`, against four workloads on `cpus`", measured, "1.5 times", ratio <= 1.5)
    few, many = programs.usages([('[[workload]]\nunit = "p0.service"', [count]) for count in (500, 5000)], 20, 0.8)
    ratio = many.cpu_share / few.cpu_share
    row("A program's sleeping threads, from 500 to 5,000", f"{ratio:.2f} times", "2 times", ratio <= 2)
    ten_s, hundred_s = (programs.many_workloads_step_s(512, count) for count in (10, 100))
    row("A step for 100 programs on 512 CPUs", f"{1e3 * hundred_s:.0f} ms", "50 ms", hundred_s <= 0.05)
    row("The same, against 10 programs", f"{hundred_s / ten_s:.1f} times", "10 times", hundred_s <= 10 * ten_s)
    (usage,) = programs.usages([(programs.four_programs(), [0] * 4)], 20, 0.0)
    row(
        "An idle host with four programs",
        f"{usage.wakeups_per_s:.2f} wake-ups a second",
        "1",
        usage.wakeups_per_s <= 1,
    )


def many_goals_rows() -> None:
    theirs, ours = many_goals.measure_commit(many_goals.RELEASE), many_goals.measure()
    ratio = ours.cpu_share / theirs.cpu_share
    measured = f"{ratio:.2f} times ({ours.cpu_share:.2f} CPUs; {ours.steering} goals steering)"
    met = ratio <= many_goals.MOST_RATIO and ours.steering == many_goals.GOALS
    row(f"250 settled goals on 256 CPUs, against commit {many_goals.RELEASE}", measured, "0.25 times", met)
    ratio = ours.starting_cpu_share / theirs.starting_cpu_share
    row("The same, before they have settled", f"{ratio:.2f} times ({ours.starting_cpu_share:.2f} CPUs)", "", None)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        delay_s, series = live.longest_delay_under_scrapes_s(many_goals.crowded_host(Path(folder)), 15)
    what = f"Worst delay of a step under constant scrapes, with 250 goals ({series} series)"
    row(what, f"{delay_s / 0.1:.2f} intervals", "1 interval", delay_s <= 0.1)


def main() -> None:
    logging.disable(logging.WARNING)
    print("| What | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for policies, count, least in ((8, 600, 5), (512, 100, 15)):
        ours_s, theirs_s = steps.dvfsd_step_s(policies, count), steps.textbook_step_s(policies, count)
        measured = f"{theirs_s / ours_s:.1f} times cheaper ({1e6 * ours_s:.0f} µs)"
        row(
            f"A step at {policies} policies, against a filterpy daemon",
            measured,
            f"{least} times",
            theirs_s >= least * ours_s,
        )
    with steps.free_counters():
        ratio = (job_s := steps.dvfsd_step_s(512, 200, _SLOWDOWN, 1.0)) / steps.dvfsd_step_s(512, 200)
    measured = f"{ratio:.1f} times ({1e3 * job_s:.1f} ms)"
    row(
        "A `slowdown` step at 512 policies, counter reads apart, against `demand`", measured, "3 times", ratio <= 3
    )

    # With so few descriptors no file is held open at either size, so like is compared with like.
    with steps.descriptor_limit(256):
        time_growth = steps.dvfsd_step_s(5120, 100) / steps.dvfsd_step_s(512, 100)
        heap_growth = steps.heap_bytes(5120) / steps.heap_bytes(512)
    for what, growth in (("Time for a step", time_growth), ("Heap", heap_growth)):
        row(f"{what}, from 512 to 5,120 policies", f"{growth:.1f} times", "10 times", growth <= 10)
    with steps.descriptor_limit(1024):
        row(
            "A step at 5,120 policies with 1,024 descriptors",
            f"{1e3 * steps.dvfsd_step_s(5120, 20):.0f} ms",
            "",
            None,
        )

    daemon, bare = live.busy_and_bare(8, 20)
    ratio = daemon.cpu_share / bare.cpu_share
    row(
        "`run` at 8 busy policies, against a bare loop",
        f"{ratio:.1f} times ({100 * daemon.cpu_share:.2f} % of a CPU)",
        "3 times",
        ratio <= 3,
    )
    for name, (config, load) in _GOALS.items():
        job, bare = live.busy_and_bare(8, 15, config, load)
        measured = f"{job.cpu_share / bare.cpu_share:.1f} times ({100 * job.cpu_share:.2f} % of a CPU)"
        row(f"The same under `{name}`", measured, "3 times", job.cpu_share <= 3 * bare.cpu_share)
    for policies, usage, most_mb in ((8, daemon, 55), (512, live.busy_and_bare(512, 3, settle_s=8)[0], 70)):
        measured = f"{usage.resident_mb:.0f} MB, {usage.threads} thread"
        row(
            f"Resident memory at {policies} policies",
            measured,
            f"{most_mb} MB, 1 thread",
            usage.resident_mb <= most_mb and usage.threads == 1,
        )
    usage, writes = live.idle(20)
    row(
        "An idle host",
        f"{usage.wakeups_per_s:.2f} wake-ups a second, {writes} writes",
        "1, and 0",
        usage.wakeups_per_s <= 1 and not writes,
    )
    following_programs()
    many_goals_rows()

    speedup = libraries.parser_speedup()
    row(
        "One series among 10,000, against prometheus-client's parser",
        f"{speedup:.0f} times cheaper",
        "10 times",
        speedup >= 10,
    )
    with tempfile.TemporaryDirectory() as root:
        heavy = sum(
            libraries.imports_numpy("--root", root, command) for command in ("--help", "status", "restore")
        )
    row("`--help`, `status` and `restore` that import numpy", str(heavy), "0", not heavy)
    for states, observed in ((2, 1), (3, 1), (4, 2)):
        batch, simd, single = libraries.filter_speedups(states, observed)
        measured = f"{batch:.0f} times filterpy, {simd:.1f} times simdkalman; alone, {single:.2f} times filterpy"
        row(
            f"512 filters of {states} states, {observed} observed",
            measured,
            "50 times; alone, 1",
            batch >= 50 and single >= 1,
        )


if __name__ == "__main__":
    main()
