"""Real nginx and real ffmpeg, held to a goal through their own log and their own progress."""

import random
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

from guest import check, get, service, shell, status

_LOG = Path("/var/log/nginx/lab.log")
_FORMAT = '$remote_addr "$request" $status $request_time'
_NGINX = f"""
pid /run/lab-nginx.pid;
worker_cpu_affinity 10;
events {{}}
http {{
    log_format timed '{_FORMAT}';
    access_log {_LOG} timed;
    server {{ listen 127.0.0.1:8080; location / {{ proxy_pass http://127.0.0.1:8081; }} }}
}}
"""
# nginx reads its clock between events, so its own computing hardly shows in $request_time. An upstream's does.
_UPSTREAM = """
import program, socket
server = socket.create_server(("127.0.0.1", 8081))
while True:
    with server.accept()[0] as connection:
        connection.recv(4096)
        program.work(0.01)
        connection.sendall(b"HTTP/1.0 200 OK\\r\\n\\r\\nok")
"""
_TARGET_S = 0.025
_FFMPEG = "taskset -c 1 ffmpeg -nostdin -f lavfi -i testsrc=size=320x240 -threads 1 -c:v mpeg4 -f null -"


def _requests(seconds: float) -> tuple[list[float], float]:
    """The times that nginx logged, and the mean ceiling of its CPU in MHz."""
    chance, known, end = random.Random(0), len(_LOG.read_text().splitlines()), time.monotonic() + seconds
    ceilings = []
    while time.monotonic() < end:
        time.sleep(chance.expovariate(15))
        with socket.create_connection(("127.0.0.1", 8080)) as connection:
            connection.sendall(b"GET / HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n")
            while connection.recv(2**17):
                pass
        ceilings.append(int(get("scaling_max_freq")) / 1e3)
    return [float(line.split()[-1]) for line in _LOG.read_text().splitlines()[known:]], sum(ceilings) / len(
        ceilings
    )


@check("intel-hwp")
def nginx_is_held_to_a_latency_through_its_log_and_a_rotation() -> None:
    upstream = subprocess.Popen(["taskset", "-c", "1", sys.executable, "-S", "-c", _UPSTREAM], cwd="/lab")
    Path("/run/lab-nginx.conf").write_text(_NGINX)
    shell("nginx -c /run/lab-nginx.conf >/run/lab-nginx.log 2>&1")
    try:
        keys = f'goal = "latency"\ntarget = "{_TARGET_S}s"\nquantile = 0.9\nsource = "log:{_LOG}"\n'
        with service(f"{keys}log_format = '{_FORMAT}'"):
            _requests(15)
            shell(f"mv {_LOG} {_LOG}.1; touch {_LOG}; nginx -c /run/lab-nginx.conf -s reopen")
            ours_s, ceiling_mhz = _requests(25)
            seen = status()
    finally:
        upstream.kill()
        shell("nginx -c /run/lab-nginx.conf -s stop")
    late = sum(seconds > _TARGET_S for seconds in ours_s) / len(ours_s)
    print(f"  nginx, p90 {1e3 * _TARGET_S:.0f} ms: {100 * late:.1f} % late, mean ceiling {ceiling_mhz:.0f} MHz")
    assert (seen["workloads"][0]["state"], seen["problems"]) == ("met", []), seen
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
