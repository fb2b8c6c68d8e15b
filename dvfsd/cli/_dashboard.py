"""The screen of `top`. It always fits the terminal, and says what it has left out."""

import math
import textwrap
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple

from rich.text import Text

from dvfsd.cli import _budget_view
from dvfsd.cli._output import plain
from dvfsd.cli._status_view import heading, program_rows, saving_lines, title
from dvfsd.core.units import FREQUENCY_KHZ, WATTS, percent, show_in_base_unit

_BARS = "▁▂▃▄▅▆▇█"
_HISTORY_S = 60
_LABEL, _VALUE = 9, 10  # columns
_WELL = ("met", "idle", "starting", "holdback")
_Status = Mapping[str, Any]


def bars(values: Sequence[float | None], most: float) -> str:
    """From 0 to `most`. A value that is not known is a gap."""
    top = len(_BARS) - 1
    return "".join(" " if v is None else _BARS[min(max(round(top * v / (most or 1)), 0), top)] for v in values)


class _Block(NamedTuple):
    heading: list[Text]
    history: list[Text]
    explanation: list[Text]
    is_well: bool


def _wrapped(text: Text, width: int, indent: str = "") -> list[Text]:
    if text.cell_len + len(indent) <= width:
        return [Text(indent) + text]
    return [
        plain(indent + line, str(text.style)) for line in textwrap.wrap(text.plain, max(width - len(indent), 1))
    ]


def _fitted(blocks: list[_Block], room: int, cut: list[str]) -> list[Text]:
    """Headings come first, then explanations, then histories. In each, those that are not well come first."""
    order, shown = sorted(range(len(blocks)), key=lambda k: blocks[k].is_well), set[tuple[int, str]]()
    for part, noun in (("heading", "workloads"), ("explanation", "reasons"), ("history", "charts")):
        left_out = 0
        for k in (k for k in order if part == "heading" or (k, "heading") in shown):
            if (size := len(getattr(blocks[k], part))) <= max(room, 0):
                room -= size
                shown.add((k, part))
            else:
                left_out += 1
        if left_out:
            cut.append(f"{left_out} {noun}")
    parts = ((k, part) for k in range(len(blocks)) for part in ("heading", "history", "explanation"))
    return [line for k, part in parts if (k, part) in shown for line in getattr(blocks[k], part)]


