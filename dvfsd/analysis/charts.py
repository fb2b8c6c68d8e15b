"""The charts of a report. This is the only module that imports matplotlib."""

import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dvfsd.analysis.outcome import Outcome
from dvfsd.core.arrays import Array

_OURS, _RIVAL, _MISSED, _TRUTH = "#0b6fb8", "#555555", "#c2410c", "#111111"
_HOST = "#9a9a9a"
_MOST_POINTS, _MOST_LABELS = 1500, 30
# Names come from users, so "$" must not start mathematics.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_ESTIMATES = {
    "top_rate_per_second": ("Rate at the top step", "items a second", 1.0),
    "demand": ("Demand", "% of the top step", 100.0),
}


class Point(NamedTuple):
    name: str
    cost: float
    miss: float
    met: bool


class Scatter(NamedTuple):
    points: Sequence[Point]
    cost_label: str
    miss_label: str
    allowed: float | None


@rc_context(_STYLE)
def draw(columns: Mapping[str, Array], top_khz: float, scatter: Scatter | None) -> bytes:
    """Load, band and estimate over time, beside each governor's cost against its attainment."""
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    grid = figure.add_gridspec(3, 2 if scatter else 1, width_ratios=[1.7, 1] if scatter else [1])
    load = figure.add_subplot(grid[0, 0])
    band, estimate = (figure.add_subplot(grid[row, 0], sharex=load) for row in (1, 2))
    _over_time(load, band, estimate, columns, top_khz / 1e6)
    if scatter:
        _cost_against_miss(figure.add_subplot(grid[:, 1]), scatter)
    return _saved(figure, "svg")


