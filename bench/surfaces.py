"""Cases that replay other people's measurements. The files are not part of this project.

Each is a CSV summary, with the columns named below, of the logs in a repository on GitHub:

- icelake_8360y_lulesh, sapphire_rapids_8470_lulesh: RRZE-HPC/LULESH-AD, by Afzal, Hager and Wellein (FAU).
- cascade_lake_5218r_mkl: mdpiekarz/time-energy-correlation-article.
- haswell_2650v3_core_uncore: hipec/cuttlefish, by Kumar, Gupta, Kumar and Bhalachandra (SC 2021).
"""

import csv
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from dvfsd.cli._goal_options import workload_from
from dvfsd.inputs.surface import Point, Surface, surface_of
from dvfsd_sim.scenario import Scenario, load_scenario, replaying

_CREDITS = {
    "icelake_8360y_lulesh": "Afzal, Hager and Wellein",
    "sapphire_rapids_8470_lulesh": "Afzal, Hager and Wellein",
    "cascade_lake_5218r_mkl": "mdpiekarz on GitHub",
    "haswell_2650v3_core_uncore": "Kumar et al.",
}
_ICE_LAKE, _SAPPHIRE, _CASCADE, _HASWELL = _CREDITS
_COLUMNS = {  # the core's MHz, the uncore's, and the watts. Each file has time_s
    _ICE_LAKE: ("measured_core_mhz", "", "package_w"),
    _SAPPHIRE: ("measured_core_mhz", "", "package_w"),
    _CASCADE: ("freq_mhz", "", "packages_w"),
    _HASWELL: ("core_mhz", "uncore_mhz", "package_w"),
}
_CASES = (
    ("LULESH on 18 cores of Ice Lake", _ICE_LAKE, {"threads": "18"}, "slowdown", "10%"),
    ("LULESH on 13 cores of Sapphire Rapids", _SAPPHIRE, {"threads": "13"}, "slowdown", "10%"),
    ("LULESH on 2 cores of Sapphire Rapids", _SAPPHIRE, {"threads": "2"}, "slowdown", "10%"),
    ("MKL's LU on 1 core of Cascade Lake", _CASCADE, {"algorithm": "LU", "threads": "1"}, "slowdown", "10%"),
    ("HPCCG on Haswell, with the uncore", _HASWELL, {"app": "HPCCG"}, "slowdown", "5%"),
    ("UTS on Haswell, with the uncore", _HASWELL, {"app": "uts"}, "slowdown", "5%"),
    ("LULESH on 13 cores of Ice Lake", _ICE_LAKE, {"threads": "13"}, "throughput", "900"),
    ("LULESH on 18 cores of Ice Lake, capped", _ICE_LAKE, {"threads": "18"}, "power", "160W"),
)


def measured_scenarios(data: Path) -> Iterator[Scenario]:
    """The top setting does 1,000 items a second."""
    for title, file, where, goal, target in _CASES:
        surface = _surface(data / "surfaces" / f"{file}.csv", where, *_COLUMNS[file])
        keys = {"goal": goal, "target": target} | ({"source": "perf:instructions"} if goal == "slowdown" else {})
        workload = replace(workload_from(keys, simulated=True), uncore=len(surface.uncore_khz) > 1)
        scenario = replaying(load_scenario("steady"), surface)
        yield replace(scenario, name=title, description=f"{title} ({_CREDITS[file]})", workload=workload)


def _surface(path: Path, where: dict[str, str], core: str, uncore: str, watts: str) -> Surface:
    """Steps of 100 MHz, interpolated between those that were measured."""
    with path.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if where.items() <= row.items()]
    table = np.array(
        [[float(r[core]), float(r.get(uncore, 0)), 1 / float(r["time_s"]), float(r[watts])] for r in rows]
    )
    table[:, :2] = table[:, :2].round(-2) * 1e3
    top, points = table[:, :2].max(axis=0), []
    for axis in (0, 1):
        arm = table[table[:, 1 - axis] == top[1 - axis]]
        arm = arm[arm[:, axis].argsort()]
        for khz in np.arange(arm[0, axis], top[axis] + 1, 1e5).tolist():
            setting = (khz, top[1]) if axis == 0 else (top[0], khz)
            points.append(Point(*setting, *(float(np.interp(khz, arm[:, axis], arm[:, k])) for k in (2, 3))))
    return surface_of(points)
