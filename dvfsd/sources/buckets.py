"""Counts in buckets of any shape, as the number of requests slower than each bound."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from dvfsd.core.errors import SourceError
from dvfsd.core.histogram import slower_share
from dvfsd.core.readings import Reading
from dvfsd.core.units import DURATION_S
from dvfsd.sources.exposition import Series

_Layout = tuple[float, ...]


class Cumulative:
    """Series with `le` bounds. Those whose bounds are alike are summed, and the sums are laid on one scale."""

    def __init__(self, values: Mapping[Series, float], unit_s: float) -> None:
        by_labels: defaultdict[object, list[Series]] = defaultdict(list)
        for series in sorted(values, key=lambda series: series.bound):
            if series.bound > 0:
                by_labels[series.labels].append(series)
        self._layouts: defaultdict[_Layout, list[list[Series]]] = defaultdict(list)
        for row in by_labels.values():
            if len(row) == 1 and not values[row[0]]:
                continue  # it shows only the buckets that are used, and has had no request
            if len(row) < 2 or row[-1].bound != math.inf:
                raise SourceError("the histogram needs a finite bucket and a +Inf bucket for each set of labels")
            # Rounded, so that 50 ms and 0.05 s are the same bound.
            self._layouts[tuple(float(f"{series.bound * unit_s:.12g}") for series in row[:-1])].append(row)
        if not self._layouts:
            raise SourceError("the histogram has no bucket above 0")
        self.bounds_s = tuple(sorted({bound for layout in self._layouts for bound in layout}))

    def check(self, target_s: float, budget: float, lifetime: Mapping[Series, float]) -> None:
        """Series that have never had a request cannot mislead, unless there are no others.

        A request beyond the last bound counts as late. So a target beyond it will do while they are few.
        """
        used = [layout for layout, rows in self._layouts.items() if any(lifetime[row[-1]] for row in rows)]
        for layout in used or self._layouts:
            within = layout[0] * (1 - 1e-9) <= target_s <= layout[-1] * (1 + 1e-9)
            if not within and target_s > layout[-1]:
                total, *_, beyond = _slower(self._layouts[layout], lifetime)
                within = beyond < budget * total
            if not within:
                span, target = (
                    " to ".join(map(DURATION_S.show, (layout[0], layout[-1]))),
                    DURATION_S.show(target_s),
                )
                raise SourceError(
                    f"the buckets run from {span}, so they cannot show what is later than {target}; add a bucket "
                    "at the target, choose a target among them, or set metric_unit if their unit is misread"
                )

    def reading(self, added: Mapping[Series, float], lifetime: Mapping[Series, float], target_s: float) -> Reading:
        sums = {layout: _slower(rows, added) for layout, rows in self._layouts.items()}
        if len(sums) == 1:
            ((total, *slower),) = sums.values()
            return Reading(total, bounds_s=self.bounds_s, slower=tuple(slower))
        bounds_s = tuple(sorted({*self.bounds_s, target_s} - {0.0}))
        columns = [
            _rebucketed(layout, sums[layout], _slower(rows, lifetime), bounds_s)
            for layout, rows in self._layouts.items()
        ]
        total = sum(each[0] for each in sums.values())
        return Reading(total, bounds_s=bounds_s, slower=tuple(map(sum, zip(*columns, strict=True))))


def predecessors(buckets: Iterable[Series], known: set[Series]) -> dict[Series, Series | None]:
    """For each bucket that is new among known ones, the next one down. Redis shows only those that are used."""
    found: dict[Series, Series | None] = {}
    labelled, below = {series.labels for series in known}, dict[object, Series]()
    for series in sorted(buckets, key=lambda series: series.bound):
        if series in known:
            below[series.labels] = series
        elif series.labels in labelled:
            found[series] = below.get(series.labels)
    return found


def _slower(rows: list[list[Series]], values: Mapping[Series, float]) -> list[float]:
    """The total, and then how many were above each finite bound."""
    *within, total = (sum(values[series] for series in column) for column in zip(*rows, strict=True))
    return [total, *(max(total - count, 0.0) for count in within)]


def _rebucketed(layout: _Layout, counts: list[float], lifetime: list[float], bounds_s: _Layout) -> list[float]:
    """A bucket is split in the proportions that the tail has had over the series' whole life."""
    shares, slower = [count / max(lifetime[0], 1.0) for count in lifetime], []
    for bound_s in bounds_s:
        k = sum(own < bound_s for own in layout)
        if k == len(layout) or layout[k] == bound_s or shares[k] <= shares[k + 1]:
            slower.append(counts[min(k + 1, len(layout))])
        else:
            split = (slower_share(layout, shares[1:], bound_s) - shares[k + 1]) / (shares[k] - shares[k + 1])
            slower.append(counts[k + 1] + split * (counts[k] - counts[k + 1]))
    return slower


def ranges_reading(added: Mapping[Series, float], unit_s: float, target_s: float) -> Reading:
    """VictoriaMetrics' narrow ranges are not cumulative, and the empty ones are left out."""
    counts: defaultdict[tuple[float, float], float] = defaultdict(float)
    for series, count in added.items():
        counts[series.low * unit_s, series.bound * unit_s] += count
    bounds_s = tuple(
        sorted(edge for edge in {target_s, *(e for pair in counts for e in pair)} if 0 < edge < math.inf)
    )

    def above(bound_s: float, low_s: float, high_s: float) -> float:
        if low_s < bound_s < high_s < math.inf:
            return (high_s - bound_s) / (high_s - low_s)
        return 1.0 if high_s > bound_s else 0.0

    used = [(pair, count) for pair, count in counts.items() if count]
    slower = (sum(count * above(bound_s, *pair) for pair, count in used) for bound_s in bounds_s)
    return Reading(sum(counts.values()), bounds_s=bounds_s, slower=tuple(slower))
