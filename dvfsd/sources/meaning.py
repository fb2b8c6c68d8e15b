"""What a family of series means for a goal, or why it cannot serve. Every command goes through this."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.sources.buckets import Cumulative, predecessors, ranges_reading
from dvfsd.sources.consistency import SUMMARY_LAG_S, HistogramCheck, SummaryCheck, most_mean_s
from dvfsd.sources.counters import Differ
from dvfsd.sources.exposition import Family, Series, native_remedy
from dvfsd.sources.time_units import latency_unit_s, unit_name

# Stands for the requests of a summary that does not count them.
NOMINAL_RATE_PER_S = 100.0
Labels = tuple[tuple[str, str], ...]
_NOT_COUNTS = ("gauge", "gaugehistogram", "info", "stateset")


class _Layout(NamedTuple):
    series: set[Series]
    unit_s: float
    histogram: Cumulative


class Meaning:
    def __init__(self, spec: SourceSpec) -> None:
        self._spec, self._differ = spec, Differ[Series]()
        self._layout: _Layout | None = None
        self._histogram_check, self._summary_check = HistogramCheck(1 - spec.quantile), SummaryCheck(spec.target_s)
        self._read_at = math.nan
        self.kind = ""  # in words, such as "histogram in ms"

    def reading(self, family: Family, now: float) -> Reading | None:
        return (
            self._latency(family, now) if self._spec.histogram else self._differ.reading(self._counts(family), now)
        )

    def lifetime(self, family: Family) -> Reading | None:
        """All that the family has counted since it began."""
        fresh = Meaning(self._spec)
        zeros = {series: value if series.part == "quantile" else 0.0 for series, value in family.values.items()}
        fresh.reading(family._replace(values=zeros), 0.0)
        return fresh.reading(family, 1.0)

    def _counts(self, family: Family) -> Mapping[Series, float]:
        # Some exporters declare everything a gauge. One that is named as a counter is trusted until it falls.
        if family.type in _NOT_COUNTS and not family.name.endswith("_total"):
            raise SourceError(f"{family.name} is a {family.type}, which is not a count of work; choose a counter")
        for part in ("count",) if family.type in ("histogram", "summary") else ("value", "total", "count"):
            if values := family.part(part):
                self.kind = f"count of a {family.type or 'histogram'}" if part == "count" else "counter"
                return values
        raise SourceError(f"{family.name} has no count of its requests; choose a counter")

    def _latency(self, family: Family, now: float) -> Reading | None:
        spec, buckets, ranges = self._spec, family.part("bucket"), family.part("range")
        if family.type == "gaugehistogram":
            raise SourceError(f"{family.name} is a gauge histogram, which counts no requests; choose a histogram")
        if not buckets and not ranges:
            return self._summary(family, now)
        finite = {series.bound for series in buckets if 0 < series.bound < math.inf}
        if buckets and not finite:
            raise SourceError(native_remedy(family.name))
        unit_s = latency_unit_s(family.name, family.unit, spec.unit_s, list(finite))
        self.kind = f"histogram in {unit_name(unit_s)}"
        if buckets:
            if not self._layout or self._layout.series != buckets.keys() or self._layout.unit_s != unit_s:
                self._differ.carry_over(predecessors(buckets, self._layout.series if self._layout else set()))
                self._layout = _Layout(set(buckets), unit_s, Cumulative(buckets, unit_s))
            if spec.target_s:
                self._layout.histogram.check(spec.target_s, 1 - spec.quantile, buckets)
        sums, counts = _sound(family.part("sum")), _sound(family.part("count"))
        if (added := self._differ.increases((buckets or ranges) | sums | counts, now)) is None:
            return None
        sum_s, count = unit_s * sum(map(added.pop, sums)), sum(map(added.pop, counts))
        if buckets and self._layout:
            reading = self._layout.histogram.reading(added, buckets, spec.target_s)
        else:
            reading = ranges_reading(added, unit_s, spec.target_s)
        reading = reading._replace(restarted=self._differ.restarted, sum_s=sum_s)
        self._histogram_check.check(now, reading, count if counts else None)
        return reading

    def _summary(self, family: Family, now: float) -> Reading | None:
        spec, quantiles, counts = self._spec, family.part("quantile"), family.part("count")
        if not quantiles and (not counts or family.type in ("counter", "gauge")):
            raise SourceError(
                f"{family.name} is a {family.type or 'plain number'}; latency needs a histogram or a summary"
            )
        if family.type == "histogram":
            raise SourceError(native_remedy(family.name))
        # Some exporters give percentiles under that label.
        whole = 100 if any(series.bound > 1 for series in quantiles) else 1
        wanted = {
            s.labels: value for s, value in quantiles.items() if math.isclose(s.bound, whole * spec.quantile)
        }
        if not wanted:
            offered = ", ".join(f"{q / whole:g}" for q in sorted({series.bound for series in quantiles})) or "none"
            raise SourceError(
                f"the summary {family.name} lacks the quantile {spec.quantile:g} (it has {offered}); switch on "
                "that quantile or histogram buckets in the application, or change `quantile`"
            )
        unit_s = latency_unit_s(family.name, family.unit, spec.unit_s)
        self.kind, seconds, self._read_at = f"summary in {unit_name(unit_s)}", now - self._read_at, now
        sums, sum_s = _sound(family.part("sum")) if counts else {}, 0.0
        if counts:
            if (added := self._differ.increases(counts | sums, now)) is None:
                return None
            sum_s = unit_s * sum(map(added.pop, sums))
            restarted, weights = self._differ.restarted, {series.labels: count for series, count in added.items()}
        else:
            restarted = not seconds > 0
            weights = dict.fromkeys(wanted, 0.0 if restarted else NOMINAL_RATE_PER_S * seconds / len(wanted))
        # Quantiles cannot be combined, but the whole is no slower than its slowest part.
        values = [value for labels, value in wanted.items() if weights.get(labels) and 0 <= value < math.inf]
        if not values:
            return Reading(restarted=restarted)
        reading, quantile_s = Reading(sum(weights.values()), restarted, lag_s=SUMMARY_LAG_S), max(values) * unit_s
        if sums and (most_sum := _most_sum(quantiles, weights, whole)) < math.inf:
            summed = reading._replace(sum_s=sum_s)
            quantile_s = self._summary_check.corrected_s(now, quantile_s, summed, most_sum * unit_s)
        return reading._replace(quantile_s=quantile_s)


def _sound(values: Mapping[Series, float]) -> dict[Series, float]:
    """A sum that is negative or not a number is left out, since the goal can do without it."""
    return {series: value for series, value in values.items() if 0 <= value < 1e30}


def _most_sum(quantiles: Mapping[Series, float], counts: Mapping[Labels, float], whole: int) -> float:
    """The most time that those requests can have taken, in the page's unit. `counts` is by labels."""
    by_labels: defaultdict[Labels, dict[float, float]] = defaultdict(dict)
    for series, value in quantiles.items():
        if 0 <= value < math.inf and series.bound > 0:
            by_labels[series.labels][series.bound / whole] = value
    means = {labels: most_mean_s(values) for labels, values in by_labels.items()}
    return sum(count * means.get(labels, math.inf) for labels, count in counts.items() if count)
