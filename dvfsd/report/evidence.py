"""`met` is a finding: it needs a reading that could have shown a miss. Every way to lack one is listed here.

These make the workload blind, so its band opens. Whoever reads each raises it, and it arrives as a fault:
- a source that fails, or stands still while the CPUs work (observe/feed.py);
- buckets that cannot show the target, and a quantile that is only the last bound (sources/buckets.py, query.py);
- hardware counters whose cycles do not fit the busy time and the clock (observe/counters.py);
- a meter that is silent or stuck (caps/power.py, linux/sensors/meters.py).

The others leave the goal at work, and are found below.
"""

from dvfsd.core.horizons import PROMISE_S
from dvfsd.core.units import DURATION_S, percent
from dvfsd.cycle.standing import Standing
from dvfsd.cycle.workload import Workload
from dvfsd.goals import Report, State

Finding = tuple[State, str]
# Unread requests are let pass while they are under this share of the error budget.
_NEGLIGIBLE = 0.1
# A thermostat overshoots. Beyond this, it is not holding.
_OVERSHOOT_CELSIUS = 3.0


def doubt(workload: Workload, standing: Standing, report: Report, celsius: float | None) -> Finding | None:
    """Why a goal's own `met` does not stand, if it does not."""
    source, limit_celsius = standing.source, workload.aim.max_celsius
    if limit_celsius and celsius is None:
        return State.NO_DATA, "No thermometer answers, so nothing shows that max_temperature is held."
    if limit_celsius and celsius and celsius > limit_celsius + _OVERSHOOT_CELSIUS:
        return State.MISSED, f"The CPU is at {celsius:.0f} °C, which is above max_temperature."
    if not source or not workload.serves:
        return None
    if source.uncounted_s > PROMISE_S:
        return State.IDLE, f"No request has been counted for {DURATION_S.show(PROMISE_S)}."
    unread, budget = source.unread_share, 1 - workload.aim.goal.options.get("quantile", 0.0)
    if unread > _NEGLIGIBLE * budget and (report.attainment or 1.0) * (1 - unread) < 1:
        remedy = "check log_format, field or pattern"
        return State.NO_DATA, f"{percent(unread)} of the requests cannot be read, and may be late; {remedy}."
    return None
