"""Real nginx and real ffmpeg, held to a goal through their own log and their own progress."""

import re
import statistics
import subprocess
import sys
import time

from guest import check, get, service, shell, status, status_when_met
from web import CONFIGURATION, LOG, UPSTREAM, configure_nginx, late_share, latency_keys, requests

_TARGET_S = 0.025
_FFMPEG = "taskset -c 1 ffmpeg -nostdin -f lavfi -i testsrc=size=320x240 -threads 1 -c:v mpeg4 -f null -"


@check("intel-hwp")
def nginx_is_held_to_a_latency_through_its_log_and_a_rotation() -> None:
    upstream = subprocess.Popen(["taskset", "-c", "1", sys.executable, "-S", "-c", UPSTREAM, "0.01"], cwd="/lab")
    configure_nginx("worker_cpu_affinity 10;")
    shell(f"nginx -c {CONFIGURATION} >/run/lab-nginx.log 2>&1")
    try:
        with service(latency_keys(_TARGET_S)):
            before = len(list(requests(15)))
            late_before = before * late_share(before, _TARGET_S)
            shell(f"mv {LOG} {LOG}.1; touch {LOG}; nginx -c {CONFIGURATION} -s reopen")
            ceilings_mhz = [int(get("scaling_max_freq")) / 1e3 for _ in requests(25)]
            status_when_met()
    finally:
        upstream.kill()
        shell(f"nginx -c {CONFIGURATION} -s stop")
    # From the start, since a later span may spend what an earlier one saved.
    after, ceiling_mhz = len(ceilings_mhz), statistics.mean(ceilings_mhz)
    late = (late_before + after * late_share(after, _TARGET_S)) / (before + after)
    print(f"  nginx, p90 {1e3 * _TARGET_S:.0f} ms: {100 * late:.1f} % late, mean ceiling {ceiling_mhz:.0f} MHz")
    assert late <= 0.1 and ceiling_mhz < 2600


def _frames_per_s(prefix: str, settle_s: float, seconds: float) -> float:
    """From what ffmpeg prints for people, which must pass through as it is."""
    marks: list[tuple[float, int]] = []
    with subprocess.Popen(f"{prefix} {_FFMPEG}".split(), stderr=subprocess.PIPE, text=True) as ffmpeg:
        assert ffmpeg.stderr
        for line in ffmpeg.stderr:
            if match := re.match(r"frame= *(\d+)", line):
                marks.append((time.monotonic(), int(match[1])))
                if marks[-1][0] - marks[0][0] > settle_s + seconds:
                    break
        ffmpeg.terminate()
        ffmpeg.communicate()
    (began, first), *_, (ended, last) = (mark for mark in marks if mark[0] >= marks[0][0] + settle_s)
    return (last - first) / (ended - began)


@check("intel-hwp")
def ffmpeg_is_held_to_a_frame_rate_under_exec() -> None:
    target = round(0.4 * (host := _frames_per_s("", 0.4, 1.5)))
    with service('max_frequency = "3.2GHz"', cpus="0"):
        ours = _frames_per_s(f"dvfsd exec --cpus 1 --goal throughput --target {target} --", 5, 16)
        assert shell("systemctl show dvfsd -P NRestarts") == "0" and not status()["problems"]
    print(f"  ffmpeg: {host:.0f} frames/s alone, {ours:.1f} under a target of {target}")
    assert 0.98 < ours / target < 1.06
