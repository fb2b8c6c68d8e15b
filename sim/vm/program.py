"""The guest's workload. Usage: program.py [REQUESTS_PER_S [PAGE]]

It does items of fixed work, flat out or else as they arrive at random, and exports their count and latency.
"""

import ctypes
import os
import random
import sys
import time
from bisect import bisect_left
from itertools import accumulate

PAGE, LATENCIES = "/run/lab.prom", "/run/lab.latencies"
ITEM_S = 0.005  # at the top step
BOUNDS_S = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 1.0)


def work(seconds: float) -> None:
    ctypes.CDLL("/lab/spin.so").work(round(seconds * 1e9))


def export(page: str, counts: list[int], sum_s: float) -> None:
    buckets = zip((*BOUNDS_S, "+Inf"), accumulate(counts), strict=True)
    with open(f"{page}.new", "w") as file:
        file.write(f"items_total {sum(counts)}\nrequest_seconds_sum {sum_s}\nwritten_s {time.monotonic()}\n")
        file.writelines(f'request_seconds_bucket{{le="{bound}"}} {count}\n' for bound, count in buckets)
    os.replace(f"{page}.new", page)


def main(requests_per_s: float, page: str = PAGE) -> None:
    arrivals, counts, sum_s = random.Random(0), [0] * (len(BOUNDS_S) + 1), 0.0
    item, due, written_at = ctypes.CDLL("/lab/spin.so").work, time.monotonic(), 0.0
    latencies = os.open(LATENCIES, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    while True:
        due = due + arrivals.expovariate(requests_per_s) if requests_per_s else time.monotonic()
        if (wait_s := due - time.monotonic()) > 0:
            time.sleep(wait_s)
        item(round(ITEM_S * 1e9))
        now = time.monotonic()
        counts[bisect_left(BOUNDS_S, now - due)] += 1
        sum_s += now - due
        if requests_per_s:
            os.write(latencies, b"%f\n" % (now - due))
        if now - written_at >= 0.09:
            written_at = now
            export(page, counts, sum_s)


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 0.0, *sys.argv[2:3])
