"""`dvfsd simulate rack`."""

from typing import Any

from dvfsd.analysis.report import Part
from dvfsd.cli._output import console, plain, table
from dvfsd.core.units import percent
from dvfsd_sim import rack
from dvfsd_sim.rack import Run

_ROW_EVERY_S = 10
_NOTE = "The table has each host's share in watts. It is simulated, with a store in memory that loses no message."


class RackComparison:
    def __init__(self, seed: int) -> None:
        self._shared, self._fixed = (rack.play_rack(seed, shared=shared) for shared in (True, False))
        self._totals_watts = [rack.total_watts(second) for second in range(rack.DURATION_S)]

    def as_data(self) -> dict[str, Any]:
        runs = {"shared_budget": _data(self._shared), "equal_fixed_caps": _data(self._fixed)}
        return {"name": rack.NAME, "total_watts": self._totals_watts, **runs}

    def print(self) -> None:
        header, *rows = self._rows()
        console().print(plain(f"{rack.NAME}: {rack.DESCRIPTION}", "bold"))
        console().print(plain(self._lead()), table(header, rows, left=0), plain(_NOTE, "dim"))

    def as_part(self) -> Part:
        from dvfsd.analysis.charts import draw_shares

        chart = draw_shares(self._shared.caps_watts, self._shared.drawn_watts.sum(axis=1), self._totals_watts)
        return Part(f"{rack.NAME}: {rack.DESCRIPTION}", self._lead(), chart, self._rows(), [_NOTE])

    def _lead(self) -> str:
        more, (shared, fixed) = self._shared.items / self._fixed.items - 1, (self._shared, self._fixed)
        return (
            f"The shared budget does {percent(more)} more work than equal fixed caps. "
            f"In its worst {rack.WINDOW_S} s it draws {percent(shared.worst_ratio)} of the total, "
            f"and the fixed caps draw {percent(fixed.worst_ratio)}."
        )

    def _rows(self) -> list[list[str]]:
        run, hosts = self._shared, [f"host {number}" for number in range(1, len(rack.BUSY_S) + 1)]
        rows = [["time s", *hosts, "drawn", "total"]]
        for second in range(_ROW_EVERY_S - 2, rack.DURATION_S, _ROW_EVERY_S):
            watts = (*run.caps_watts[second], run.drawn_watts[second].sum(), self._totals_watts[second])
            rows.append([str(second + 1), *(f"{each:.0f}" for each in watts)])
        return rows


def _data(run: Run) -> dict[str, Any]:
    watts = {"caps_watts": run.caps_watts.round(1).tolist(), "drawn_watts": run.drawn_watts.round(1).tolist()}
    return {"items": round(run.items), "worst_ratio": run.worst_ratio, **watts}