class Dashboard:
    def __init__(self) -> None:
        self._history: defaultdict[str, deque[tuple[float, float]]] = defaultdict(deque)
        self._status: _Status = {}
        self._now = 0.0

    def recall(self, points: Sequence[_Status], now: float) -> None:
        """The daemon's own history, before the first `add`."""
        for point in points:
            values = {key: point[key] for key in ("watts", "clock", "load")}
            values |= {f"goal {name}": value for name, value in point["goals"].items()}
            self._note(values, now - point["age_seconds"])

    def add(self, status: _Status, now: float) -> None:
        self._status, self._now, cpus = status, now, status.get("cpus", {})
        values = {f"goal {workload['name']}": workload["value"] for workload in status["workloads"]}
        values["watts"] = sum(status["power_watts"].values()) or None
        if cpus.get("number"):
            values["clock"] = fmean(cpus["clock_hertz"], [busy + 1e-6 for busy in cpus["utilisation_ratio"]])
            values["load"] = fmean(cpus["utilisation_ratio"])
        self._note(values, now)

    def _note(self, values: Mapping[str, float | None], now: float) -> None:
        for key, value in values.items():
            if value is not None:
                self._history[key].append((now, value))
        for key, history in list(self._history.items()):
            while history and history[0][0] < now - _HISTORY_S:
                history.popleft()
            if not history:
                del self._history[key]

    def lines(self, width: int, height: int) -> list[Text]:
        status, cut = self._status, list[str]()
        problems = [plain(f"problem: {problem}", "yellow") for problem in status["problems"]]
        if len(problems) > 2:
            cut.append(f"{len(problems) - 2} problems")
        prose = [title(status), *problems[:2], *saving_lines(status), *_budget_view.status_lines(status)]
        top = [*(line for text in prose for line in _wrapped(text, width)), *self._host(width)]
        # The CPUs keep a blank line, a caption and one pair of rows, and the footer keeps its line.
        goals = _fitted(self._workloads(width), height - len(top) - 6, cut)
        body = [*top, Text(), *goals, Text()]
        body += self._cpus(width, height - len(body) - 1)
        if len(body) >= height:
            cut.append("the last lines")
        if any(line.cell_len > width for line in body):
            cut.append("line ends")
        footer = f"q quits. Left out: {', '.join(cut)}; see `dvfsd status`" if cut else "q quits"
        lines = [*body[: max(height - 1, 0)], plain(footer, "dim")]
        for line in lines:
            line.truncate(width, overflow="ellipsis")
        return lines

    def _chart(self, label: str, key: str, shown: str, most: float, width: int) -> Text:
        """The last minute, with the newest on the right."""
        count = max(min(width - _LABEL - _VALUE - 1, _HISTORY_S), 1)
        history, cells = list(self._history.get(key, ())), list[float | None]()
        for cell in range(count):
            moment = self._now - _HISTORY_S * (1 - (cell + 1) / count)
            # A value stands until the next, unless the daemon was gone for a while.
            cells.append(next((v for at, v in reversed(history) if moment - 10 < at <= moment + 1e-6), None))
        most = max([most, *(value for _, value in history)])
        return Text.assemble(f"{label:{_LABEL}}{shown:>{_VALUE}} ", (bars(cells, most), "cyan"))

    def _latest(self, key: str) -> float | None:
        return history[-1][1] if (history := self._history.get(key)) else None

    def _host(self, width: int) -> list[Text]:
        clock, load, watts = map(self._latest, ("clock", "load", "watts"))
        top_hertz = max(self._status.get("cpus", {}).get("top_hertz") or [0.0])
        span = max(min(width - _LABEL - _VALUE - 1, _HISTORY_S) - 3, 1)
        return [
            plain(f"{'':{_LABEL + _VALUE + 1}}{'a minute ago':{span}}now", "dim"),
            self._chart("clock", "clock", FREQUENCY_KHZ.show(clock / 1e3) if clock else "", top_hertz, width),
            self._chart("load", "load", "" if load is None else percent(load), 1.0, width),
            self._chart("watts", "watts", WATTS.show(watts) if watts else "", 0.0, width),
        ]

    def _workloads(self, width: int) -> list[_Block]:
        workloads = []
        for workload in self._status["workloads"]:
            history, value = list[Text](), workload["value"]
            if workload["target"]:
                shown = "" if value is None else show_in_base_unit(value, workload["unit"])
                # The target is at three quarters of the height, unless a value has passed the top.
                history.append(
                    self._chart("achieved", f"goal {workload['name']}", shown, workload["target"] / 0.75, width)
                )
            reasons = [workload["reason"], *(f"{label}: {text}" for label, text in program_rows(workload))]
            explanation = [line for reason in reasons for line in _wrapped(plain(reason, "dim"), width, "  ")]
            workloads.append(
                _Block(_wrapped(heading(workload), width), history, explanation, workload["state"] in _WELL)
            )
        return workloads

    def _cpus(self, width: int, height: int) -> list[Text]:
        cpus = self._status.get("cpus", {})
        if not (numbers := cpus.get("number")):
            return []
        shares = [hertz / top for hertz, top in zip(cpus["clock_hertz"], cpus["top_hertz"], strict=True)]
        across = 2 ** int(math.log2(max(width - _LABEL - 7, 1)))
        merged = math.ceil(len(numbers) / (across * max((height - 1) // 2, 1)))
        mark = "one CPU" if merged == 1 else f"the highest of {merged} CPUs"
        lines = [plain(f"Each mark is {mark}; a full one is its top step, or fully busy.", "dim")]
        for first in range(0, len(numbers), across * merged):
            end = min(first + across * merged, len(numbers))
            for name, values, style in (("clock", shares, "cyan"), ("load", cpus["utilisation_ratio"], "green")):
                cells = [max(values[k : min(k + merged, end)]) for k in range(first, end, merged)]
                label = f"{numbers[first]}-{numbers[end - 1]}" if name == "clock" else ""
                lines.append(Text.assemble(f"{label:{_LABEL}} {name:6}", (bars(cells, 1.0), style)))
        return lines
