"""The saving that the holdback has measured, and the file that keeps it from one run to the next."""

import math
from typing import Any

from dvfsd.core.backend import Backend
from dvfsd.core.state_file import StateFile
from dvfsd.report.saving.block import ENERGY_PER_ITEM, POWER, WORK, Measures
from dvfsd.report.saving.pairs import CONFIDENCE, Pairs

# Version 1 lacks the work, and the last of each list of moments, which is then taken to be 0.
VERSION = 2
# With fewer, the interval leans too hard on the differences being normal.
FEWEST_PAIRS = 6


class Saving:
    """The means are of one configuration. When that changes, its total is set aside and they begin again.

    What a workload saves for each item is kept while that workload's own keys stay the same.
    """

    def __init__(self, backend: Backend) -> None:
        self._file = StateFile(backend, "saving.json", VERSION, "saving")
        self._configuration, self.steered_s, self._workloads = "", 0.0, dict[str, str]()
        self._watts, self._per_item = Pairs(), dict[str, Pairs]()
        self._work: dict[str, Pairs] = {}
        self._earlier_joules = self._earlier_margin_joules = 0.0
        self._file.load(self._take)

    def configure(self, configuration: str, workloads: dict[str, str]) -> None:
        """Both are digests, the latter by each workload's name."""
        if configuration != self._configuration:
            self._earlier_joules, self._earlier_margin_joules = self._total() or (0.0, 0.0)
            self._configuration, self.steered_s, self._watts = configuration, 0.0, Pairs()
            self._keep_only({name for name, _ in workloads.items() & self._workloads.items()})
        self._workloads = workloads

    def retarget(self, configuration: str, workloads: dict[str, str], moved: set[str]) -> None:
        """Only targets have changed, so the means go on. The workloads in `moved` lose theirs for each item."""
        self._configuration, self._workloads = configuration, workloads
        if moved:
            self._keep_only(workloads.keys() - moved)

    def _keep_only(self, names: set[str]) -> None:
        # A glob's matches are named NAME/MATCH.
        self._per_item = {n: pairs for n, pairs in self._per_item.items() if {n, n.partition("/")[0]} & names}
        self._work = {name: pairs for name, pairs in self._work.items() if name in self._per_item}

    def add(self, host: Measures, ours: Measures) -> None:
        self._watts.add(host["", POWER], ours["", POWER])
        for key in host.keys() & ours.keys():
            if key[1] == ENERGY_PER_ITEM:
                self._per_item.setdefault(key[0], Pairs()).add(host[key], ours[key])
            elif key[1] == WORK:
                self._work.setdefault(key[0], Pairs()).add(host[key], ours[key])

    def status(self) -> dict[str, Any]:
        """Each figure is None until it is known. They are rounded, as every figure from the meter is."""
        per_item = {name: _interval(_saved(pairs)) for name, pairs in self._per_item.items()}
        return {
            "pairs": self._watts.count,
            "pairs_needed": FEWEST_PAIRS,
            "confidence": CONFIDENCE,
            "watts": _interval(saved := _saved(self._watts)),
            "host_watts": saved and _rounded(self._watts.means[0]),
            "joules_per_item": {name: interval for name, interval in per_item.items() if interval},
            "work_ratio": {name: ratio for name, pairs in self._work.items() if (ratio := _ratio(pairs))},
            "total_joules": _interval(self._total()),
        }

    def save(self) -> None:
        if self._watts.count or self._earlier_joules or self._per_item:
            self._file.save(
                {
                    "configuration": self._configuration,
                    "workloads": self._workloads,
                    "steered_seconds": self.steered_s,
                    "earlier_joules": [self._earlier_joules, self._earlier_margin_joules],
                    "watts": self._watts.moments,
                    "joules_per_item": {name: pairs.moments for name, pairs in self._per_item.items()},
                    "work": {name: pairs.moments for name, pairs in self._work.items()},
                }
            )

    def _total(self) -> tuple[float, float] | None:
        """Time under a configuration that was never measured adds nothing."""
        if not (saved := _saved(self._watts)) and not self._earlier_margin_joules:
            return None
        watts, margin = saved or (0.0, 0.0)
        return self._earlier_joules + watts * self.steered_s, math.hypot(
            self._earlier_margin_joules, margin * self.steered_s
        )

    def _take(self, record: dict[str, Any]) -> None:
        watts, per_item = (
            Pairs(*record["watts"]),
            {str(n): Pairs(*m) for n, m in record["joules_per_item"].items()},
        )
        steered_s, joules, margin = map(float, (record["steered_seconds"], *record["earlier_joules"]))
        work = {str(name): Pairs(*moments) for name, moments in record.get("work", {}).items()}
        all_pairs = (watts, *per_item.values(), *work.values())
        numbers = [steered_s, joules, margin, *(x for pairs in all_pairs for x in pairs.moments)]
        if not all(abs(number) < 1e30 for number in numbers) or min(steered_s, margin) < 0:
            raise ValueError("its numbers are damaged")
        # A file without these knows only whether the whole configuration is the same.
        self._workloads = {str(name): str(digest) for name, digest in record.get("workloads", {}).items()}
        self._configuration, self._watts, self._per_item = str(record["configuration"]), watts, per_item
        self._work = work
        self.steered_s, self._earlier_joules, self._earlier_margin_joules = steered_s, joules, margin


def _saved(pairs: Pairs) -> tuple[float, float] | None:
    """How much less dvfsd took than the host, and the half width of its interval."""
    difference = pairs.difference(relative=False) if pairs.count >= FEWEST_PAIRS else None
    return difference and (-difference.change, difference.high - difference.change)


def _ratio(pairs: Pairs) -> dict[str, float] | None:
    """Of dvfsd's mean to the host's, with its interval."""
    difference = pairs.difference() if pairs.count >= FEWEST_PAIRS else None
    return _interval(difference and (1 + difference.change, difference.high - difference.change))


def _rounded(number: float) -> float:
    return float(f"{number:.3g}")


def _interval(saved: tuple[float, float] | None) -> dict[str, float] | None:
    if not saved:
        return None
    value, margin = saved
    return {"value": _rounded(value), "low": _rounded(value - margin), "high": _rounded(value + margin)}