@rc_context(_STYLE)
def draw_outcome(outcome: Outcome, file_format: str = "svg") -> bytes:
    """What was achieved, against the target."""
    if not outcome.lines and not outcome.blocks:
        return b""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.add_subplot()
    for name, (seconds, values) in outcome.lines.items():
        every = slice(None, None, max(len(seconds) // _MOST_POINTS, 1))
        axes.plot(seconds[every], values[every], color=_OURS if name == "dvfsd" else _HOST, label=name)
    for name, colour in (("dvfsd", _OURS), ("host", _HOST)):
        if blocks := [block for block in outcome.blocks if block.steered == (name == "dvfsd")]:
            starts_s, widths_s = [b.start_s for b in blocks], [0.94 * (b.end_s - b.start_s) for b in blocks]
            bars = axes.bar(starts_s, [b.value for b in blocks], widths_s, align="edge", color=colour, label=name)
            if len(outcome.blocks) <= _MOST_LABELS:
                axes.bar_label(bars, [name] * len(blocks), padding=2, fontsize=7)
    if outcome.target is not None:
        axes.axhline(outcome.target, color=_MISSED, linestyle="--", linewidth=1, label="target")
    axes.margins(x=0)
    low, high = axes.get_ylim()
    axes.set(xlabel="seconds", ylabel=outcome.label, ylim=(min(low, 0), 1.12 * high))
    _caption(axes, "The goal" if outcome.target is not None else "Power")
    return _saved(figure, file_format)


def _caption(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontweight="bold")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False).set_in_layout(False)


@rc_context(_STYLE)
def draw_shares(shares_watts: Array, drawn_watts: Array, totals_watts: Sequence[float]) -> bytes:
    """A budget's shares as [second, host], stacked, with the sum that was drawn and the total."""
    figure, seconds = Figure(figsize=(11, 3.8), layout="constrained"), np.arange(1, len(totals_watts) + 1)
    axes, labels = figure.add_subplot(), [f"host {number + 1}'s share" for number in range(shares_watts.shape[1])]
    axes.stackplot(seconds, shares_watts.T, labels=labels, alpha=0.55, step="pre")
    axes.step(seconds, drawn_watts, color=_TRUTH, linewidth=1.2, label="drawn by all")
    axes.step(seconds, totals_watts, color=_MISSED, linestyle="--", label="the total")
    axes.set(xlabel="seconds", ylabel="watts", xlim=(1, len(seconds)))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return _saved(figure, "svg")


def _saved(figure: Figure, file_format: str) -> bytes:
    output = io.BytesIO()
    figure.savefig(output, format=file_format, dpi=110, metadata={"Date": None} if file_format == "svg" else {})
    return output.getvalue()


def _over_time(load: Axes, band: Axes, estimate: Axes, whole: Mapping[str, Array], top_ghz: float) -> None:
    every = slice(None, None, max(len(whole["seconds"]) // _MOST_POINTS, 1))
    t, columns = np.cumsum(whole["seconds"])[every], {name: values[every] for name, values in whole.items()}
    load.plot(t, 100 * columns["busy"], color="#aaaaaa", linewidth=0.7, label="busy")
    load.plot(
        t,
        100 * columns["busy"] * columns["share"],
        color=_RIVAL,
        linewidth=0.7,
        label="work, against the top step",
    )
    load.set(ylabel="%", ylim=(0, 105))
    band.fill_between(
        t,
        top_ghz * columns["floor"],
        top_ghz * columns["ceiling"],
        color=_OURS,
        alpha=0.2,
        linewidth=0,
        label="band",
    )
    band.plot(t, top_ghz * columns["share"], color=_OURS, linewidth=0.7, label="delivered")
    band.set(ylabel="GHz", ylim=(0, 1.05 * top_ghz))

    name = (
        "top_rate_per_second"
        if {"top_rate_per_second", "top_rate_per_second_truth"} <= columns.keys()
        else "demand"
    )
    title, unit, scale = _ESTIMATES[name]
    value, doubt = scale * columns[name], 2 * scale * columns[f"{name}_stddev"]
    estimate.fill_between(t, value - doubt, value + doubt, color=_OURS, alpha=0.2, linewidth=0, label="± 2 σ")
    estimate.plot(t, value, color=_OURS, linewidth=1, label="estimate")
    if f"{name}_truth" in columns:
        estimate.plot(
            t, scale * columns[f"{name}_truth"], color=_TRUTH, linewidth=0.9, linestyle="--", label="truth"
        )
    estimate.set(ylabel=unit, xlabel="seconds", ylim=(0, None))
    for axes, heading in ((load, "Load"), (band, "Frequency"), (estimate, title)):
        _caption(axes, heading)
        axes.margins(x=0)


def _cost_against_miss(axes: Axes, scatter: Scatter) -> None:
    # Linear up to the promise and logarithmic beyond, so that a wild miss does not squash the rest.
    knee = scatter.allowed or 1.0
    axes.set_xscale("symlog", linthresh=knee, linscale=1.5)
    misses, costs = [point.miss for point in scatter.points], [point.cost for point in scatter.points]
    axes.set_xlim(min(*misses, 0) - 0.08 * knee, max(*misses, knee) * 4)
    ticks = [0, knee / 2, *(knee * 10**power for power in range(5) if knee * 10**power <= max(*misses, knee) * 4)]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    if scatter.allowed is not None:
        axes.axvline(scatter.allowed, color=_MISSED, linewidth=0.8, linestyle=":", label="the promise")
        axes.legend(loc="upper right", frameon=False)
    # Labels are moved apart, from the top down, where they would overlap.
    gap, placed = 0.035 * (max(costs) - min(costs)), list[tuple[float, float]]()
    for point in sorted(scatter.points, key=lambda point: -point.cost):
        ours = point.name == "dvfsd"
        colour = _OURS if ours else _RIVAL if point.met else _MISSED
        axes.plot(point.miss, point.cost, "o" if point.met else "x", color=colour, markersize=8 if ours else 5)
        x = float(axes.transAxes.inverted().transform(axes.transData.transform((point.miss, 0)))[0])
        y = min([point.cost, *(other_y - gap for other_x, other_y in placed if abs(other_x - x) < 0.25)])
        placed.append((x, y))
        weight = "bold" if ours else "normal"
        axes.annotate(
            point.name,
            (point.miss, y),
            (7, 0),
            textcoords="offset points",
            va="center",
            color=colour,
            weight=weight,
        )
    axes.set(xlabel=scatter.miss_label, ylabel=scatter.cost_label)
    axes.set_title("Governors (lower left is better)", loc="left", fontweight="bold")
