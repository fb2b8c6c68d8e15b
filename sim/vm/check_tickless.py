"""A lone thread on a nohz_full CPU, whose run time the kernel books only once a second."""

import time
from pathlib import Path

from guest import CPU, check, get, service, shell, status
from neighbours import MOST_SLOWER, busy, kept_still, speedometer

_GOALS = """presence = "threads"
[[workload]]
unit = "job.service"
tolerance = "0%"
[[workload]]
goal = "slowdown"
target = "40%"
"""


def _speed(seconds: float) -> float:
    with speedometer("job") as speed:
        time.sleep(seconds)
        return speed()


@check()
def a_job_that_tolerates_no_loss_keeps_its_speed_under_a_goal_for_all_else() -> None:
    assert get(CPU / "nohz_full") == "2"
    with busy("job"), kept_still("job"):
        host, schedstat = _speed(5), Path(f"/proc/{shell('systemctl show -P MainPID job')}/schedstat")
        bookings = set()
        for _ in range(30):
            bookings.add(get(schedstat).split()[0])
            time.sleep(0.1)
        with service(_GOALS, cpus=""):
            time.sleep(5)
            ours, program = _speed(15), status()["workloads"][0]["program"]
    print(f"  {len(bookings)} bookings in 3 s; {host / ours:.3f} times slower; seen on {program['runs_on']}")
    assert len(bookings) < 10, "the tick did not stop, so this shows nothing"
    assert host / ours < MOST_SLOWER and program["runs_on"] == "2"
